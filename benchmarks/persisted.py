"""Default fits of an array that is persisted on two worker processes."""

import os
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from statistics import median

import click
import dask.array as da
import numpy as np
import psutil
from distributed import Client, wait

from benchmarks.harness import checks, machine, options, peers, processes, workloads
from benchmarks.harness.peers import DEFAULT, OURS
from benchmarks.harness.table import Table, at_least, at_most
from benchmarks.harness.timing import interleave

FEW, MANY = 50, 5000


@click.command()
@options.work
@options.size
@options.count("--seeds", 3, "Rounds of dkmeans. A peer runs once.")
@options.names("--peers", ["dask-ml"])
def main(work: Path, size: float, seeds: int, **chosen: list[str]) -> None:
    """patches in 50 and in 5,000 chunks, and dask-ml on the same cluster."""
    machine.describe(peers.packages(chosen["peers"]))
    workload = workloads.load("patches", work, size)
    rows, k = workload.rows, workload.k
    table = Table(
        f"patches, {rows.nbytes / 1e6:.0f} MB. The peak is the data, plus what the workers' "
        "resident memory grew by in a fit.",
        *("figure".ljust(40), "measured", "target".ljust(16)),
    )
    with processes.local_cluster(2, "4GB") as client, client.as_current():
        few = _persisted(client, rows, FEW)
        DEFAULT[OURS](few, k)(seeds)  # imports and kernels
        with _growth(client) as grown:
            DEFAULT[OURS](few, k)(0)
        held = 1 + max(grown) / rows.nbytes
        table.row("the workers' peak over the data", held, at_most(held, 1.5))
        many = _persisted(client, rows, MANY)
        ours, split = interleave(
            {FEW: DEFAULT[OURS](few, k), MANY: DEFAULT[OURS](many, k)}, seeds
        ).values()
        table.row(f"{FEW} chunks, seconds", ours.seconds)
        table.row(f"{MANY:,} chunks over that", split.over(ours), at_most(split.over(ours), 2))
        del many
        for name in chosen["peers"]:
            [theirs] = interleave({name: DEFAULT[name](few, k)}, 1).values()
            error = median(checks.sse(rows, c) for c in ours.results) / checks.sse(
                rows, theirs.results[0]
            )
            table.row(
                f"{name}'s time over that", theirs.over(ours), at_least(theirs.over(ours), 50)
            )
            table.row(f"SSE over {name}'s", f"{error:.5f}", at_most(error, 1.001))


def _persisted(client: Client, rows: np.ndarray, n_chunks: int) -> da.Array:
    with warnings.catch_warnings(action="ignore"):  # of a large graph
        array = client.persist(da.from_array(rows, (-(-len(rows) // n_chunks), -1)))
    wait(array)
    return array


@contextmanager
def _growth(client: Client) -> Iterator[list[int]]:
    """Samples of how far the workers' resident memory is above what it was."""
    workers = [psutil.Process(pid) for pid in client.run(os.getpid).values()]
    time.sleep(6)  # until they have handed back what the last fit freed

    def resident() -> int:
        return sum(worker.memory_info().rss for worker in workers)

    before, grown, ended = resident(), [0], threading.Event()

    def watch() -> None:
        while not ended.wait(0.005):
            grown.append(resident() - before)

    (watcher := threading.Thread(target=watch)).start()
    try:
        yield grown
    finally:
        ended.set()
        watcher.join()
