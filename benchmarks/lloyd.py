"""Twenty Lloyd iterations through each library's public fit, from the same random rows."""

from pathlib import Path

import click

from benchmarks.harness import checks, machine, options, peers, workloads
from benchmarks.harness.peers import LLOYD, OURS
from benchmarks.harness.table import Table, at_least
from benchmarks.harness.timing import Timing, interleave
from benchmarks.harness.workloads import Workload

ITERATIONS = 20
PEERS = [name for name in LLOYD if name != OURS]
TARGETS = {"narrow": 4, "patches": 3, "mid": 3, "fashion": 3, "wide": 3}  # in float32


def race(workload: Workload, names: list[str], repeats: int, iterations: int) -> dict[str, Timing]:
    """All run once; dkmeans and the fastest peers run `repeats` times."""
    rows, start = workload.rows, workload.start()
    runs = {name: lambda _, run=LLOYD[name]: run(rows, start, iterations) for name in names}
    return interleave(runs, repeats, peers.contending)


def warm_up(workload: Workload, names: list[str]) -> None:
    """Import, compile and start thread pools, off the clock."""
    small = workload.small()
    for name in names:
        LLOYD[name](small.rows, small.start(), 3)


@click.command()
@options.work
@options.size
@options.count("--repeats", 3, "Rounds. A peer over 15% behind the fastest runs only once.")
@options.names("--workloads", TARGETS)
@options.names("--peers", PEERS)
@options.names("--dtypes", ["float32", "float64"], ["float32"])
def main(work: Path, size: float, repeats: int, **chosen: list[str]) -> None:
    """Twenty Lloyd iterations on the five workloads, beside the peers."""
    machine.describe(peers.packages(chosen["peers"]))
    table = Table(
        f"{ITERATIONS} Lloyd iterations. Time and SSE are also given relative to dkmeans's.",
        *("workload", "type", "library", "runs", "seconds", "time", "SSE", "time of the fastest"),
    )
    for dtype in chosen["dtypes"]:
        names = [OURS, *peers.able(chosen["peers"], dtype)]
        for name in chosen["workloads"]:
            workload = workloads.load(name, work, size, dtype)
            warm_up(workload, names)
            _report(table, workload, race(workload, names, repeats, ITERATIONS))


def _report(table: Table, workload: Workload, timings: dict[str, Timing]) -> None:
    errors = {name: checks.sse(workload.rows, t.results[0]) for name, t in timings.items()}
    dtype = workload.rows.dtype
    for name, timing in timings.items():
        ratio, target = timing.over(timings[OURS]), None
        if name != OURS and name == peers.fastest(timings):
            target = at_least(ratio, TARGETS[workload.name] if dtype == "float32" else 1)
        runs, error = len(timing.times), f"{errors[name] / errors[OURS]:.6f}"
        table.row(workload.name, dtype, name, runs, timing.seconds, ratio, error, target)
