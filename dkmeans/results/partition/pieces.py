"""The input with all of its columns, in pieces that tasks can read, and what its rows weigh."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from dask.task_spec import DataNode, Task

from dkmeans.engine.graphs import Graph
from dkmeans.engine.pieces import Pieces, cut
from dkmeans.errors import InputError
from dkmeans.kernels.shared.hashing import chosen, uniform
from dkmeans.readers import detection
from dkmeans.readers.dataset.base import Dataset
from dkmeans.readers.dataset.table import TableDataset
from dkmeans.readers.tables.columns import folded, is_list, is_text, quoted, unwrapped
from dkmeans.readers.tables.parquet.files import File
from dkmeans.readers.tables.parquet.table import ParquetTable
from dkmeans.readers.tables.spelling import Spelling
from dkmeans.readers.tables.table import Table
from dkmeans.results.column_types import ColumnTypes, naming, plain_type
from dkmeans.results.table_labels import changed
from dkmeans.storage.atomic import read_whole, write_whole
from dkmeans.storage.failures import retrying
from dkmeans.storage.locations import Location
from dkmeans.storage.scratch import Scratch

_BESIDE_A_ROW = 48  # bytes: its keys, and its place in an order
_SEED = 1  # of the marks


@dataclass(frozen=True)
class Whole:
    """Each node of `graph` gives the table of a span, and all tables have one schema."""

    spans: list[range]
    nodes: list[Any]
    graph: Graph
    marks: np.ndarray  # random rows, one for about every `step` bytes
    scratch: Scratch | None = None  # it lasts as long as this does


def check_columns(data: Dataset) -> None:
    """Refuse files of one table whose columns differ. Only Parquet's are filled with nulls."""
    if not isinstance(data, TableDataset) or isinstance(data.table, ParquetTable):
        return
    ours = set(map(folded, data.table.stored))
    for file in data.files[1:] if data.table.named else ():
        theirs = detection.read(file.origin, data.options).values
        if odd := theirs.named and ours ^ set(map(folded, theirs.stored)):
            raise InputError(
                f"{data.files[0]} and {file} differ in the column {quoted(min(odd))}, and every "
                "column is to be written. Give the files the same columns, or use Parquet."
            )


def whole_of(data: Dataset, piece_bytes: int, step: int) -> Whole:
    """A table is read once for this, without the features if their types are known."""
    if isinstance(data, TableDataset):
        return _of_table(data, piece_bytes, step)
    d, graph = int(data.rows.shape[1]), Graph()
    row_bytes = d * max(4, data.rows.dtype.itemsize) + _BESIDE_A_ROW
    spans = cut(data.rows, max(1, piece_bytes // row_bytes))
    nodes = zip(spans, Pieces(data.rows).nodes(spans, graph), strict=True)
    marks = np.concatenate([chosen(_SEED, span, row_bytes / step) for span in spans])
    return Whole(spans, [Task(None, _numbered, span, node) for span, node in nodes], graph, marks)


def _numbered(span: range, rows: np.ndarray) -> pa.Table:
    """Parquet has no big-endian numbers and no long doubles, and Spark no float16."""
    floats = np.float32 if rows.itemsize <= 4 else np.float64
    kind = floats if rows.dtype.kind == "f" else rows.dtype.newbyteorder("=")
    values = pa.FixedSizeListArray.from_arrays(
        np.ascontiguousarray(rows, kind).ravel(), rows.shape[1]
    )
    return pa.table({"row": np.arange(span.start, span.stop), "values": values})


@dataclass(frozen=True)
class _Typing:
    """From batches as they are read to one schema."""

    types: dict[str, pa.DataType]
    numbers: frozenset[str]  # columns of text that were read as features
    spelling: Spelling

    def __call__(self, read: Callable[[], list[pa.Table]]) -> pa.Table:
        return pa.concat_tables(
            pa.table({name: self._column(name, unwrapped(batch[name])) for name in self.types})
            for batch in retrying(read)
        )

    def _column(self, name: str, values: pa.Array) -> pa.Array:
        if name in self.numbers:
            return pa.array(self.spelling.read(values)[0], from_pandas=True)
        with naming(name):
            return values.cast(self.types[name])


def _of_table(data: TableDataset, piece_bytes: int, step: int) -> Whole:
    table, features = data.table, data.account()[0] or []
    table = table.with_every_column() if isinstance(table, ParquetTable) else table
    names, marks, edges = list(table.columns), [], [(0, 0)]
    known = features if isinstance(table, ParquetTable) and table.is_uniform else []
    first = next(table.batches(known, data.options)) if known else pa.table({})
    fixed = _BESIDE_A_ROW + first.nbytes // max(1, len(first))
    survey = ColumnTypes(table, others := [name for name in names if name not in known])
    numbers = {name for name in features if table.is_text}
    for n_rows, batch in _batches(table, data, others):
        survey.see(batch)
        numbers -= {name for name in numbers if table.spelling.read(batch[name])[1].any()}
        sizes: Any = sum(map(_sizes, batch.columns), np.full(n_rows, fixed))
        done, total = edges[-1]
        ids = np.arange(done, done + n_rows)
        marks.append(ids[uniform(_SEED, ids) * step < sizes])
        edges.append((done + n_rows, total + int(sizes.sum())))
    if edges[-1][0] != data.rows.shape[0]:
        raise changed(data)
    found = survey.found() | {name: unwrapped(first[name]).type for name in known}
    numbers -= {name for name in numbers if found[name] == pa.int64()}
    typing = _Typing(
        {name: plain_type(found[name]) for name in names}, frozenset(numbers), table.spelling
    )
    for name, kind in typing.types.items():
        with naming(name):  # Parquet lacks some of Arrow's types
            pq.ParquetWriter(pa.BufferOutputStream(), pa.schema([(name, kind)])).close()
    scratch, pieces = None, _row_groups(table, np.array(edges), piece_bytes)
    if pieces is None:
        scratch = Scratch(data.options.scratch, data.options.storage_options)
        scratch.check_shared()
        pieces = list(_staged(table.batches(names, data.options), scratch.location, piece_bytes))
    nodes = [Task(None, typing, DataNode(None, read)) for _, read in pieces]
    return Whole([span for span, _ in pieces], nodes, {}, np.concatenate(marks), scratch)


def _batches(table: Table, data: Dataset, names: list[str]) -> Iterator[tuple[int, pa.Table]]:
    if names:
        return ((len(batch), batch) for batch in table.batches(names, data.options))
    return ((len(span), pa.table({})) for span in cut(data.rows, 1 << 16))


def _plain(column: pa.ChunkedArray) -> pa.Array:
    """Older Arrows cannot measure views."""
    values = unwrapped(column)
    return values.cast(plain_type(values.type))


def _sizes(column: pa.ChunkedArray) -> np.ndarray | float:
    """About the bytes of each value."""
    values = _plain(column)
    with suppress(pa.ArrowNotImplementedError):
        if is_text(values.type) or is_list(values.type) or "binary" in str(values.type):
            measure = pc.list_value_length if is_list(values.type) else pc.binary_length
            lengths = measure(values).fill_null(0).to_numpy() + 1
            return lengths * (values.nbytes / max(1, lengths.sum()))
    return values.nbytes / max(1, len(values))


Piece = tuple[range, Callable[[], list[pa.Table]]]


def _row_groups(table: Table, edges: np.ndarray, most: int) -> list[Piece] | None:
    """Runs of row groups; None if there are none, or one is too large. `edges`: rows and bytes."""
    if not isinstance(table, ParquetTable):
        return None
    groups, names = table.row_groups, list(table.columns)
    starts = np.cumsum([0, *(file.groups[group] for file, group in groups)])
    before = np.interp(starts, edges[:, 0], edges[:, 1])
    if np.diff(before).max() > most:
        return None
    pieces, first = list[Piece](), 0
    while first < len(groups):
        last = max(first + 1, int(np.searchsorted(before, before[first] + most, "right")) - 1)
        pieces.append(
            (range(starts[first], starts[last]), partial(_read, groups[first:last], names))
        )
        first = last
    return pieces


def _read(groups: tuple[tuple[File, int], ...], names: list[str]) -> list[pa.Table]:
    return [b for file, i in groups for b in file.batches([i], names, min(file.groups[i], 1 << 13))]


def _staged(batches: Iterator[pa.Table], folder: Location, most: int) -> Iterator[Piece]:
    """Copy what can only be read in order."""
    files, size, start, stop = list[Location](), 0, 0, 0
    for number, batch in enumerate(batches):
        batch = pa.table(list(map(_plain, batch.columns)), batch.column_names)
        rows = max(1, len(batch) * most // max(1, 2 * batch.nbytes + _BESIDE_A_ROW * len(batch)))
        for first in range(0, len(batch), rows):
            content = packed(part := batch.slice(first, rows))
            cost = len(content) + _BESIDE_A_ROW * len(part)
            if files and size + cost > most:
                yield range(start, stop), partial(_load, files)
                files, size, start = [], 0, stop
            files.append(folder / f"{number}-{first}.arrows")
            write_whole(files[-1], content, durable=False)
            size, stop = size + cost, stop + len(part)
    yield range(start, stop), partial(_load, files)


def _load(files: list[Location]) -> list[pa.Table]:
    return [unpacked(read_whole(file)) for file in files]


def packed(table: pa.Table) -> bytes:
    """In Arrow's stream format."""
    with pa.ipc.new_stream(sink := pa.BufferOutputStream(), table.schema) as writer:
        writer.write_table(table)
    return sink.getvalue().to_pybytes()


def unpacked(content: bytes) -> pa.Table:
    """Without a copy."""
    return pa.ipc.open_stream(content).read_all()
