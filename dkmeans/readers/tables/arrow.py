"""Objects that speak Arrow: tables in memory, and streams, which are stored as they are read."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import chain
from typing import Any

import pyarrow as pa

from dkmeans.engine.source import Source
from dkmeans.errors import InputError
from dkmeans.events import StageStarted, emit
from dkmeans.readers.arrays.objects import library_of
from dkmeans.readers.options import Options
from dkmeans.readers.schema import check_shape
from dkmeans.readers.tables import staging
from dkmeans.readers.tables.columns import PARTITION_KEY, SAMPLE_ROWS, Column, distinct
from dkmeans.readers.tables.conversion import Conversion, converted
from dkmeans.readers.tables.declared import describe_declared
from dkmeans.readers.tables.table import Table
from dkmeans.storage.failures import retrying

log = logging.getLogger("dkmeans")

_PART_BYTES = 8 << 20
_STREAM_ROWS = 1 << 13  # asked for at a time, before their length is known


def table_of(source: Any) -> Table:
    """A Polars, DuckDB or pyarrow object, or any other with Arrow's stream interface."""
    what = f"the {type(source).__name__}"
    with _converting(what):
        if hasattr(source, "__array__") or isinstance(source, pa.RecordBatch):
            return HeldTable(_whole(source), what)
        table = StreamTable(_batches(source, what), what)
        if hasattr(source, "get_fragments"):
            from pyarrow.dataset import get_partition_keys

            for key in get_partition_keys(next(source.get_fragments()).partition_expression):
                table.columns[key] = replace(table.columns[key], left_out=PARTITION_KEY, doubt=None)
    return table


def _whole(source: Any) -> pa.Table:
    if isinstance(source, pa.Array | pa.ChunkedArray) or len(getattr(source, "shape", "..")) == 1:
        column = source if isinstance(source, pa.Array) else pa.chunked_array(source)
        return pa.table({getattr(source, "name", "") or "0": column})
    if library_of(source) == "polars":  # Arrow has no integers so wide
        source = source.cast(
            {n: float for n, kind in source.schema.items() if "Int128" in str(kind)}
        )
    return pa.table(source)


def _batches(source: Any, what: str) -> Iterator[pa.Table]:
    with _converting(what):
        if library_of(source) == "polars":
            pieces = source.collect_batches(chunk_size=_STREAM_ROWS)
        elif library_of(source) == "pyarrow" and hasattr(source, "iter_batches"):
            pieces = source.iter_batches(_STREAM_ROWS)
        elif library_of(source) == "pyarrow" and hasattr(source, "get_fragments"):
            ahead = {"batch_readahead": 1, "fragment_readahead": 1, "use_threads": False}
            pieces = source.to_batches(batch_size=_STREAM_ROWS, **ahead)
        elif hasattr(source, "__arrow_c_stream__"):
            pieces = pa.RecordBatchReader.from_stream(source)
        else:
            pieces = source.to_batches()
        yield from (_distinctly_named(pa.table(piece)) for piece in pieces)


@contextmanager
def _converting(what: str) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # each library has errors of its own
        raise InputError(f"Cannot read {what} as a table ({error}).") from error


def _distinctly_named(table: pa.Table) -> pa.Table:
    names = distinct(table.column_names)
    return table if names == table.column_names else table.rename_columns(names)


def rows_at_a_time(columns: dict[str, Column], names: Sequence[str], options: Options) -> int:
    """So many that their values take a few megabytes."""
    values = sum(columns[name].values_a_row(dense=options.dense) for name in names)
    return max(1, _PART_BYTES // (8 * max(1, values)))


def in_slices(table: pa.Table, rows: int) -> Iterator[pa.Table]:
    """Up to so many rows at a time."""
    return (table.slice(start, rows) for start in range(0, len(table), rows))


def staged_rows(table: Table, conversion: Conversion, options: Options) -> staging.StagedRows:
    """Convert all batches once, into scratch files."""
    parts, lengths = staging.Parts(options), list[int]()
    log.info("Copying the rows of %s to %s.", table.description, parts.scratch.location)
    emit(StageStarted("staging"))
    first = 0
    for batch in table.batches(conversion.names, options):
        with parts.writing_rows(len(lengths)) as write:
            write(conversion(batch, first))
        lengths.append(len(batch))
        first += len(batch)
    pa.default_memory_pool().release_unused()
    return staging.StagedRows(parts, tuple(lengths), conversion.row_shape, conversion.dtype)


class HeldTable(Table):
    """An Arrow table in memory."""

    in_memory = numbered = True

    def __init__(self, table: pa.Table, description: str) -> None:
        self._table, self.description = _distinctly_named(table), description
        check_shape(table.shape, description)
        self.columns = describe_declared(self._table.schema, self._table[:SAMPLE_ROWS])

    def convert(self, conversion: Conversion, options: Options) -> Source:
        return converted(self.batches(conversion.names, options), conversion, len(self._table))

    def batches(self, names: Sequence[str], options: Options) -> Iterator[pa.Table]:
        return in_slices(
            self._table.select(list(names)), rows_at_a_time(self.columns, names, options)
        )


class StreamTable(Table):
    """A stream. It may not come twice, or not in one order, so all of it is stored at first use."""

    def __init__(self, batches: Iterator[pa.Table], description: str) -> None:
        self.description, first = description, list[pa.Table]()
        while sum(map(len, first)) < SAMPLE_ROWS and (batch := next(batches, None)) is not None:
            first += [batch] if len(batch) else []
        if not first:
            raise InputError(
                f"No rows came from {description}. If it is a stream that has been read before, "
                "call open_data on it once, and pass the result each time."
            )
        sample = pa.concat_tables(first)[:SAMPLE_ROWS]
        self.columns = describe_declared(sample.schema, sample)
        self._waiting: Iterator[pa.Table] | None = chain(first, batches)
        self._stored: staging.StagedColumns | None = None

    def _columns(self, options: Options) -> staging.StagedColumns:
        if self._stored is not None:
            return self._stored
        parts, names, lengths = staging.Parts(options), tuple(self.columns), list[int]()
        waiting, self._waiting = self._waiting, None
        if waiting is None:
            raise InputError(f"Reading {self.description} failed earlier. Open it anew.")
        log.info("Copying %s to %s.", self.description, parts.scratch.location)
        emit(StageStarted("staging"))
        for batch in _regrouped(waiting, rows_at_a_time(self.columns, names, options)):
            file = parts.file("columns", len(lengths))
            retrying(file.fs.pipe_file, file.path, bytes(staging.column_bytes(batch)))
            lengths.append(len(batch))
        pa.default_memory_pool().release_unused()
        self._stored = staging.StagedColumns(parts, tuple(lengths), names)
        return self._stored

    def convert(self, conversion: Conversion, options: Options) -> Source:
        return staging.ConvertedRows(self._columns(options), conversion)

    def batches(self, names: Sequence[str], options: Options) -> Iterator[pa.Table]:
        return self._columns(options).batches(names)


def _regrouped(batches: Iterator[pa.Table], rows: int) -> Iterator[pa.Table]:
    """Tables of about a part's size, however large or small the batches are."""
    held: list[pa.Table] = []
    n_rows = size = 0
    for batch in batches:
        fitting = max(1, len(batch) * _PART_BYTES // (batch.nbytes or 1))
        for piece in in_slices(batch, min(rows, fitting)):
            held.append(piece)
            n_rows, size = n_rows + len(piece), size + piece.nbytes
            if n_rows >= rows or size >= _PART_BYTES:
                yield pa.concat_tables(held)
                held, n_rows, size = [], 0, 0
    if held:
        yield pa.concat_tables(held)
