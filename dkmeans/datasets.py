"""Generated data of any size, for trying things out."""

import os
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
from numpy.lib import format as npy

from dkmeans.errors import InputError
from dkmeans.estimators.shared.parameters import MOST_CLUSTERS, check_number, check_whole, draw_seed
from dkmeans.readers.schema import MOST_FEATURES
from dkmeans.storage.locations import Location

__all__ = ["make_blobs"]

_PAGE_VALUES = 1 << 16  # values with a random stream of their own; changing it changes all data
_CHUNK_BYTES = 16 << 20
_CENTERS, _LABELS, _NOISE = range(3)


def make_blobs(
    n_samples: int = 100,
    n_features: int = 2,
    *,
    centers: Any = 3,
    cluster_std: float = 1.0,
    center_box: tuple[float, float] = (-10.0, 10.0),
    dtype: Any = np.float32,
    chunks: int | tuple[int, ...] | None = None,
    random_state: Any = None,
    return_centers: bool = False,
) -> tuple[Any, ...]:
    """Round Gaussian clusters in random order, as lazy arrays.

    A row depends only on the seed and its number, so neither on `chunks` nor on `n_samples`.

    Parameters
    ----------
    n_samples, n_features : int
    centers : int or array of shape (n_centers, n_features)
        How many centres to draw from `center_box`, or the centres, which then set `n_features`.
    cluster_std : float
        The standard deviation of each feature within a cluster.
    center_box : (float, float)
    dtype : float32 or float64
    chunks : int or tuple of int, optional
        Rows in a chunk; by default about 16 MiB of them.
    random_state : int, optional
    return_centers : bool

    Returns
    -------
    X : dask.array.Array of shape (n_samples, n_features)
    y : dask.array.Array of shape (n_samples,)
        The centre that each row was drawn around, as int32.
    centers : numpy.ndarray, only if `return_centers`
    """
    check_whole("n_samples", n_samples, 1)
    check_number("cluster_std", cluster_std)
    if np.dtype(dtype) not in (np.float32, np.float64):
        raise InputError(f"dtype must be float32 or float64, not {np.dtype(dtype)}.")
    seed = draw_seed(random_state)
    means = _centers(centers, n_features, center_box, seed).astype(dtype)
    blobs, width = _Blobs(seed, means, cluster_std), means.shape[1]
    if chunks is None:
        chunks = max(1, _CHUNK_BYTES // (blobs.page * means[0].nbytes)) * blobs.page
    [lengths] = da.core.normalize_chunks((chunks,), (n_samples,))
    edges = np.cumsum([0, *lengths])
    spans = da.from_array(np.column_stack([edges[:-1], edges[1:]]), (1, 2))
    X = spans.map_blocks(blobs.rows, chunks=(lengths, (width,)), meta=np.empty((0, 0), dtype))
    y = spans.map_blocks(blobs.labels, chunks=(lengths,), drop_axis=1, meta=np.empty(0, np.int32))
    return (X, y, means) if return_centers else (X, y)


def _centers(centers: Any, n_features: int, box: tuple[float, float], seed: int) -> np.ndarray:
    if np.ndim(centers) == 0:
        check_whole("centers", centers, 1, MOST_CLUSTERS)
        check_whole("n_features", n_features, 1, MOST_FEATURES)
        return _stream(seed, _CENTERS, 0).uniform(*box, (centers, n_features))
    given = np.array(centers, np.float64)
    if given.ndim != 2 or not given.size or not np.isfinite(given).all():
        raise InputError("centers must be a count, or finite numbers of shape (k, n_features).")
    return given


def _stream(seed: int, purpose: int, page: int) -> np.random.Generator:
    sequence = np.random.SeedSequence(seed, spawn_key=(purpose, page))
    return np.random.Generator(np.random.SFC64(sequence))


@dataclass(frozen=True, eq=False)
class _Blobs:
    """Makes the rows of a span, [[start, stop]], from whole pages."""

    seed: int
    means: np.ndarray
    std: float

    @property
    def page(self) -> int:
        return max(1, _PAGE_VALUES // self.means.shape[1])

    def labels(self, span: np.ndarray) -> np.ndarray:
        start, stop = map(int, span[0])
        pages = range(start // _PAGE_VALUES, stop // _PAGE_VALUES + 1)
        streams = (_stream(self.seed, _LABELS, page) for page in pages)
        drawn = [s.integers(len(self.means), size=_PAGE_VALUES, dtype=np.int32) for s in streams]
        return np.concatenate(drawn)[start % _PAGE_VALUES :][: stop - start]

    def rows(self, span: np.ndarray) -> np.ndarray:
        (start, stop), labels = map(int, span[0]), self.labels(span)
        out = np.empty((stop - start, self.means.shape[1]), self.means.dtype)
        for top in range(start - start % self.page, stop, self.page):
            stream = _stream(self.seed, _NOISE, top // self.page)
            noise = stream.standard_normal((min(self.page, stop - top), out.shape[1]), out.dtype)
            part = slice(max(0, top - start), top - start + len(noise))
            np.multiply(noise[max(0, start - top) :], out.dtype.type(self.std), out=out[part])
            out[part] += self.means[labels[part]]
        return out


def write_blobs(location: Location, n_samples: int, n_features: int, **more: Any) -> list[Location]:
    """Store `make_blobs` at a new location, and return what was written.

    That is a Zarr group with the variables X and truth or, for NAME.npy, also NAME.truth.npy.
    """
    X, y = make_blobs(n_samples, n_features, **more)
    as_npy = location.name.endswith(".npy")
    if as_npy and not location.is_local:
        raise InputError(f"{location} cannot be written in parallel. Name a .zarr store instead.")
    files = [location, Location(f"{location.url[:-4]}.truth.npy")] if as_npy else [location]
    for file in files:
        if file.exists():
            raise InputError(f"{file} exists already. Remove it, or choose another name.")
    if as_npy:
        _write_npy(y, files[1].url)
        _write_npy(X, files[0].url)
    else:
        _write_zarr(X, y, location)
    return files


def _write_zarr(X: da.Array, y: da.Array, location: Location) -> None:
    import zarr
    from zarr.codecs import ZstdCodec

    from dkmeans.readers.arrays.zarr_arrays import store_at
    from dkmeans.results.zarr_chunks import store

    target = store_at(location, read_only=False)
    for name, values in ("X", X), ("truth", y):
        array = zarr.create_array(
            target,
            name=name,
            shape=values.shape,
            dtype=values.dtype,
            chunks=tuple(map(int, values.chunksize)),
            compressors=ZstdCodec(level=1),
            dimension_names=("row", "feature")[: values.ndim],
        )
        store(values, array)


def _write_npy(values: da.Array, path: str) -> None:
    from dkmeans.results.zarr_chunks import for_chunks

    os.makedirs(os.path.dirname(path), exist_ok=True)
    partial = f"{path}.partial"
    try:
        with open(partial, "wb") as file:
            header = {"descr": values.dtype.str, "fortran_order": False, "shape": values.shape}
            npy.write_array_header_1_0(file, header)
            row_bytes = values.nbytes // len(values)
            offsets = file.tell() + np.cumsum([0, *values.chunks[0]]) * row_bytes
        for_chunks(values, _write_rows, (partial, offsets), list(np.ndindex(values.numblocks)))
        os.replace(partial, path)
    finally:
        if os.path.exists(partial):
            os.remove(partial)


def _write_rows(target: tuple[str, np.ndarray], index: tuple[int, ...], rows: np.ndarray) -> None:
    path, offsets = target
    with open(path, "r+b") as file:
        file.seek(offsets[index[0]])
        file.write(rows.data)
