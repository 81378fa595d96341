"""The command-line job on the same 4 GB as a Delta table, .fvecs, HDF5 and GeoTIFF."""

import json
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import click
import numpy as np
import pyarrow as pa

from benchmarks.harness import machine, options, processes, workloads
from benchmarks.harness.table import Table, at_most
from benchmarks.harness.timing import interleave

LIMIT, K = "1GB", 20
WIDTH, PARTS = 4096, 120  # as a raster, 7,680 lines of 4,096 pixels
PART_ROWS = 64 * WIDTH
Parts = Iterator[np.ndarray]


def _write_npy(path: Path, parts: Parts, shape: tuple[int, int]) -> None:
    with path.open("wb") as file:
        header = {"descr": "<f4", "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(file, header)
        for rows in parts:
            rows.tofile(file)


def _write_delta(path: Path, parts: Parts, shape: tuple[int, int]) -> None:
    from deltalake import write_deltalake

    schema = pa.schema({f"x{j}": pa.float32() for j in range(shape[1])})
    batches = (pa.record_batch(list(np.ascontiguousarray(r.T)), schema=schema) for r in parts)
    write_deltalake(path, pa.RecordBatchReader.from_batches(schema, batches))


def _write_fvecs(path: Path, parts: Parts, shape: tuple[int, int]) -> None:
    with path.open("wb") as file:
        for rows in parts:
            np.insert(rows.view(np.int32), 0, shape[1], axis=1).tofile(file)


def _write_hdf5(path: Path, parts: Parts, shape: tuple[int, int]) -> None:
    """In the chunks that h5py chooses. A dataset in one piece is read just as .npy is."""
    import h5py

    with h5py.File(path, "w") as file:
        dataset, start = file.create_dataset("X", shape, np.float32, chunks=True), 0
        for rows in parts:
            dataset[start : (start := start + len(rows))] = rows


def _write_geotiff(path: Path, parts: Parts, shape: tuple[int, int]) -> None:
    import rasterio

    place = {"crs": "EPSG:32633", "transform": rasterio.Affine.scale(10, -10)}
    size, line = (WIDTH, shape[0] // WIDTH, shape[1]), 0
    with rasterio.open(path, "w", "GTiff", *size, dtype="float32", tiled=True, **place) as file:
        for rows in parts:
            bands = rows.T.reshape(shape[1], -1, WIDTH)
            file.write(bands, window=((line, line := line + bands.shape[1]), (0, WIDTH)))


def _read_delta(path: Path) -> int:
    from deltalake import DeltaTable

    return sum(map(len, DeltaTable(path).to_pyarrow_dataset().to_batches()))


def _read_fvecs(path: Path) -> int:
    """As faiss reads it: with NumPy, and a copy without the lengths."""
    width, count = 1 + int(np.fromfile(path, np.int32, 1)[0]), 0
    with path.open("rb") as file:
        while (records := np.fromfile(file, np.int32, (8 << 20) // width * width)).size:
            count += len(records.reshape(-1, width)[:, 1:].copy())
    return count


def _read_hdf5(path: Path) -> int:
    import h5py

    with h5py.File(path) as file:
        step = file["X"].chunks[0]
        return sum(len(file["X"][i : i + step]) for i in range(0, len(file["X"]), step))


def _read_geotiff(path: Path) -> int:
    import rasterio

    with rasterio.Env(GDAL_CACHEMAX=64), rasterio.open(path) as file:
        return sum(file.read(window=window)[0].size for _, window in file.block_windows())


FORMATS: dict[str, tuple[Callable[..., None], Callable[[Path], int]]] = {
    "delta": (_write_delta, _read_delta),
    "fvecs": (_write_fvecs, _read_fvecs),
    "h5": (_write_hdf5, _read_hdf5),
    "tif": (_write_geotiff, _read_geotiff),
}


@click.command()
@options.work
@options.size
@options.count("--repeats", 3, "Rounds.")
@options.count("--features", 32, "Of each row. The rows are fewer if these are more.")
@options.names("--formats", FORMATS)
def main(work: Path, size: float, repeats: int, features: int, formats: list[str]) -> None:
    """`dkmeans fit` with 1 GB of memory, against the job on .npy and bare reads.

    A job may take as long as the one on .npy, plus 1.5 bare reads by the format's own library for
    each read that it makes. Files are read once beforehand, to warm the page cache.
    """
    machine.describe(["deltalake", "h5py", "rasterio"])
    shape = max(1, round(size * PARTS * 32 / features)) * PART_ROWS, features
    plain = _input(work, "npy", _write_npy, shape)
    table = Table(
        f"{4 * shape[0] * features / 1e9:.2g} GB in {features} features, limit {LIMIT}. Seconds.",
        *("format", "job", "on .npy", "bare read", "reads", "excess over the bare reads"),
        "peak RSS, MB".ljust(20),
    )
    for name in formats:
        write, read = FORMATS[name]
        path = _input(work, name, write, shape)
        if read(path) != shape[0] or sum(map(len, _pieces(plain))) < 4 * shape[0] * features:
            raise click.ClickException(f"{path} or {plain} lacks rows.")
        runs = {"job": _job(path, shape[0]), "npy": _job(plain, shape[0])}
        job, npy, bare = interleave(
            runs | {"read": lambda _, p=path, r=read: r(p)}, repeats
        ).values()
        reads = json.loads(job.results[0].stdout)["n_passes"] + 1  # and one for the labels
        excess = (job.seconds - npy.seconds) / (reads * bare.seconds)
        peak = max(done.peak_rss for done in job.results) / 1e6
        figures = (f"{excess:.2f} {at_most(excess, 1.5)}", f"{peak:.0f} {at_most(peak, 1000)}")
        table.row(name, job.seconds, npy.seconds, bare.seconds, reads, *figures)


def _pieces(path: Path) -> Iterator[bytes]:
    with path.open("rb") as file:
        yield from iter(lambda: file.read(8 << 20), b"")


def _input(work: Path, suffix: str, write: Callable[..., None], shape: tuple[int, int]) -> Path:
    path = work / f"readers-{shape[0]}x{shape[1]}.{suffix}"
    if not path.exists():
        mixture, step = workloads.Mixture(shape[1], K, 1), PART_ROWS // 8
        with workloads.building(path) as draft:
            write(draft, (mixture.rows(step, part) for part in range(shape[0] // step)), shape)
    return path


def _job(path: Path, n_rows: int) -> Callable[[int], processes.Finished]:
    def run(_: int) -> processes.Finished:
        with tempfile.TemporaryDirectory(dir=path.parent) as folder:
            flags = ["-k", K, "--seed=0", "-o", f"{folder}/run", "--memory-limit", LIMIT, "--json"]
            done = processes.run(processes.DKMEANS, "fit", path, *flags)
        if sum(json.loads(done.stdout)["cluster_sizes"]) != n_rows:
            raise click.ClickException(f"The job did not cluster all {n_rows:,} rows of {path}.")
        return done

    return run
