"""Whole fits with default settings: their time, their SSE, and how often they read the data."""

from pathlib import Path
from statistics import median

import click
import dask.array as da
import numpy as np

from benchmarks.harness import checks, machine, options, peers, workloads
from benchmarks.harness.peers import DEFAULT, OURS
from benchmarks.harness.table import Table, at_least, at_most
from benchmarks.harness.timing import interleave
from benchmarks.harness.workloads import Workload
from dkmeans import KMeans

REFERENCE = "scikit-learn"
MOST_READS = 5
TALL = ("narrow", "patches", "mid")
SPEED_UPS = {
    **{(name, REFERENCE): 10 for name in TALL},
    ("fashion", REFERENCE): 20,
    ("wide", REFERENCE): 20,
    ("patches", "dask-ml"): 50,
    ("patches", "spark"): 20,
}


@click.command()
@options.work
@options.size
@options.count("--seeds", 5, "Rounds on narrow, patches and mid, each with its own seed.")
@options.count("--slow-seeds", 1, "Rounds of dask-ml and Spark, and on fashion and wide.")
@options.names("--workloads", workloads.WORKLOADS)
@options.names("--peers", ["dask-ml", "spark"])
def main(work: Path, size: float, seeds: int, slow_seeds: int, **chosen: list[str]) -> None:
    """Default fits beside scikit-learn's, and on patches beside the other --peers.

    On narrow, patches and mid, dkmeans also fits and labels from a source that counts its reads,
    with nothing cached, once as the rows come and once with them sorted by cluster.
    """
    machine.describe(peers.packages([REFERENCE, *chosen["peers"]]))
    table = Table(
        "Default fits, as medians over seeds. Time is relative to dkmeans's, and SSE to "
        "scikit-learn's. Reads are the most of any seed, labelling included.",
        *("workload", "library".ljust(26), "runs", "seconds", "time", "time target"),
        *("SSE", "SSE target".ljust(15), "reads", "reads target"),
    )
    for name in chosen["workloads"]:
        workload = workloads.load(name, work, size)
        others = [peer for peer in chosen["peers"] if (name, peer) in SPEED_UPS]
        rounds = seeds if name in TALL else slow_seeds
        reference, centers = _compare(table, workload, others, rounds, slow_seeds)
        if name in TALL:
            order = np.argsort(checks.nearest(workload.rows, centers)[0], kind="stable")
            _count_reads(table, workload, "as it comes", seeds, reference)
            by_cluster = Workload(name, workload.rows[order], workload.k)
            _count_reads(table, by_cluster, "sorted", seeds, reference)


def _compare(
    table: Table, workload: Workload, others: list[str], seeds: int, slow_seeds: int
) -> tuple[float, np.ndarray]:
    """Print the timed fits. Returns scikit-learn's median SSE, and its first centres."""
    names, rows, k = [OURS, REFERENCE, *others], workload.rows, workload.k
    for name in names:
        DEFAULT[name](workload.small().rows, 2)(0)
    DEFAULT[OURS](rows, k)(seeds)  # some kernels are only compiled for large input
    timings = interleave(
        {name: DEFAULT[name](rows, k) for name in names},
        seeds,
        lambda name, so_far: name not in others or len(so_far[name].times) < slow_seeds,
    )
    errors = {name: median(checks.sse(rows, c) for c in t.results) for name, t in timings.items()}
    for name, timing in timings.items():
        ratio, error = timing.over(timings[OURS]), errors[name] / errors[REFERENCE]
        speed = None if name == OURS else at_least(ratio, SPEED_UPS[workload.name, name])
        quality = _judge(workload, error) if name == OURS else None
        runs = len(timing.times)
        table.row(workload.name, name, runs, timing.seconds, ratio, speed, f"{error:.5f}", quality)
    return errors[REFERENCE], timings[REFERENCE].results[0]


def _count_reads(
    table: Table, workload: Workload, order: str, seeds: int, reference: float
) -> None:
    reads, errors = [], []
    for seed in range(seeds):
        source = checks.CountingSource(workload.rows)
        with checks.nothing_cached():
            model = KMeans(workload.k, random_state=seed).fit(source.array)
            da.store(model.labels_, np.empty(len(workload.rows), np.int32))
        reads.append(source.reads)
        errors.append(checks.sse(workload.rows, model.cluster_centers_))
    error = median(errors) / reference
    table.row(
        *(workload.name, f"dkmeans, {order}", seeds, None, None, None),
        *(f"{error:.5f}", _judge(workload, error), max(reads), at_most(max(reads), MOST_READS)),
    )


def _judge(workload: Workload, error: float) -> str:
    return at_most(error, 1.001 if workload.name in TALL else 1)
