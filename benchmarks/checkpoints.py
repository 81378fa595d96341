"""What checkpoints cost while a job runs, and how much a killed job has to read again."""

import shutil
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from random import Random
from typing import Any
from unittest import mock

import click
import zarr

from benchmarks.faults.rig import JOBS, N_CHUNKS, Rig, rigged, wait_until
from benchmarks.harness import options, workloads
from benchmarks.harness.table import Table, at_most
from benchmarks.harness.timing import interleave
from dkmeans import KMeans
from dkmeans.estimators.shared import resuming
from dkmeans.results.checkpoints import LabelSheet

_FITS = {
    "auto": {},
    "lloyd": {"algorithm": "lloyd", "max_iter": 20, "tol": 0},
    "hartigan": {"algorithm": "hartigan", "init": "random", "max_iter": 5},
}
_SAVING = (
    (resuming, "fingerprint"),
    (resuming.Checkpoint, "__init__"),
    (resuming.Checkpoint, "flush"),
    (resuming, "to_plain"),
    (LabelSheet, "save"),
)


@click.command()
@options.names("--parts", ["cost", "reads"])
@options.names("--jobs", JOBS, _FITS)
@options.count("--repeats", 3, "Timings, or kills, of each job.")
@options.work
@options.size
def main(parts: list[str], jobs: list[str], repeats: int, work: Path, size: float) -> None:
    """Time fits with and without checkpoints; kill real jobs and count their reads."""
    with tempfile.TemporaryDirectory() as folder:
        if "cost" in parts:
            table = Table(
                "Fits of a Zarr store (k = 100) with a checkpoint on disk",
                *("job", "cached", "without, s", "with, s", "ratio", "saving, %", "target"),
            )
            for name in (name for name in jobs if name in _FITS):
                for cached in True, False:
                    _cost(table, name, cached, workloads.store(work, size), Path(folder), repeats)
        if "reads" in parts:
            table = Table(
                "Jobs killed at a random read, and run again",
                *("job", "reads", "kills", "most repeated", "target"),
            )
            with rigged(Path(folder), size) as rig:
                for name in jobs:
                    _reads(table, rig, name, repeats)


def _cost(table: Table, name: str, cached: bool, store: Path, folder: Path, repeats: int) -> None:
    """The ratio is within the noise of most machines, so the saving itself is timed too."""
    memory = {} if cached else {"memory_limit": "160MB", "working_set": "32MB"}

    def fit(checkpoint: Path | None) -> float:
        shutil.rmtree(folder / "checkpoint", ignore_errors=True)
        model = KMeans(100, checkpoint=checkpoint, random_state=0, **_FITS[name], **memory)
        with _time_in(_SAVING) as spent:
            model.fit(store)
        return sum(spent)

    KMeans(100, **_FITS[name]).fit(zarr.open_array(store, mode="r")[:100_000])  # compiles
    fits = {"without": lambda _: fit(None), "with": lambda _: fit(folder / "checkpoint")}
    without, with_ = interleave(fits, repeats).values()
    share = 100 * sum(with_.results) / sum(with_.times)
    ratio = with_.over(without)
    table.row(name, str(cached), without.seconds, with_.seconds, ratio, share, at_most(share, 5))


@contextmanager
def _time_in(functions: Any) -> Iterator[list[float]]:
    """The seconds of every call to these attributes, on whatever thread."""
    spent = []

    def timed(function: Any) -> Any:
        def call(*args: Any) -> Any:
            start = time.perf_counter()
            result = function(*args)
            spent.append(time.perf_counter() - start)
            return result

        return call

    with ExitStack() as stack:
        for owner, name in functions:
            stack.enter_context(mock.patch.object(owner, name, timed(getattr(owner, name))))
        yield spent


def _reads(table: Table, rig: Rig, name: str, repeats: int) -> None:
    rng, whole = Random(name), _chunks_read(rig, name, None)
    kills = (rng.randint(1, whole) for _ in range(repeats))
    repeated = max(_chunks_read(rig, name, kill) - whole for kill in kills) / N_CHUNKS
    table.row(name, whole / N_CHUNKS, repeats, repeated, at_most(repeated, 1))


def _chunks_read(rig: Rig, name: str, kill_at: int | None) -> int:
    """In all, by a job that is killed once it has read so many."""
    output, flags, before = rig.folder / "run", JOBS[name].flags(0), rig.store.chunks_read
    shutil.rmtree(output, ignore_errors=True)
    if kill_at is not None:
        job = rig.start(flags, str(output))
        wait_until(lambda: rig.store.chunks_read - before >= kill_at or not job.alive, "a read")
        job.process.kill()
        job.status()
    if (job := rig.start(flags, str(output))).status():
        raise click.ClickException(job.log)
    return rig.store.chunks_read - before
