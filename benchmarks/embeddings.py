"""Default fits of embeddings into many clusters, and labelling with their centres."""

from collections.abc import Iterator
from functools import partial
from math import ceil
from pathlib import Path
from statistics import median

import click
import numpy as np

from benchmarks.harness import checks, machine, options, peers, trainers, workloads
from benchmarks.harness.peers import OURS
from benchmarks.harness.table import Table, at_least, at_most, verdict
from benchmarks.harness.timing import Timing, interleave
from benchmarks.harness.workloads import Workload

REFERENCE = "e-means"
SPEED_UPS = {"glosses": 3, "lines": 4, "tokens": 10, "tiles": 2.5, "words": 2.5, "squares": 2.5}
_OWN = (OURS, "effort=0", "effort=5")
_CHECKED_PRODUCTS = 2e12
_QUICK_SECONDS = 20  # a slower contender runs once


@click.command()
@options.work
@options.count("--seeds", 3, f"Rounds. Whoever takes over {_QUICK_SECONDS} s runs only once.")
@click.option(
    "--patience",
    type=float,
    help="Stop a peer, other than e-means and SuperKMeans's default, after this many times "
    "dkmeans's time. It then cannot be both faster and lower.",
)
@options.names("--workloads", SPEED_UPS)
@options.names("--orders", ["sorted", "shuffled"])
@options.names(
    "--contenders", [name for name in trainers.TRAINERS if name not in (OURS, REFERENCE)]
)
def main(work: Path, seeds: int, patience: float | None, **chosen: list[str]) -> None:
    """Fits beside faiss, rabitqlib and SuperKMeans, and `predict` beside `faiss.knn`."""
    machine.describe(peers.packages(["faiss", "rabitqlib", "superkmeans"]))
    for name in chosen["workloads"]:
        workload = workloads.load(name, work)
        for order in chosen["orders"]:
            names = [OURS, REFERENCE, *chosen["contenders"]]
            timings = _race(work / f"{name}.npy", workload.k, names, order, seeds, patience)
            _report(workload, order, timings)
        _label(workload, timings[OURS].results[0].centers)


def _race(
    path: Path, k: int, names: list[str], order: str, seeds: int, patience: float | None
) -> dict[str, Timing]:
    ours: list[float] = []

    def run(name: str, seed: int) -> trainers.Trained:
        bounded = patience and name not in (*_OWN, REFERENCE, "superkmeans")
        limit = patience * ours[-1] if bounded else None
        found = trainers.train(name, path, k, order == "shuffled", seed, limit)
        ours.extend([found.seconds] * (name == OURS))
        return found

    def again(name: str, timings: dict[str, Timing]) -> bool:
        quick = timings[name].seconds < _QUICK_SECONDS
        return quick and timings[name].results[-1].centers is not None

    return interleave({name: partial(run, name) for name in names}, seeds, again)


def _stride(workload: Workload) -> int:
    """NumPy takes minutes for all of tokens, so it checks every so many rows."""
    return ceil(workload.rows.size * workload.k / _CHECKED_PRODUCTS)


def _report(workload: Workload, order: str, timings: dict[str, Timing]) -> None:
    rows = workload.rows[:: _stride(workload)]
    errors = {
        name: median(checks.sse(rows, r.centers) for r in t.results) / len(rows)
        for name, t in timings.items()
        if all(r.centers is not None for r in t.results)
    }
    table = Table(
        f"{workload.name}, {order}: {workload.rows.shape}, k={workload.k}. Medians over seeds; "
        "time is relative to dkmeans's, and SSE to e-means's.",
        *("library".ljust(16), "runs", "seconds", "time", "error a row", "SSE"),
        *("BLAS".ljust(30), "targets".ljust(44)),
    )
    for name, timing in timings.items():
        error, ratio = errors.get(name), timing.over(timings[OURS])
        figures = (
            (f"{error:.6g}", f"{error / errors[REFERENCE]:.5f}") if error else ("stopped", None)
        )
        targets = "; ".join(_targets(workload.name, name, timings, errors))
        runs, blas = len(timing.times), timing.results[0].blas
        table.row(name, runs, timing.seconds, ratio, *figures, blas, targets)


def _targets(
    workload: str, name: str, timings: dict[str, Timing], errors: dict[str, float]
) -> Iterator[str]:
    timing = timings[name]
    if name == OURS:
        yield "SSE " + at_most(errors[OURS] / errors[REFERENCE], 1)
    elif name == "effort=5":
        yield "SSE " + at_most(errors[name] / errors[REFERENCE], 0.997)
    elif name == "effort=0" and "superkmeans" in timings:
        yield "to superkmeans: time " + at_most(timing.over(timings["superkmeans"]), 1)
        yield "SSE " + at_most(errors[name] / errors["superkmeans"], 0.97)
    elif name == REFERENCE:
        yield "time " + at_least(timing.over(timings[OURS]), SPEED_UPS[workload])
    elif name not in _OWN:
        beaten = timing.over(timings[OURS]) >= 1 or errors.get(name, -1) >= errors[OURS]
        yield verdict(beaten, "slower or higher")


def _label(workload: Workload, centers: np.ndarray) -> None:
    import faiss

    rows, centers = workload.rows, centers.astype(np.float32)
    predict = peers.PREDICT[OURS](centers)
    runs = {OURS: lambda _: predict(rows), "knn": lambda _: faiss.knn(rows, centers, 1)[1].ravel()}
    predict(rows[:1000])
    ours, theirs = interleave(runs, 7, lambda name, t: sum(t[name].times) < _QUICK_SECONDS).values()
    some = slice(None, None, _stride(workload))
    right, ratio = checks.nearest(rows[some], centers)[0], theirs.over(ours)
    wrong = (int((timing.results[0][some] != right).sum()) for timing in (ours, theirs))
    table = Table(
        f"{workload.name}: exact labels. faiss.knn's time is relative to dkmeans's.",
        *("seconds", "faiss.knn", "target", "wrong: dkmeans", "wrong: faiss"),
    )
    table.row(ours.seconds, ratio, at_least(ratio, 4), *wrong)
