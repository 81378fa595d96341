"""Labelling rows with given centres."""

from functools import partial
from pathlib import Path

import click
import numpy as np

from benchmarks.harness import checks, machine, options, peers, workloads
from benchmarks.harness.peers import LLOYD, OURS, PREDICT
from benchmarks.harness.table import Table, at_least
from benchmarks.harness.timing import interleave
from benchmarks.harness.workloads import Workload

TARGETS = {"narrow": 2, "patches": 2, "mid": 2}


@click.command()
@options.work
@options.size
@options.count("--repeats", 15, "Rounds. A peer over 15% behind the fastest runs only once.")
@options.names("--workloads", workloads.WORKLOADS, TARGETS)
@options.names("--peers", [name for name in PREDICT if name != OURS])
def main(work: Path, size: float, repeats: int, **chosen: list[str]) -> None:
    """`predict` beside the peers, with each one's labels checked in float64."""
    machine.describe(peers.packages(chosen["peers"]))
    table = Table(
        "Labelling all rows. Time is also given relative to dkmeans's.",
        *("workload", "library", "runs", "seconds", "time", "wrong labels", "time of the fastest"),
    )
    for name in chosen["workloads"]:
        _compare(table, workloads.load(name, work, size), [OURS, *chosen["peers"]], repeats)


def _compare(table: Table, workload: Workload, names: list[str], repeats: int) -> None:
    rows, small = workload.rows, workload.small()
    centers = LLOYD["scikit-learn"](small.rows, small.start(), 20)
    models = {name: PREDICT[name](centers) for name in names}
    for predict in models.values():
        predict(small.rows)

    def label(name: str, number: int) -> np.ndarray | None:
        """Later labels are dropped, or a virtual machine's cost of growing would be timed too."""
        labels = models[name](rows)
        return None if number else labels

    timings = interleave({n: partial(label, n) for n in names}, repeats, peers.contending)
    right = checks.nearest(rows, centers)[0]
    for name, timing in timings.items():
        ratio, target = timing.over(timings[OURS]), None
        if name != OURS and name == peers.fastest(timings) and workload.name in TARGETS:
            target = at_least(ratio, TARGETS[workload.name])
        wrong = int((timing.results[0] != right).sum())
        table.row(workload.name, name, len(timing.times), timing.seconds, ratio, wrong, target)
