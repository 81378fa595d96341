"""Hartigan's method and Lloyd's, each until no label changes, from the same random rows."""

from functools import partial
from pathlib import Path

import click
import numpy as np

from benchmarks.harness import checks, machine, options, workloads
from benchmarks.harness.table import Table, at_most, verdict
from benchmarks.harness.timing import interleave
from dkmeans import KMeans

ALGORITHMS = ["lloyd", "hartigan"]
NAMES = ["narrow", "patches", "mid", "fashion", "wide"]
TARGET = 2  # times Lloyd's time, on patches


def converge(algorithm: str, rows: np.ndarray, k: int, seed: int, max_iter: int = 10**5) -> KMeans:
    """A fit from the distinct random rows that `seed` picks."""
    options = {"init": "random", "tol": 0, "max_iter": max_iter, "random_state": seed}
    return KMeans(k, algorithm=algorithm, **options).fit(rows)


@click.command()
@options.work
@options.size
@options.count("--seeds", 3, "Starts. Iteration counts vary widely between them.")
@options.names("--workloads", NAMES, ["patches"])
def main(work: Path, size: float, seeds: int, **chosen: list[str]) -> None:
    """Hartigan's method to convergence, beside Lloyd's from the same centres."""
    machine.describe()
    table = Table(
        "To a fixed point. Time and SSE are Hartigan's relative to Lloyd's.",
        *(
            "workload",
            "seed",
            "iterations",
            "seconds",
            "sweeps",
            "seconds",
            "time",
            "SSE",
            "target",
        ),
    )
    for name in chosen["workloads"]:
        workload = workloads.load(name, work, size)
        rows, k = workload.rows, workload.k
        for algorithm in ALGORITHMS:
            converge(algorithm, workload.small().rows, k, 0, max_iter=3)
        runs = {algorithm: partial(converge, algorithm, rows, k) for algorithm in ALGORITHMS}
        lloyd, hartigan = interleave(runs, seeds).values()
        for seed, (theirs, ours) in enumerate(zip(lloyd.results, hartigan.results, strict=True)):
            before, after = (checks.sse(rows, fit.cluster_centers_) for fit in (theirs, ours))
            table.row(
                *(name, seed, theirs.n_iter_, lloyd.times[seed]),
                *(ours.n_iter_, hartigan.times[seed], hartigan.times[seed] / lloyd.times[seed]),
                *(f"{after / before:.6f}", verdict(ours.converged_, ours.stop_reason_)),
            )
        ratio = hartigan.over(lloyd)
        target = at_most(ratio, TARGET) if name == "patches" else None
        table.row(name, "median", None, lloyd.seconds, None, hartigan.seconds, ratio, None, target)
