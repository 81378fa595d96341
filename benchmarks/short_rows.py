"""Real rows of under ten features in twenty clusters, away from the other benchmarks' shapes."""

from pathlib import Path
from statistics import median

import click
import numpy as np

from benchmarks import lloyd
from benchmarks.harness import checks, machine, options, peers, real
from benchmarks.harness.peers import DEFAULT, OURS
from benchmarks.harness.table import Table, at_least, at_most
from benchmarks.harness.timing import interleave
from benchmarks.harness.workloads import Workload

REFERENCE, K = "scikit-learn", 20


@click.command()
@options.data
@options.count("--seeds", 5, "Of the default fits.")
@options.count("--repeats", 15, "Rounds of Lloyd's iterations.")
@options.names("--peers", lloyd.PEERS, [name for name in lloyd.PEERS if name != "dask-ml"])
def main(data: Path, seeds: int, repeats: int, **chosen: list[str]) -> None:
    """Default fits beside scikit-learn's, and Lloyd's iterations beside the fastest peer."""
    machine.describe(peers.packages([REFERENCE, *chosen["peers"]]))
    table = Table(
        f"k={K}. The default's median SSE is relative to scikit-learn's, and times to dkmeans's.",
        *("workload", "shape".ljust(12), "SSE".ljust(7), "target", "scikit-learn"),
        *("Lloyd, seconds", "fastest peer", "time", "target"),
    )
    sets = {"pixels": real.pixels(), "flights": real.flights(), "ocean": real.ocean(data)}
    for name, values in sets.items():
        workload = Workload(name, rows := np.ascontiguousarray(values, np.float32), K)
        fits = {who: DEFAULT[who](rows, K) for who in (OURS, REFERENCE)}
        interleave(fits, 1)
        ours, theirs = interleave(fits, seeds).values()
        errors = [median(checks.sse(rows, c) for c in timing.results) for timing in (ours, theirs)]
        lloyd.warm_up(workload, names := [OURS, *chosen["peers"]])
        timings = lloyd.race(workload, names, repeats, lloyd.ITERATIONS)
        error, lead = errors[0] / errors[1], timings[peers.fastest(timings)].over(timings[OURS])
        table.row(
            *(name, str(rows.shape), f"{error:.5f}", at_most(error, 1), theirs.over(ours)),
            *(timings[OURS].seconds, peers.fastest(timings), lead, at_least(lead, 3)),
        )
