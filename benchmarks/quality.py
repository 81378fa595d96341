"""How good an optimum dkmeans finds, on public data with known answers."""

import csv
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import mean, median

import click
import numpy as np

from benchmarks.harness import checks, machine, options, peers
from benchmarks.harness.peers import DEFAULT, OURS, Fit, estimator_fit
from benchmarks.harness.table import Table, at_least, at_most
from benchmarks.harness.timing import interleave
from benchmarks.harness.workloads import Mixture

THOROUGH, TEN_RESTARTS = "dkmeans, effort=20", "scikit-learn-10"
FITS: dict[str, Callable[[np.ndarray, int], Fit]] = {
    **DEFAULT,
    THOROUGH: partial(estimator_fit, "dkmeans", effort=20),
}
EXCESS_PERCENT = {OURS: 0.3, THOROUGH: 0.05}
# Bahmani, Moseley, Vattani, Kumar and Vassilvitskii 2012, Table 2: 2k candidates, 5 rounds.
SPAMBASE_MEDIANS = {20: 234e5, 50: 66e5, 100: 24e5}
SPAMBASE_SEEDS = 11
PARTS = ("best-known", "labelled", "far-rows", "kddcup", "spambase")


@click.command()
@options.data
@options.size
@options.count("--seeds", 10, "For labelled and far-rows.")
@options.count("--slow-seeds", 1, "For best-known and kddcup.")
@options.names("--parts", PARTS)
@options.names("--peers", ["scikit-learn", TEN_RESTARTS, "bkmeans"])
def main(data: Path, size: float, seeds: int, slow_seeds: int, **chosen: list[str]) -> None:
    """SSE against published values, and whether true and rare clusters are found.

    --size also takes that share of the best-known cases.
    """
    machine.describe(peers.packages(chosen["peers"]))
    parts = {
        "best-known": lambda: _best_known(data / "sse", chosen["peers"], size, slow_seeds),
        "labelled": lambda: _labelled(data / "labelled", seeds),
        "far-rows": lambda: _far_rows(round(size * 10_000_000), seeds),
        "kddcup": lambda: _kddcup(_rows(data / "sse/kddcup10pct.npz"), size, slow_seeds),
        "spambase": lambda: _spambase(_rows(data / "sse/spam.npz")),
    }
    for part in chosen["parts"]:
        parts[part]()


def _rows(path: Path) -> np.ndarray:
    return np.load(path)["X"].astype(np.float64)


def _best_known(folder: Path, others: list[str], size: float, seeds: int) -> None:
    cases = list(csv.DictReader((folder / "best_known.csv").read_text().splitlines()))
    cases = cases[:: round(1 / size)]
    names = [OURS, THOROUGH, *others]
    excess: dict[str, list[float]] = {name: [] for name in names}
    seconds = dict.fromkeys(names, 0.0)
    for name in names:
        FITS[name](_rows(folder / "pcb3038.npz"), 10)(0)
    for case in cases:
        rows, best = _rows(folder / f"{case['dataset']}.npz"), float(case["sse"])
        fits = {name: FITS[name](rows, int(case["k"])) for name in names}
        for name, timing in interleave(fits, seeds).items():
            excess[name].append(
                100 * (mean(checks.sse(rows, c) for c in timing.results) / best - 1)
            )
            seconds[name] += mean(timing.times)

    table = Table(
        f"SSE over the best known, in percent, on {len(cases)} cases with {seeds} seed(s) each.",
        *("library".ljust(18), "mean", "target".ljust(14), "worst", "worst case".ljust(18)),
        *("seconds", "time over 10 restarts"),
    )
    for name in names:
        average, worst = mean(excess[name]), cases[np.argmax(excess[name])]
        target = at_most(average, EXCESS_PERCENT[name]) if name in EXCESS_PERCENT else None
        speed = None
        if name == OURS and TEN_RESTARTS in names:
            ratio = seconds[OURS] / seconds[TEN_RESTARTS]
            speed = f"{ratio:.2f} {at_most(ratio, 1)}"
        where = f"{worst['dataset']}, k={worst['k']}"
        table.row(name, average, target, max(excess[name]), where, seconds[name], speed)


def one_to_one(centers: np.ndarray, truth: np.ndarray) -> bool:
    """Whether each true centre is the nearest of one found centre, and the other way round."""
    ways = (centers, truth), (truth, centers)
    return all(len(set(checks.nearest(a, b)[0])) == len(b) for a, b in ways)


def _labelled(folder: Path, seeds: int) -> None:
    table = Table(
        f"Seeds out of {seeds} for which every true cluster gets exactly one centre.",
        *("data", "k", "scikit-learn", "dkmeans", "target"),
    )
    for path in sorted(folder.glob("*.npz")):
        rows, truth = _rows(path), np.load(path)["centers"]
        fits = (FITS[name](rows, len(truth)) for name in ("scikit-learn", OURS))
        theirs, ours = (sum(one_to_one(fit(s), truth) for s in range(seeds)) for fit in fits)
        table.row(path.stem, len(truth), theirs, ours, at_least(ours, seeds))


def _far_rows(n_rows: int, seeds: int, n_far: int = 40) -> None:
    table = Table(
        f"{n_far} far rows among {n_rows:,} of narrow, k=17: seeds out of {seeds} for which they, "
        "and no others, share a centre.",
        *("offset", "placed", "dkmeans", "target"),
    )
    rows = Mixture(4, 16, 3).rows(n_rows)
    scattered = np.random.default_rng(0).choice(n_rows, n_far, replace=False)
    # Even at the smaller offset a centre saves more here than anywhere else, so it is the optimum.
    for offset, placed, far in (300, "scattered", scattered), (1e4, "last", np.arange(-n_far, 0)):
        usual = rows[far]
        rows[far] += offset
        found = 0
        for seed in range(seeds):
            centers = FITS[OURS](rows, 17)(seed)
            own = np.linalg.norm(centers - rows[far].mean(axis=0, dtype=np.float64), axis=1).min()
            found += bool(own < 1e-2)
        table.row(int(offset), placed, found, at_least(found, seeds))
        rows[far] = usual


def _kddcup(rows: np.ndarray, size: float, seeds: int, k: int = 100) -> None:
    rows = np.ascontiguousarray(rows[:: round(1 / size)])
    table = Table(
        f"KDD Cup 1999, {len(rows):,} rows, k={k}, as medians of {seeds} seed(s).",
        *("library", "seconds", "SSE", "over scikit-learn", "target"),
    )
    timings = interleave({name: FITS[name](rows, k) for name in (OURS, "scikit-learn")}, seeds)
    errors = {name: median(checks.sse(rows, c) for c in t.results) for name, t in timings.items()}
    for name, timing in timings.items():
        ratio = errors[name] / errors["scikit-learn"]
        target = at_most(ratio, 1) if name == OURS else None
        table.row(name, timing.seconds, errors[name], f"{ratio:.4f}", target)


def _spambase(rows: np.ndarray) -> None:
    table = Table(
        f"k-means|| then Lloyd to convergence on Spambase: median SSE of {SPAMBASE_SEEDS} seeds.",
        *("k", "dkmeans", "published", "ratio", "target".ljust(14)),
    )
    for k, published in SPAMBASE_MEDIANS.items():
        fit = estimator_fit("dkmeans", rows, k, algorithm="lloyd", init_max_iter=5, tol=0)
        error = median(checks.sse(rows, fit(seed)) for seed in range(SPAMBASE_SEEDS))
        ratio = error / published
        table.row(k, f"{error:.4g}", f"{published:.4g}", f"{ratio:.3f}", at_most(ratio, 1.03))
