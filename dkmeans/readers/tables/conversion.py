"""From Arrow columns to the arrays that the engine reads. Every format passes through here."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass, field
from math import prod
from typing import Protocol

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dkmeans.errors import CellError, InputError
from dkmeans.readers.tables.category_names import are_missing, category_text, respelt
from dkmeans.readers.tables.columns import (
    MISSING,
    Column,
    is_list,
    is_number,
    is_text,
    quoted,
    unwrapped,
)
from dkmeans.readers.tables.spelling import Spelling, flags, read_booleans, split_lists
from dkmeans.readers.tables.vectors import Entries, entries_of, is_spark_vector, spark_lengths

_TILE_ROWS = 4096  # so many cache lines stay in the processor while columns become rows


class OtherDecimalError(CellError):
    """A cell that would be a number with the other decimal mark."""


class Conversion(Protocol):
    """Turns some columns of a batch into an array with a row for each of its rows."""

    @property
    def names(self) -> list[str]:
        """The columns that it needs."""

    @property
    def dtype(self) -> np.dtype:
        """The type of the result."""

    @property
    def row_shape(self) -> tuple[int, ...]:
        """The shape of the result after its first axis."""

    def __call__(self, batch: pa.Table, first_row: int) -> np.ndarray:
        """The result, with NaN for a missing value. Errors count rows from `first_row`."""


@dataclass(frozen=True)
class Features:
    """Columns and embeddings, side by side. A category is its position, or -1 if it is new."""

    columns: tuple[Column, ...]
    spelling: Spelling = field(default_factory=Spelling)
    nodata: tuple[float, ...] = ()

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]

    @property
    def categorical(self) -> dict[str, tuple[str | None, ...]]:
        return {c.name: c.categories for c in self.columns if c.form == "category"}

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(np.float32 if all(c.single for c in self.columns) else np.float64)

    @property
    def row_shape(self) -> tuple[int, ...]:
        return (sum(column.coded_width for column in self.columns),)

    def __call__(self, batch: pa.Table, first_row: int) -> np.ndarray:
        pieces, errors = [], []
        for column in self.columns:
            if column.form == "category":
                pieces.append(self._codes(batch, column))
                continue
            try:
                values = _read(unwrapped(batch[column.name]), column, self.spelling, first_row)
                pieces.append(self.masked(values))
            except CellError as error:
                errors.append(error)
        if errors:
            raise min(errors, key=lambda error: error.row)
        if len(pieces) == 1:
            return pieces[0].astype(self.dtype, copy=False).reshape(len(batch), *self.row_shape)
        if any(piece.ndim == 2 for piece in pieces):
            return np.column_stack(pieces).astype(self.dtype, copy=False)
        return _interleaved(pieces, self.dtype)

    def _codes(self, batch: pa.Table, column: Column) -> np.ndarray:
        """A word for a missing value counts as one only if it is no known category."""
        coded = pc.dictionary_encode(
            category_text(batch[column.name], column.name), null_encoding="encode"
        )
        cells, known = respelt(coded.dictionary), pa.array(column.categories, pa.string())
        codes = pc.index_in(cells, known).fill_null(-1).to_numpy().astype(np.float32)
        if column.categories[-1] is None:
            missing = are_missing(cells, self.spelling, self.nodata, usual=True)
            codes[missing & (codes < 0)] = column.width - 1
        if (codes < 0).any():
            new = cells[int(codes.argmin())].as_py() or MISSING
            warnings.warn(
                f"Column {quoted(column.name)} has categories that the model does not know, such "
                f"as {quoted(new)}. They match no centre.",
                stacklevel=2,
            )
        return codes[coded.indices.to_numpy()]

    def masked(self, values: np.ndarray) -> np.ndarray:
        """With NaN for `nodata`."""
        for mark in self.nodata:
            with np.errstate(over="ignore"):  # a float32 column holds the mark rounded
                values = np.where(values == mark, np.nan, values)
        return values


@dataclass(frozen=True)
class Numbers:
    """One column of weights or of numbered classes."""

    column: Column
    spelling: Spelling
    dtype: np.dtype = field(default=np.dtype(np.float64))
    row_shape: tuple[int, ...] = field(default=(), init=False)

    @property
    def names(self) -> list[str]:
        return [self.column.name]

    def __call__(self, batch: pa.Table, first_row: int) -> np.ndarray:
        values = _read(unwrapped(batch[self.column.name]), self.column, self.spelling, first_row)
        return values.astype(self.dtype, copy=False)


@dataclass(frozen=True)
class Codes:
    """One column of named classes, as positions in `classes`."""

    name: str
    classes: tuple[str, ...]
    dtype: np.dtype = field(default=np.dtype(np.float64), init=False)
    row_shape: tuple[int, ...] = field(default=(), init=False)

    @property
    def names(self) -> list[str]:
        return [self.name]

    def __call__(self, batch: pa.Table, first_row: int) -> np.ndarray:  # noqa: ARG002
        codes = pc.index_in(class_text(batch, self.name), pa.array(self.classes, pa.string()))
        return codes.cast(pa.float64()).to_numpy(zero_copy_only=False)


def converted(batches: Iterable[pa.Table], conversion: Conversion, n_rows: int) -> np.ndarray:
    """The result for all batches, in memory."""
    out, first = np.empty((n_rows, *conversion.row_shape), conversion.dtype), 0
    for batch in batches:
        out[first : first + len(batch)] = conversion(batch, first)
        first += len(batch)
    return out


def class_text(batch: pa.Table, name: str) -> pa.Array:
    """A column's values as the names of classes."""
    try:
        return pc.utf8_trim_whitespace(unwrapped(batch[name]).cast(pa.string()))
    except (pa.ArrowNotImplementedError, pa.ArrowInvalid):
        raise InputError(
            f"Column {quoted(name)} holds {batch[name].type}, so it cannot name classes. "
            "Choose a column of numbers or text."
        ) from None


def _interleaved(columns: list[np.ndarray], dtype: np.dtype) -> np.ndarray:
    arrays = [pa.array(column.astype(dtype, copy=False)) for column in columns]
    batch = pa.record_batch(arrays, names=[""] * len(arrays))
    rows = np.empty((len(batch), len(arrays)), dtype)
    for start in range(0, len(batch), _TILE_ROWS):
        rows[start : start + _TILE_ROWS] = batch.slice(start, _TILE_ROWS).to_tensor().to_numpy()
    return rows


def _read(values: pa.Array, column: Column, spelling: Spelling, first_row: int) -> np.ndarray:
    """A column as floats of shape (n,), or an embedding as (n, width)."""
    if column.form != "list":
        return _scalars(values, column, spelling, range(first_row, first_row + len(values)))
    if values.null_count == len(values):
        return np.full((len(values), column.width), np.nan, np.float32)
    if is_text(values.type):
        values, spelling = split_lists(values, spelling), Spelling(".", spelling.nodata)
    if is_spark_vector(values.type):
        owners, columns, found = spark_entries(values, column, first_row)
        rows = np.zeros((len(values), column.width))
        rows[owners, columns], rows[spark_lengths(values) == 0] = found, np.nan
        return rows
    lengths = _lengths(values, column, first_row)
    filled, count = np.flatnonzero(lengths), column.width // prod(column.inner)
    _check_lengths(lengths[filled], count, first_row + filled, column)
    items = values.flatten()
    for extent in column.inner:
        _check_lengths(_lengths(items, column, first_row), extent, first_row + filled, column)
        items = items.flatten()
    flat = _scalars(items, column, spelling, first_row + filled)
    if len(filled) == len(values):
        return flat.reshape(-1, column.width)
    rows = np.full((len(values), column.width), np.nan, flat.dtype)
    rows[filled] = flat.reshape(-1, column.width)
    return rows


def spark_entries(vectors: pa.Array, column: Column, first_row: int) -> Entries:
    """The values of a column of Spark's vectors that are not 0."""
    if vectors.null_count < len(vectors):
        lengths = spark_lengths(vectors)
        owners = first_row + np.flatnonzero(lengths)
        _check_lengths(lengths[lengths > 0], column.width, owners, column)
    return entries_of(vectors, column.width, first_row)


def _lengths(lists: pa.Array, column: Column, first_row: int) -> np.ndarray:
    if not is_list(lists.type):
        raise CellError(first_row, None, f"column {quoted(column.name)} no longer holds lists.")
    return pc.list_value_length(lists).fill_null(0).to_numpy()


def _check_lengths(lengths: np.ndarray, usual: int, rows: np.ndarray, column: Column) -> None:
    """`rows` have equally many of these lists each."""
    if (odd := lengths != usual).any():
        raise CellError(
            int(rows[odd.argmax() * len(rows) // len(lengths)]),
            None,
            f"the list in column {quoted(column.name)} has {lengths[odd.argmax()]:,} values where "
            f"others have {usual:,}. Fix it, or leave the column out with --columns.",
        )


def _scalars(
    values: pa.Array, column: Column, spelling: Spelling, rows: range | np.ndarray
) -> np.ndarray:
    """Floats from values of which `column.width` belong to each of `rows`."""
    kind = values.type
    if kind in (pa.float32(), pa.float64()):
        return values.to_numpy(zero_copy_only=False)
    if pa.types.is_decimal(kind):  # Arrow's direct cast is not correctly rounded
        return values.cast(pa.string()).cast(pa.float64()).to_numpy(zero_copy_only=False)
    if is_number(kind) or values.null_count == len(values):
        target = pa.float32() if column.single else pa.float64()
        cast = values.cast(target, safe=False) if is_number(kind) else pa.nulls(len(values), target)
        return cast.to_numpy(zero_copy_only=False)
    if not is_text(kind):
        raise CellError(
            int(rows[int(flags(values.is_valid()).argmax()) // column.width]),
            None,
            f"column {quoted(column.name)} holds {kind}, not numbers. Convert it, or leave it out "
            "with --columns.",
        )
    boolean = column.form == "boolean"
    numbers, stray = read_booleans(values, spelling) if boolean else spelling.read(values)
    if stray.any():
        at = int(stray.argmax())
        raise _stray(values.slice(at, 1), column, spelling, int(rows[at // column.width]))
    return numbers


def _stray(cell: pa.Array, column: Column, spelling: Spelling, row: int) -> CellError:
    found = f"{quoted(cell[0].as_py().strip())} in column {quoted(column.name)}"
    remedy = "Fix the value, or leave the column out with --columns."
    if column.form == "boolean":
        return CellError(row, None, f"{found} is neither true nor false. {remedy}")
    if spelling.other.read(cell)[1].any():
        hint = (
            "If it marks a missing value, give it as --nodata; for categories, use --categorical."
        )
        return CellError(row, None, f"{found} is not a number. {remedy} {hint}")
    return OtherDecimalError(
        row,
        None,
        f'{found} is not a number, as the decimal mark is "{spelling.decimal}". Fix the value, or '
        "name the mark with --decimal.",
    )
