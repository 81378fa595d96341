"""What a user waits for before any work is done: imports and compilation."""

import os
import re
import sys
import tempfile
from pathlib import Path

import click

from benchmarks.harness import machine, options, workloads
from benchmarks.harness.processes import DKMEANS, run
from benchmarks.harness.table import Table, at_least, at_most, verdict
from benchmarks.harness.timing import interleave

KERNEL_TESTS = Path(__file__).parents[1] / "tests" / "kernels"
WITHOUT_AVX = {"NUMBA_CPU_NAME": "x86-64", "NUMBA_CPU_FEATURES": "+sse2"}


@click.command()
@options.work
@options.count("--repeats", 9, "Rounds of `dkmeans --help`.")
@options.names("--parts", ["help", "compiling", "no-avx"])
def main(work: Path, repeats: int, parts: list[str]) -> None:
    """The time of --help, of a first and a second run, and the kernels' tests without AVX."""
    machine.describe()
    table = Table("Start-up.", "figure".ljust(44), "measured", "target".ljust(14))
    if "help" in parts:
        _help(table, repeats)
    if "compiling" in parts:
        _compiling(table, workloads.store(work, 0.02))
    if "no-avx" in parts:
        _without_avx(table)


def _help(table: Table, repeats: int) -> None:
    commands = {
        "import numpy": (sys.executable, "-c", "import numpy"),
        "dkmeans --help": (DKMEANS, "--help"),
        "dkmeans fit --help": (DKMEANS, "fit", "--help"),
    }
    for command in commands.values():
        run(*command)
    timings = interleave({name: lambda _, c=c: run(*c) for name, c in commands.items()}, repeats)
    numpy = timings.pop("import numpy")
    table.row("import numpy, seconds", numpy.seconds)
    for name, timing in timings.items():
        table.row(f"{name} over that", timing.over(numpy), at_most(timing.over(numpy), 5))


def _compiling(table: Table, store: Path) -> None:
    with tempfile.TemporaryDirectory() as folder:
        env = {**os.environ, "NUMBA_CACHE_DIR": f"{folder}/cache", "NUMBA_DEBUG_CACHE": "1"}
        for which, compiles in ("first", True), ("second", False):
            job = "fit", store, "-k", workloads.STORE_CLUSTERS, "-o", f"{folder}/{which}"
            done = run(DKMEANS, *job, "--seed", 0, env=env)
            saved, says = done.stdout.count("[cache] data saved"), "Compiling" in done.stderr
            table.row(f"{which} run on 160 MB, seconds", done.seconds)
            table.row(
                "  kernels compiled", saved, (at_least if compiles else at_most)(saved, compiles)
            )
            expected = verdict(says == compiles, "yes" if compiles else "no")
            table.row("  says that it is compiling", "yes" if says else "no", expected)


def _without_avx(table: Table) -> None:
    with tempfile.TemporaryDirectory() as cache:
        env = {**os.environ, **WITHOUT_AVX, "NUMBA_CACHE_DIR": cache}
        done = run(sys.executable, "-m", "pytest", "-q", KERNEL_TESTS, env=env)  # raises on failure
    passed = int(re.findall(r"(\d+) passed", done.stdout)[-1])
    table.row("kernel tests passed for SSE2; none failed", passed, at_least(passed, 1))
