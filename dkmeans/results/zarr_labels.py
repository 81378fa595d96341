"""Labels as Zarr: on the input's own dimensions, written once, and resumable."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from math import prod
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
import zarr
from dask.task_spec import Task
from zarr.codecs import ZstdCodec
from zarr.errors import ZarrUserWarning

from dkmeans.engine.budget import resolve_limit
from dkmeans.engine.graphs import unique_name
from dkmeans.engine.pieces import cut
from dkmeans.engine.runner import current_runner
from dkmeans.engine.source import Extent
from dkmeans.errors import InputError
from dkmeans.readers.arrays.grids import leading_tile
from dkmeans.readers.arrays.zarr_arrays import LABELS, check_labels, open_node, store_at
from dkmeans.readers.cubes.coordinates import show
from dkmeans.readers.dataset.base import Dataset
from dkmeans.readers.per_row import open_vector
from dkmeans.results.runs.files import remove
from dkmeans.results.zarr_chunks import Index, store, store_fields
from dkmeans.storage.failures import retrying
from dkmeans.storage.listing import files_under
from dkmeans.storage.locations import Location, reading

_CHUNK_ROWS = 1 << 20
_CHUNK_BYTES = 32 << 20
_MANY_CHUNKS, _LARGEST_CHUNK_ROWS = 50_000, 1 << 23  # each chunk costs the scheduler a few tasks
_CHUNK_INPUT_BYTES = 1 << 29  # with wide rows, a restart loses the labels of about so much input
_BYTES_PER_VALUE = 28  # stored, decoded, joined, and twice in float64 while it is standardised
_MEANINGS = {
    "label": "cluster, or -1 where skipped",
    "distance": "distance to the centre of the cluster",
    "top_labels": "the nearest clusters, or -1 where skipped",
    "top_distances": "distances to the nearest clusters",
}
_KEPT_ENCODING = ("units", "calendar")


def open_labels(location: Location) -> xr.DataArray:
    """Stored labels, lazily."""
    group = open_node(location)
    check_labels(group, location)
    with reading(location):
        return xr.open_zarr(group.store, decode_times=False)["labels"]


@dataclass(frozen=True)
class StoredRecords:
    """The labels and distances of a store, in the order of the rows. It pickles."""

    labels: Any  # row readers
    distances: Any

    @classmethod
    def at(cls, location: Location) -> "StoredRecords":
        return cls(*(open_vector(location / name, name) for name in ("labels", "distance")))

    def read(self, span: range) -> np.ndarray:
        records = np.empty(len(span), [("label", "<i4"), ("distance", "<f8")])
        records["label"] = np.nan_to_num(self.labels.read(span.start, span.stop), nan=-1)
        records["distance"] = self.distances.read(span.start, span.stop)
        return records

    @property
    def n_rows(self) -> int:
        return int(self.labels.shape[0])

    def blocks(self) -> Iterator[tuple[range, np.ndarray]]:
        """All of them."""
        return ((span, self.read(span)) for span in cut(self.labels, _CHUNK_ROWS // 4))


def drop_variable(location: Location, name: str) -> None:
    """Take one out of a complete store."""
    remove(location / name)
    with _quietly():
        retrying(zarr.consolidate_metadata, store_at(location, read_only=False))


def _variable(field: str) -> str:
    return "labels" if field == "label" else field


def _labelled(data: Dataset, labels: Any) -> xr.DataArray:
    if not isinstance(labels, xr.DataArray):
        labels = data.wrap(labels, "labels")
    return labels if isinstance(labels, xr.DataArray) else xr.DataArray(labels, dims="row")


def write_zarr(data: Dataset, values: Any, location: Location, key: str | None) -> None:
    """Store labels, or records whose fields become variables, in the chunks that are missing."""
    labels = _labelled(data, values)
    fields = list(labels.dtype.names or ["label"])
    if not _begun(location, labels.shape, fields, key):
        rows = chunk_rows(labels, Extent.of(data.rows).length)
        rows = max(1, min(rows, _CHUNK_BYTES // labels.dtype.itemsize))
        _begin(labels, fields, location, leading_tile(labels.shape, rows), key)
    opened = store_at(location, read_only=False)
    targets = {f: retrying(zarr.open_array, opened, path=_variable(f), mode="r+") for f in fields}
    target = targets["label"]
    done = set.intersection(
        *(_whole_chunks(t, location / t.path, target.ndim) for t in targets.values())
    )
    missing = [index for index in np.ndindex(target.cdata_shape) if index not in done]
    array = da.asarray(labels.data)
    threads = _threads_for(data, prod(array.chunksize), array.dtype.itemsize)
    if labels.dtype.names:
        store_fields(array, targets, missing, threads)
    else:
        store(array.astype(np.int32), target, missing, threads)
    if absent := target.nchunks - len(_present_chunks(target, location / "labels")):
        raise InputError(
            f"{absent:,} chunks of labels did not arrive in {location}. Choose an output that all "
            "workers share with this machine."
        )
    group = retrying(zarr.open_group, target.store, mode="r+", use_consolidated=False)
    retrying(group.update_attributes, {"complete": True})
    with _quietly():
        retrying(zarr.consolidate_metadata, target.store)


def chunk_rows(labels: xr.DataArray | da.Array, row_length: int) -> int:
    """How many labels go into a chunk: whole pieces if possible, as splitting them costs tasks."""
    rows = min(_CHUNK_ROWS, max(1024, _CHUNK_INPUT_BYTES // (4 * row_length)))
    rows = max(rows, min(_LARGEST_CHUNK_ROWS, labels.size // _MANY_CHUNKS))
    lengths = set(labels.chunks[0][:-1]) if labels.ndim == 1 and labels.chunks else set()
    piece = lengths.pop() if len(lengths) == 1 else 0
    return rows - rows % piece if 0 < piece <= rows else rows


def _threads_for(data: Dataset, block_rows: int, record_bytes: int) -> int:
    """How many blocks can be labelled at once within the data's memory limit."""
    limit = data.options.memory_limit or resolve_limit("auto")
    return max(
        1,
        limit
        // (block_rows * (_BYTES_PER_VALUE * Extent.of(data.rows).length + 48 + 4 * record_bytes)),
    )


def _begun(location: Location, shape: tuple[int, ...], fields: list[str], key: str | None) -> bool:
    """Whether there was an earlier attempt at the same labels. Clears away other labels."""
    if not location.exists() or not files_under(location):
        return False
    group = open_node(location) if (location / "zarr.json").exists() else None
    if not isinstance(group, zarr.Group) or group.attrs.get("format") != LABELS.name:
        if all(path.endswith(".partial") for path in files_under(location)):
            return False  # the very first write was cut short
        raise InputError(f"{location} exists and holds no labels. Move it, or write elsewhere.")
    same = key is not None and group.attrs.get("resume_key") == key
    same &= group.attrs["format_version"] == LABELS.version
    if (
        same
        and all((location / _variable(field) / "zarr.json").exists() for field in fields)
        and zarr.open_array(group.store, path="labels", mode="r").shape == shape
    ):
        return True
    remove(location)
    return False


def _begin(
    labels: xr.DataArray,
    fields: list[str],
    location: Location,
    chunks: tuple[int, ...],
    key: str | None,
) -> None:
    """Write all but the labels' chunks. Their array comes last, and so vouches for the rest."""
    attrs = {**LABELS.stamp, "complete": False}
    attrs |= {} if key is None else {"resume_key": key}
    target = store_at(location, read_only=False)
    group = retrying(zarr.open_group, target, mode="a", zarr_format=3, attributes=attrs)
    coords = _storable(labels.coords.to_dataset(), set(map(_variable, fields)))
    with _quietly():
        retrying(coords.assign_attrs(attrs).to_zarr, target, mode="a", consolidated=False)
    own = _plain(labels.attrs)
    if auxiliary := [str(name) for name in coords.coords if name not in labels.dims]:
        own["coordinates"] = " ".join(name for name in auxiliary if " " not in name)
    own.pop("nodata", None)
    rank = "rank_" if "rank" in {*labels.dims, *coords.coords} else "rank"
    for field in reversed(fields):
        kind = labels.dtype[field] if labels.dtype.names else np.dtype(np.int32)
        whole = kind.base.kind == "i"
        retrying(
            group.create_array,
            _variable(field),
            shape=labels.shape + kind.shape,
            dtype=kind.base,
            chunks=chunks + kind.shape,
            fill_value=-1
            if whole
            else np.nan,  # not a _FillValue attribute, or xarray would turn -1 into NaN
            compressors=ZstdCodec(level=1, checksum=True),
            dimension_names=[*map(str, labels.dims), *[rank] * len(kind.shape)],
            attributes={"long_name": _MEANINGS[field], **own} | ({"nodata": -1} if whole else {}),
            overwrite=True,
        )


def _storable(coords: xr.Dataset, taken: set[str]) -> xr.Dataset:
    """Coordinates without what belongs to the input's storage or cannot be put into Zarr."""
    stacked = [
        dim for dim in coords.dims if dim in coords.indexes and coords.indexes[dim].nlevels > 1
    ]
    found = {}
    for name, coord in coords.reset_index(stacked).variables.items():
        values = coord.to_base_variable().copy(deep=False)
        if not isinstance(values.dtype, np.dtype) or values.dtype.kind in "OSU":
            values = values.copy(data=_numbers_dates_or_text(values.values))
        if values.chunks is not None:
            values = values.chunk(dict(zip(values.dims, values.data.chunksize, strict=True)))
        values.attrs = {k: v for k, v in _plain(coord.attrs).items() if k != "bounds"}
        values.encoding = {k: coord.encoding[k] for k in _KEPT_ENCODING if k in coord.encoding}
        # Of the integers only int64, the default, has a value for NaT.
        if "units" in values.encoding and "dtype" in coord.encoding and not _has_nat(values):
            values.encoding["dtype"] = coord.encoding["dtype"]
        found[f"{name}_" if name in taken else name] = values
    return xr.Dataset(coords=found)


def _has_nat(values: xr.Variable) -> bool:
    return values.dtype.kind in "mM" and bool(values.isnull().any())


def _numbers_dates_or_text(values: np.ndarray) -> np.ndarray:
    """Intervals and other objects that no file format knows become text."""
    if values.dtype.kind not in "OSU" or hasattr(values.flat[0], "calendar"):
        return values
    return np.asarray(np.frompyfunc(show, 1, 1)(values), object)


def _plain(attrs: dict[Any, Any]) -> dict[str, Any]:
    """Attributes as JSON."""

    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray | np.generic):
            value = value.tolist()
        if isinstance(value, dict):
            return _plain(value)
        if isinstance(value, list | tuple):
            return list(map(plain, value))
        return value if isinstance(value, str | int | float | None) else str(value)

    return {str(key): plain(value) for key, value in attrs.items()}


def _present_chunks(target: zarr.Array, location: Location) -> list[Index]:
    root, encode = location.path, target.metadata.encode_chunk_key
    present = {path.removeprefix(root).strip("/") for path in files_under(location)}
    return [index for index in np.ndindex(target.cdata_shape) if encode(index) in present]


def _whole_chunks(target: zarr.Array, location: Location, ndim: int) -> set[Index]:
    """The chunks that are there and pass their checksum, which after a power cut some may not."""
    name = unique_name("verify")
    keys = [(name, *index) for index in _present_chunks(target, location)]
    graph = {key: Task(key, _is_whole, target, key[1:]) for key in keys}
    verdicts = current_runner().run(graph, keys)[0] if keys else []
    return {key[1 : 1 + ndim] for key, whole in zip(keys, verdicts, strict=True) if whole}  # type: ignore[misc]


def _is_whole(target: zarr.Array, index: Index) -> bool:
    try:
        retrying(target.get_block_selection, index)
    except (RuntimeError, ValueError):
        return False
    return True


@contextmanager
def _quietly() -> Iterator[None]:
    """Without Zarr's notes that its specification lags behind what xarray expects."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ZarrUserWarning)
        yield
