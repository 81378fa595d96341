"""`nearest` beside `predict`."""

from pathlib import Path

import click
import numpy as np

from benchmarks.harness import machine, options, workloads
from benchmarks.harness.table import Table, at_most
from benchmarks.harness.timing import interleave
from dkmeans import KMeans

_N, _CHECKED = 8, 1000


@click.command()
@options.work
@options.size
@options.count("--repeats", 5, "Rounds.")
@options.names("--workloads", ["lines", "glosses", "squares", "mid"])
def main(work: Path, size: float, repeats: int, **chosen: list[str]) -> None:
    """The 8 nearest centres of every row. The target is for lines."""
    machine.describe()
    table = Table(
        f"n={_N}. NumPy sorts all distances of {_CHECKED:,} rows, to count the wrong ones.",
        *("workload", "k", "predict, s", "nearest, s", "ratio", "target".ljust(14), "wrong"),
    )
    for name in chosen["workloads"]:
        _measure(workloads.load(name, work, size), repeats, table)


def _measure(workload: workloads.Workload, repeats: int, table: Table) -> None:
    rows, some = workload.rows, workload.rows[:: len(workload.rows) // _CHECKED + 1].copy()
    model = KMeans(workload.k, random_state=0).fit(rows)
    found, centers = model.nearest(some, _N)[1], model.cluster_centers_
    right = [np.argsort(np.square(row - centers).sum(axis=1), kind="stable")[:_N] for row in some]
    model.predict(some)
    runs = {"one": lambda _: len(model.predict(rows)), "n": lambda _: len(model.nearest(rows, _N))}
    one, several = interleave(runs, repeats).values()
    ratio, wrong = several.over(one), int((found != right).any(axis=1).sum())
    target = at_most(ratio, 1.5) if workload.name == "lines" else None
    table.row(workload.name, workload.k, one.seconds, several.seconds, ratio, target, wrong)
