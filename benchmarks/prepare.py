"""Generate the benchmarks' data ahead of time."""

from pathlib import Path

import click

from benchmarks.harness import options, workloads


@click.command()
@options.work
@options.size
@options.names("--chunks", (100, workloads.STORE_CHUNKS, 10_000), [workloads.STORE_CHUNKS])
def main(work: Path, size: float, chunks: list[int]) -> None:
    """Generate the workloads and stores now, rather than on first use."""
    for name in workloads.WORKLOADS:
        print(name, workloads.load(name, work).rows.shape, flush=True)
    for count in chunks:
        print(workloads.store(work, size, count), flush=True)
