"""Lloyd's iterations over a grid of shapes, looking for one where a peer is faster."""

import warnings
from itertools import product
from typing import Any

import click
from sklearn.exceptions import ConvergenceWarning

from benchmarks.harness import checks, machine, options, peers
from benchmarks.harness.peers import OURS
from benchmarks.harness.table import Table, at_least
from benchmarks.harness.timing import Timing
from benchmarks.harness.workloads import Mixture, Workload
from benchmarks.lloyd import ITERATIONS, PEERS, race, warm_up
from dkmeans import KMeans

_MOST_BYTES = 2 << 30
_HEAT_SHARE = 0.1  # of the final's time
_QUALIFYING = 1.5  # times the fastest peer's time in the heat


@click.command()
@options.count("--repeats", 3, "Rounds. A peer over 15% behind the fastest runs only once.")
@click.option("--seconds", default=1.0, help="Add rows until the fastest peer takes this long.")
@options.names("--features", [2, 3, 7, 50, 300, 1536])
@options.names("--clusters", [2, 10, 100, 4096])
@options.names("--dtypes", ["float32", "float64"])
@options.names("--peers", PEERS, [name for name in PEERS if name != "dask-ml"])
def main(repeats: int, seconds: float, **chosen: list[Any]) -> None:
    """Lloyd's iterations for each d, k and type, beside the fastest peer.

    All peers run a heat on fewer rows, and those within 1.5x of the fastest go on to the final.
    Where dkmeans converges before 20 iterations, the peers are asked for as few.
    """
    warnings.simplefilter("ignore", ConvergenceWarning)
    machine.describe(peers.packages(chosen["peers"]))
    table = Table(
        "Lloyd's iterations. The fastest peer's time and SSE are relative to dkmeans's.",
        *("type", "d", "k", "rows", "iterations", "seconds", "fastest peer", "time", "SSE"),
        "target",
    )
    for dtype in chosen["dtypes"]:
        names = [OURS, *peers.able(chosen["peers"], dtype)]
        warm_up(_workload(1000, 8, 8, dtype), names)
        for d, k in product(chosen["features"], chosen["clusters"]):
            workload, iterations, timings = _final(d, k, dtype, names, seconds, repeats)
            best = peers.fastest(timings)
            ours, theirs = (checks.sse(workload.rows, timings[n].results[0]) for n in (OURS, best))
            ratio = timings[best].over(timings[OURS])
            table.row(
                *(dtype, d, k, len(workload.rows), iterations, timings[OURS].seconds),
                *(best, ratio, f"{theirs / ours:.6f}", at_least(ratio, 1.5)),
            )


def _final(
    d: int, k: int, dtype: str, names: list[str], seconds: float, repeats: int
) -> tuple[Workload, int, dict[str, Timing]]:
    """The race on enough rows."""
    guess = ITERATIONS * (15e-9 + 0.5e-9 * (d + k) + 12e-12 * d * k)  # a peer's seconds for a row
    workload = _workload(_HEAT_SHARE * seconds / guess, d, k, dtype)
    iterations = _iterations(workload)
    timings = race(workload, names, 1, iterations)
    limit = _QUALIFYING * timings[peers.fastest(timings)].seconds
    names = [name for name in names if name == OURS or timings[name].seconds <= limit]
    is_final = repeats == 1
    while True:
        took = timings[peers.fastest(timings)].seconds
        if took < seconds and workload.rows.nbytes < 0.99 * _MOST_BYTES:
            workload = _workload(1.3 * len(workload.rows) * seconds / took, d, k, dtype)
            iterations = _iterations(workload)
        elif is_final:
            return workload, iterations, timings
        timings, is_final = race(workload, names, repeats, iterations), True


def _workload(n_rows: float, d: int, k: int, dtype: str) -> Workload:
    """A mixture whose centres are as far apart as those of narrow, mid and wide."""
    most = _MOST_BYTES // (d * (4 if dtype == "float32" else 8))
    rows = Mixture(d, max(k, 16), 6 / d**0.5).rows(max(2 * k, min(int(n_rows), most)))
    return Workload("grid", rows.astype(dtype, copy=False), k)


def _iterations(workload: Workload) -> int:
    model = KMeans(workload.k, algorithm="lloyd", init=workload.start(), max_iter=ITERATIONS, tol=0)
    return model.fit(workload.rows).n_iter_
