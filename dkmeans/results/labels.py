"""Labels in storage: on the input's own dimensions, written once, and resumable."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from math import prod
from typing import Any, cast

import dask.array as da
import numpy as np
import xarray as xr
import zarr
from dask.task_spec import Task
from zarr.codecs import ZstdCodec
from zarr.errors import ZarrUserWarning

from dkmeans.engine.budget import resolve_limit
from dkmeans.engine.graphs import unique_name
from dkmeans.engine.runner import current_runner
from dkmeans.errors import CellError, InputError
from dkmeans.readers.arrays.grids import leading_tile
from dkmeans.readers.arrays.zarr_arrays import LABELS, check_labels, open_node, store_at
from dkmeans.readers.cubes.coordinates import show
from dkmeans.readers.dataset.base import Dataset
from dkmeans.results.runs.files import remove
from dkmeans.results.zarr_chunks import Index, store
from dkmeans.storage.failures import retrying
from dkmeans.storage.listing import files_under
from dkmeans.storage.locations import Location, reading

_CHUNK_ROWS = 1 << 20
_MANY_CHUNKS, _LARGEST_CHUNK_ROWS = 50_000, 1 << 23  # each chunk costs the scheduler a few tasks
_CHUNK_INPUT_BYTES = 1 << 29  # with wide rows, a restart loses the labels of about so much input
_BYTES_PER_VALUE = 28  # stored, decoded, joined, and twice in float64 while it is standardised
_KEPT_ENCODING = ("units", "calendar")


def label_formats(data: Dataset) -> tuple[str, ...]:
    """Those that this data's labels can be written in, the usual one first."""
    return ("parquet", "csv") if data.is_table else ("tif", "zarr") if data.raster else ("zarr",)


def write_labels(
    data: Dataset,
    labels: Any,
    location: Location,
    *,
    keep: Sequence[str] = (),
    resume_key: str | None = None,
) -> None:
    """Compute and store what `predict` or `labels_` gave for this data.

    If an earlier call with the same `resume_key` was cut short, only its missing chunks are
    computed. Labels with another key are replaced; anything else at the location is refused.
    """
    try:
        if data.is_table:
            from dkmeans.results import table_labels as tables

            tables.write_labels(cast(Any, data), labels, location, keep=keep, resume_key=resume_key)
        elif keep:
            raise InputError("Only tables have columns to keep. Leave out --keep.")
        else:
            _write_zarr(data, _labelled(data, labels), location, resume_key)
    except CellError as error:
        raise InputError(data.locate(error)) from None


def open_labels(location: Location) -> xr.DataArray:
    """Stored labels, lazily."""
    group = open_node(location)
    check_labels(group, location)
    with reading(location):
        return xr.open_zarr(group.store, decode_times=False)["labels"]


def _labelled(data: Dataset, labels: Any) -> xr.DataArray:
    if not isinstance(labels, xr.DataArray):
        labels = data.wrap(labels, "labels")
    return labels if isinstance(labels, xr.DataArray) else xr.DataArray(labels, dims="row")


def _write_zarr(data: Dataset, labels: xr.DataArray, location: Location, key: str | None) -> None:
    target = _begun(location, labels.shape, key)
    if target is None:
        rows = chunk_rows(labels, data.schema.n_features)
        target = _begin(labels, location, leading_tile(labels.shape, rows), key)
    done = _whole_chunks(target, location / "labels")
    missing = [index for index in np.ndindex(target.cdata_shape) if index not in done]
    values = da.asarray(labels.data).astype(np.int32)
    store(values, target, missing, _threads_for(data, prod(values.chunksize)))
    if absent := target.nchunks - len(_present_chunks(target, location / "labels")):
        raise InputError(
            f"{absent:,} chunks of labels did not arrive in {location}. Choose an output that all "
            "workers share with this machine."
        )
    group = retrying(zarr.open_group, target.store, mode="r+", use_consolidated=False)
    retrying(group.update_attributes, {"complete": True})
    with _quietly():
        retrying(zarr.consolidate_metadata, target.store)


def chunk_rows(labels: xr.DataArray | da.Array, n_features: int) -> int:
    """How many labels go into a chunk: whole pieces if possible, as splitting them costs tasks."""
    rows = min(_CHUNK_ROWS, max(1024, _CHUNK_INPUT_BYTES // (4 * n_features)))
    rows = max(rows, min(_LARGEST_CHUNK_ROWS, labels.size // _MANY_CHUNKS))
    lengths = set(labels.chunks[0][:-1]) if labels.ndim == 1 and labels.chunks else set()
    piece = lengths.pop() if len(lengths) == 1 else 0
    return rows - rows % piece if 0 < piece <= rows else rows


def _threads_for(data: Dataset, block_rows: int) -> int:
    """How many blocks can be labelled at once within the data's memory limit."""
    limit = data.options.memory_limit or resolve_limit("auto")
    return max(1, limit // (block_rows * (_BYTES_PER_VALUE * data.schema.n_features + 64)))


def _begun(location: Location, shape: tuple[int, ...], key: str | None) -> zarr.Array | None:
    """The array of an earlier attempt at the same labels. Clears away other labels."""
    if not location.exists() or not files_under(location):
        return None
    group = open_node(location) if (location / "zarr.json").exists() else None
    if not isinstance(group, zarr.Group) or group.attrs.get("format") != LABELS.name:
        if all(path.endswith(".partial") for path in files_under(location)):
            return None  # the very first write was cut short
        raise InputError(f"{location} exists and holds no labels. Move it, or write elsewhere.")
    same = key is not None and group.attrs.get("resume_key") == key
    if same and group.attrs["format_version"] == LABELS.version and "labels" in group:
        target = zarr.open_array(store_at(location, read_only=False), path="labels", mode="r+")
        if target.shape == shape:
            return target
    remove(location)
    return None


def _begin(
    labels: xr.DataArray, location: Location, chunks: tuple[int, ...], key: str | None
) -> zarr.Array:
    """Write all but the labels' chunks. Their array comes last, and so vouches for the rest."""
    attrs = {**LABELS.stamp, "complete": False}
    attrs |= {} if key is None else {"resume_key": key}
    target = store_at(location, read_only=False)
    group = retrying(zarr.open_group, target, mode="a", zarr_format=3, attributes=attrs)
    coords = _storable(labels.coords.to_dataset())
    with _quietly():
        retrying(coords.assign_attrs(attrs).to_zarr, target, mode="a", consolidated=False)
    own = {"long_name": "cluster, or -1 where skipped", **_plain(labels.attrs), "nodata": -1}
    if auxiliary := [str(name) for name in coords.coords if name not in labels.dims]:
        own["coordinates"] = " ".join(name for name in auxiliary if " " not in name)
    return retrying(
        group.create_array,
        "labels",
        shape=labels.shape,
        dtype=np.int32,
        chunks=chunks,
        fill_value=-1,  # not a _FillValue attribute, or xarray would turn -1 into NaN
        compressors=ZstdCodec(level=1, checksum=True),
        dimension_names=list(map(str, labels.dims)),
        attributes=own,
        overwrite=True,
    )


def _storable(coords: xr.Dataset) -> xr.Dataset:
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
        found["labels_" if name == "labels" else name] = values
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


def _whole_chunks(target: zarr.Array, location: Location) -> set[Index]:
    """The chunks that are there and pass their checksum, which after a power cut some may not."""
    name = unique_name("verify")
    keys = [(name, *index) for index in _present_chunks(target, location)]
    graph = {key: Task(key, _is_whole, target, key[1:]) for key in keys}
    verdicts = current_runner().run(graph, keys)[0] if keys else []
    return {key[1:] for key, whole in zip(keys, verdicts, strict=True) if whole}  # type: ignore[misc]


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
