"""Labels in storage, in any format that suits the input: written once, and resumable."""

from collections.abc import Iterator, Sequence
from typing import Any

from dkmeans.engine.source import Extent
from dkmeans.errors import CellError, InputError
from dkmeans.readers.dataset.base import Dataset
from dkmeans.readers.per_row import open_vector
from dkmeans.results.holdings import Holdings
from dkmeans.results.label_parts import LabelParts
from dkmeans.results.npy_labels import write_npy
from dkmeans.results.zarr_labels import StoredRecords, write_zarr
from dkmeans.storage.failures import retrying
from dkmeans.storage.locations import Location

SUFFIXES = {
    "parquet": (".parquet",),
    "csv": (".csv", ".tsv"),
    "npy": (".npy",),
    "zarr": (".zarr",),
    "tif": (".tif", ".tiff"),
}
TABULAR = "parquet", "csv"


def label_formats(data: Dataset) -> tuple[str, ...]:
    """Those that this data's labels can be written in, the usual one first."""
    if data.is_table:
        return *TABULAR, "npy", "zarr"
    others = "zarr", "npy", *(TABULAR if len(data.row_shape) < 2 else ())
    return ("tif", *others) if data.raster else others


def format_of(data: Dataset, name: str) -> str:
    """That of a file's name, or else the usual one."""
    named = (kind for kind, suffixes in SUFFIXES.items() if name.lower().endswith(suffixes))
    return next(named, "parquet" if data.is_table else "zarr")


def write_labels(
    data: Dataset,
    labels: Any,
    location: Location,
    *,
    keep: Sequence[str] = (),
    resume_key: str | None = None,
    fields: Sequence[str] = ("label",),
    holdings: Holdings | None = None,
) -> None:
    """Compute and store what `predict` gave for this data, or these `fields` of flat records.

    If an earlier call with the same `resume_key` was cut short, only what is missing is computed.
    `holdings` is shown the records, which then need distances. Zarr gets all their fields.
    """
    kind = format_of(data, location.name)
    if keep and not (data.is_table and kind in TABULAR):
        raise InputError("Only tables have columns to keep, in Parquet or CSV. Leave out --keep.")
    try:
        if kind == "zarr":
            write_zarr(data, labels, location, resume_key)
            if holdings:
                for _, records in StoredRecords.at(location).blocks():
                    holdings.add(records)
        else:
            _in_order(data, labels, LabelParts(location, resume_key), keep, fields, holdings)
    except CellError as error:
        raise InputError(data.locate(error)) from None


def _shape(data: Dataset) -> tuple[int, ...]:
    return data.row_shape or (int(data.rows.shape[0]),)


def _in_order(
    data: Dataset,
    labels: Any,
    parts: LabelParts,
    keep: Sequence[str],
    fields: Sequence[str],
    holdings: Holdings | None,
) -> None:
    """The files appear only when they are complete."""
    from dkmeans.results.table_labels import Kept, Rows, write_table

    kept = Kept.of(data, keep, parts.target)
    labels = labels if labels.dtype.names else open_vector(labels, "labels")

    def rows() -> Iterator[Rows]:
        blocks = parts.blocks(labels, data.options.memory_limit, Extent.of(data.rows).length)
        for records, columns in kept.beside(data, blocks):
            if holdings:
                holdings.add(records, columns)
            yield records, columns

    def write() -> dict[Location, Location]:
        if holdings:
            holdings.clear()
        if format_of(data, parts.target.name) == "npy":
            return write_npy((records for records, _ in rows()), fields, _shape(data), parts)
        return write_table(rows(), fields, kept, parts)

    try:
        for draft, place in retrying(write).items():
            retrying(place.fs.mv, draft.path, place.path)
    except BaseException:
        if not parts.resumable:
            parts.remove()
        raise
    parts.remove()
