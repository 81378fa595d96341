"""Time and memory against the number of rows, on data that is generated as it is read."""

import json
import sys
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import click
import dask.array as da
import numpy as np

from benchmarks.harness import machine, options, processes
from benchmarks.harness.table import Table, at_most, verdict
from benchmarks.harness.timing import interleave, timed
from benchmarks.harness.workloads import Mixture
from dkmeans import KMeans

# Small enough that even the fewest rows, 160 MB, do not fit.
MEMORY = {"memory_limit": "128MiB", "working_set": "16MiB"}
ROW_COUNTS = (10**7, 10**8, 10**9)
SLACK = 1.25  # what "linear" and "flat" allow for ten times the rows
_CHUNK_ROWS = 250_000
_PERIOD = 1024


@dataclass(frozen=True)
class Fit:
    """A fit in a process of its own. The time leaves start-up out."""

    seconds: float
    passes: int
    peak_rss: int


@click.command()
@options.size
@options.count("--repeats", 1, "Rounds.")
@options.names("--parts", ["scaling", "counts"])
def main(size: float, repeats: int, parts: list[str]) -> None:
    """Default fits of 10 million to a billion rows, and the counts of one past 2^31 rows."""
    machine.describe()
    if "scaling" in parts:
        _scaling([max(1000, round(size * count)) for count in ROW_COUNTS], repeats)
    if "counts" in parts:
        _counts(round(size * 2_150_500_000))


def _scaling(row_counts: list[int], repeats: int) -> None:
    _fit_apart(row_counts[0])  # compiles the kernels
    timings = interleave({n: lambda _, n=n: _fit_apart(n) for n in row_counts}, repeats)
    peaks = {n: max(fit.peak_rss for fit in t.results) / 1e6 for n, t in timings.items()}
    table = Table(
        f"Rows like narrow's, k=16, {', '.join(f'{k}={v}' for k, v in MEMORY.items())}. The time "
        "includes generating them on every pass. Growth is from the line above.",
        *("rows".ljust(14), "seconds", "passes", "ns a row", "its growth".ljust(20)),
        *("peak, MB", "its growth".ljust(20)),
    )
    for fewer, n in pairwise([None, *row_counts]):
        timing, slower, larger = timings[n], None, None
        if fewer:
            growths = timing.over(timings[fewer]) * fewer / n, peaks[n] / peaks[fewer]
            slower, larger = (f"{growth:.2f} {at_most(growth, SLACK)}" for growth in growths)
        passes = timing.results[0].passes
        table.row(n, timing.seconds, passes, 1e9 * timing.seconds / n, slower, peaks[n], larger)


def _fit_apart(n_rows: int) -> Fit:
    done = processes.run(sys.executable, "-m", __name__, n_rows)
    return Fit(*json.loads(done.stdout), done.peak_rss)


def _fit_here(n_rows: int) -> tuple[float, int]:
    def part(block_id: tuple[int, int]) -> np.ndarray:
        return Mixture(4, 16, 3).rows(chunks[0][block_id[0]], block_id[0])

    chunks = da.core.normalize_chunks((_CHUNK_ROWS, 4), (n_rows, 4))
    rows = da.map_blocks(part, chunks=chunks, meta=np.empty((0, 4), np.float32))
    KMeans(16, random_state=0).fit(part((0, 0)))  # loads the kernels
    seconds, model = timed(KMeans(16, random_state=0, **MEMORY).fit, rows)
    return seconds, model.n_passes_


def _counts(n_rows: int, chunk_periods: int = 4096) -> None:
    """In each period, one row is 1000, one is 0, and the others are 1 and -1 in turn."""
    period = np.array([1000, 0, *[1, -1] * (_PERIOD // 2 - 1)], np.float32)[:, None]
    n_chunks = -(-n_rows // (_PERIOD * chunk_periods))
    periods = n_chunks * chunk_periods
    chunks = (_PERIOD * chunk_periods,) * n_chunks, (1,)
    rows = da.map_blocks(
        partial(np.tile, period, (chunk_periods, 1)), chunks=chunks, meta=period[:0]
    )
    seconds, model = timed(KMeans(2, random_state=0, memory_limit="2GB").fit, rows)
    near, far = np.argsort(model.cluster_centers_[:, 0])
    table = Table(
        f"{len(rows):,} rows in two clusters, fitted in {seconds:.0f} s. 2^31 is {2**31:,}.",
        *("figure".ljust(20), "found".ljust(16), "by hand".ljust(16), "target"),
    )
    for name, found, right in (
        ("rows near 0", int(model.cluster_sizes_[near]), periods * (_PERIOD - 1)),
        ("rows at 1000", int(model.cluster_sizes_[far]), periods),
        ("SSE", round(model.inertia_), periods * (_PERIOD - 2)),
    ):
        table.row(name, found, right, verdict(found == right, "equal"))


if __name__ == "__main__":
    print(json.dumps(_fit_here(int(sys.argv[1]))))
