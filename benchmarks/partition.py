"""`dkmeans partition` on Parquet far larger than its memory limit."""

import os
import shutil
from collections.abc import Iterator
from pathlib import Path

import click
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.harness import machine, options, peers, processes, workloads
from benchmarks.harness.table import Table, at_most, verdict
from benchmarks.harness.timing import interleave
from dkmeans import KMeans

_BYTES, _GROUP_BYTES = 4e9, 16e6
# The features, whether they are one column of lists, and the clusters.
CASES = {
    "embeddings": (256, True, 100),
    "many": (256, True, 16384),
    "one": (256, True, 1),
    "columns": (16, False, 100),
}


@click.command()
@options.work
@options.size
@options.count("--repeats", 1, "Rounds.")
@options.names("--cases", CASES)
@click.option("--flags", default="", help="More flags of the job, such as --workers=2.")
def main(work: Path, size: float, repeats: int, cases: list[str], flags: str) -> None:
    """4 GB under a limit of 1GB, beside pyarrow reading and writing it unchanged.

    The job is a new process. pandas, DuckDB and Spark each count the distinct rows of its output.
    """
    machine.describe(["pyarrow", "duckdb", *peers.packages(["spark"])])
    table = Table(
        "Time is relative to pyarrow's.",
        *("case", "k", "pyarrow, s", "job, s", "time", "target", "peak, MB", "target".ljust(14)),
        *("files", "each row once".ljust(20)),
    )
    for name in cases:
        d, listed, k = CASES[name]
        source, out = _source(work, d, listed, size), work / "partitioned"
        _model(source, k).save(out / "model.zarr", overwrite=True)
        command = processes.DKMEANS, "partition", out / "model.zarr", source, "-o", out / "shards"

        def job(_: int, command: tuple = command, out: Path = out) -> processes.Finished:
            shutil.rmtree(out / "shards", ignore_errors=True)
            return processes.run(*command, "--memory-limit=1GB", "--overwrite", *flags.split())

        runs = {"copy": lambda _, a=source, b=out: _copy(a, b / "copy.parquet"), "job": job}
        copy, ours = interleave(runs, repeats).values()
        ratio, peak = ours.over(copy), max(done.peak_rss for done in ours.results) / 1e6
        n_rows = pq.read_metadata(source).num_rows
        whole = all(counts == (n_rows, n_rows, k) for counts in _counts(out / "shards"))
        figures = copy.seconds, ours.seconds, ratio, at_most(ratio, 4), peak, at_most(peak, 1000)
        n_files = len(list(out.glob("shards/*/*")))
        table.row(name, k, *figures, n_files, verdict(whole, "by all three"))
        shutil.rmtree(out)


def _source(work: Path, d: int, listed: bool, size: float) -> Path:
    n_groups, n = max(2, round(size * _BYTES / _GROUP_BYTES)), int(_GROUP_BYTES / (4 * d + 28))
    path, mixture = (
        work / f"table-{d}-features-{n_groups}-groups.parquet",
        workloads.Mixture(d, 100, 1),
    )

    def group(number: int) -> pa.Table:
        rows, ids = mixture.rows(n, number), np.arange(number * n, (number + 1) * n)
        values = {f"x{i}": rows[:, i] for i in range(0 if listed else d)}
        values = values or {"x": pa.FixedSizeListArray.from_arrays(rows.ravel(), d)}
        return pa.table({"id": ids, "title": [f"title {i:010}" for i in ids.tolist()], **values})

    if not path.exists():
        with workloads.building(path) as draft, pq.ParquetWriter(draft, group(0).schema) as writer:
            for number in range(n_groups):
                writer.write_table(group(number))
    return path


def _model(source: Path, k: int) -> KMeans:
    """Random rows are the centres, so that no cluster is empty."""
    rows = pq.ParquetFile(source).read_row_groups([0, 1]).drop_columns(["id", "title"])
    return KMeans(k, algorithm="lloyd", init="random", max_iter=1, random_state=0).fit(rows)


def _copy(source: Path, target: Path) -> None:
    file = pq.ParquetFile(source)
    with pq.ParquetWriter(target, file.schema_arrow) as writer:
        for number in range(file.num_row_groups):
            writer.write_table(file.read_row_group(number))
    os.unlink(target)


def _counts(folder: Path) -> Iterator[tuple[int, ...]]:
    """Rows, distinct ids and labels, by each reader."""
    import duckdb

    frame = pd.read_parquet(folder, columns=["id", "label"])
    yield len(frame), frame.id.nunique(), frame.label.nunique()
    query = "select count(*), count(distinct id), count(distinct label) from "
    yield duckdb.sql(f"{query} read_parquet(?)", params=[f"{folder}/*/*.parquet"]).fetchall()[0]
    frame = (spark := peers.spark_session()).read.parquet(str(folder))
    if None in frame.first():
        raise click.ClickException("Spark finds a gap in the first row.")
    frame.createOrReplaceTempView("shards")
    yield tuple(spark.sql(f"{query} shards").first())
