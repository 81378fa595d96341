"""The command-line job on a cube, a Parquet folder and a CSV file larger than its memory limit."""

import json
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import click
import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import zarr

from benchmarks.harness import machine, options, processes, workloads
from benchmarks.harness.table import Table, at_most
from benchmarks.harness.timing import Timing, interleave

LIMIT, K = "1GB", 20
TIMES, WIDTH, CUBE_ROWS = 250, 2000, 4_000_000  # 4 GB of float32
COLUMNS, PARQUET_ROWS = 32, 31_250_000  # 4 GB of float32
CSV_ROWS = 6_100_000  # 2 GB of text
PART_ROWS = 250_000


def _parts(n_rows: int) -> Iterator[np.ndarray]:
    mixture = workloads.Mixture(COLUMNS, K, 1)
    for part, start in enumerate(range(0, n_rows, PART_ROWS)):
        yield mixture.rows(PART_ROWS, part)[: n_rows - start]


def _table(rows: np.ndarray) -> pa.Table:
    return pa.table({f"x{j}": column for j, column in enumerate(np.ascontiguousarray(rows.T))})


def _write_cube(path: Path, n_rows: int) -> None:
    """One chunk for each time step, so that every chunk holds a part of every row."""
    shape, rng = (n_rows // WIDTH, WIDTH), np.random.default_rng(0)
    cube = zarr.create_array(
        path,
        name="v",
        shape=(TIMES, *shape),
        chunks=(1, *shape),
        dtype="float32",
        dimension_names=("time", "y", "x"),
    )
    regions = rng.choice(K, shape, p=rng.dirichlet(np.full(K, 2.0)))
    for step, means in enumerate(rng.standard_normal((TIMES, K), np.float32)):
        cube[step] = rng.standard_normal(shape, np.float32) + means[regions]


def _write_parquet(path: Path, n_rows: int) -> None:
    path.mkdir()
    for number, rows in enumerate(_parts(n_rows)):
        pq.write_table(_table(rows), path / f"part-{number}.parquet", use_dictionary=False)


def _write_csv(path: Path, n_rows: int) -> None:
    with pyarrow.csv.CSVWriter(path, _table(np.empty((0, COLUMNS), np.float32)).schema) as writer:
        for rows in _parts(n_rows):
            writer.write_table(_table(rows))


def _write_npy(path: Path, n_rows: int) -> None:
    """The CSV's rows, in the float64 that text is read as."""
    array = np.lib.format.open_memmap(path, "w+", np.float64, (n_rows, COLUMNS))
    for part, rows in enumerate(_parts(n_rows)):
        array[part * PART_ROWS :][: len(rows)] = rows


FORMATS: dict[str, tuple[str, int, Callable[[Path, int], None], list[str]]] = {
    "cube": ("zarr", CUBE_ROWS, _write_cube, ["--feature-dims", "time"]),
    "parquet": ("parquet", PARQUET_ROWS, _write_parquet, []),
    "csv": ("csv", CSV_ROWS, _write_csv, []),
    "npy": ("npy", CSV_ROWS, _write_npy, []),
}


@click.command()
@options.work
@options.size
@options.count("--repeats", 3, "Rounds.")
@options.names("--formats", ["cube", "parquet", "csv"])
def main(work: Path, size: float, repeats: int, formats: list[str]) -> None:
    """`dkmeans fit` with 1 GB of memory on a 4 GB cube, 4 GB of Parquet and 2 GB of CSV.

    Each job is a new process that writes labels, model and report. Every format also runs on a
    tenth of its rows. The CSV job is held against one `pyarrow.csv.read_csv` of the file plus the
    same job on a .npy file.
    """
    machine.describe(["zarr", "pyarrow"])
    for name in formats:
        runs = {"a tenth": _job(name, work, size / 10), "all": _job(name, work, size)}
        runs["a tenth"](0)  # compiles the kernels
        if name == "csv":
            path = _input(name, work, size)
            runs["parse"] = lambda _, path=path: pyarrow.csv.read_csv(path).num_rows
            runs["npy"] = _job("npy", work, size)
        _report(name, _input(name, work, size), interleave(runs, repeats))


def _input(name: str, work: Path, size: float) -> Path:
    suffix, rows, write, _ = FORMATS[name]
    n_rows = max(1, round(size * rows / WIDTH)) * WIDTH
    path = work / f"formats-{n_rows}-rows.{suffix}"
    if not path.exists():
        with workloads.building(path) as draft:
            write(draft, n_rows)
    return path


def _job(name: str, work: Path, size: float) -> Callable[[int], processes.Finished]:
    path = _input(name, work, size)
    n_rows = int(path.name.split("-")[1])

    def run(_: int) -> processes.Finished:
        with tempfile.TemporaryDirectory(dir=work) as folder:
            flags = [*FORMATS[name][3], "--memory-limit", LIMIT, "--scratch", folder, "--json"]
            done = processes.run(
                processes.DKMEANS, "fit", path, "-k", K, "--seed=0", "-o", f"{folder}/run", *flags
            )
        if sum(json.loads(done.stdout)["cluster_sizes"]) != n_rows:
            raise click.ClickException(f"The job did not cluster all {n_rows:,} rows of {path}.")
        return done

    return run


def _report(name: str, path: Path, timings: dict[str, Timing]) -> None:
    size = sum(file.stat().st_size for file in (path, *path.rglob("*")) if file.is_file())
    title = f"{name}: {size / 1e9:.3g} GB on disk, limit {LIMIT}."
    table = Table(title, "figure".ljust(28), "measured", "target".ljust(14))
    for run, timing in timings.items():
        table.row(f"{run}, seconds", timing.seconds)
    full = timings["all"]
    figures = [
        ("peak RSS, MB", max(job.peak_rss for job in full.results) / 1e6, 1000),
        ("all over a tenth", full.over(timings["a tenth"]), 12),
    ]
    if "parse" in timings:
        parse, npy = timings["parse"].seconds, timings["npy"].seconds
        figures += [
            ("CSV / (parse + .npy)", full.seconds / (parse + npy), 1.5),
            ("(CSV - .npy) / parse", (full.seconds - npy) / parse, 1.5),
        ]
    for figure, value, target in figures:
        table.row(figure, value, at_most(value, target))
