"""Parquet files and partitioned folders."""

import logging
import os
from bisect import bisect_right
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from itertools import accumulate
from math import prod
from typing import Any, TypeVar
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.parquet as pq
from dask.task_spec import Task
from dask.tokenize import tokenize
from dask.utils import format_bytes

from dkmeans.engine.budget import resolve_limit
from dkmeans.engine.graphs import unique_name
from dkmeans.engine.runner import Threads, current_runner
from dkmeans.engine.source import Source
from dkmeans.errors import InputError
from dkmeans.events import StageStarted, emit
from dkmeans.readers.options import Options
from dkmeans.readers.tables import staging
from dkmeans.readers.tables.columns import (
    PARTITION_KEY,
    SAMPLE_ROWS,
    Column,
    describe_typed,
    quoted,
)
from dkmeans.readers.tables.conversion import Conversion, Features
from dkmeans.readers.tables.table import Table
from dkmeans.storage.locations import Location, fingerprint, reading, retrying
from dkmeans.storage.sharing import check_seen

T = TypeVar("T")
log = logging.getLogger("dkmeans")

_BATCH_BYTES = 8 << 20
_BATCH_ROWS = 1 << 16  # of columns whose size is not known
_LOCAL_BUFFER = 1 << 16  # for each column; without it, Arrow loads a row group's column whole
_REMOTE_BUFFER = 1 << 20
_OPEN_COLUMNS = 32  # read at once from a large row group, as each holds a page
_PAGE_BYTES = 3 << 20  # a column's page as stored and unpacked, and its dictionary
_GROUP_SHARE = 16  # a row group is held some four times while it is read, by each of two threads
_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"


@dataclass(frozen=True)
class _File:
    location: Location
    keys: dict[str, str | None]  # from the names of its folders
    groups: tuple[int, ...]  # rows in each row group
    size: int
    types: str  # a digest of its columns' names and types
    opening: str  # new each time that the table is opened, so that no stale footer is used

    def batches(self, groups: Iterable[int], names: Sequence[str], rows: int) -> Iterator[pa.Table]:
        """Some columns of some row groups, so many rows at a time."""
        with _stream(self.location) as stream:
            if stream.seek(0, os.SEEK_END) != self.size:
                raise InputError(f"{self.location} has changed since it was opened. Run again.")
            file = pq.ParquetFile(
                stream,
                metadata=_footer(self.location, self.opening),
                buffer_size=_LOCAL_BUFFER if self.location.is_local else _REMOTE_BUFFER,
                pre_buffer=False,
            )
            own = set(file.schema_arrow.names)
            if lacking := [name for name in names if name not in own and name not in self.keys]:
                raise InputError(
                    f"{self.location} has no column {quoted(lacking[0])}, which the first file "
                    "has. Name only files of one table, or leave the column out with --columns."
                )
            stored = [name for name in names if name in own]
            for batch in file.iter_batches(rows, list(groups), stored, use_threads=False):
                columns = [batch[n] if n in own else self._key(n, len(batch)) for n in names]
                yield pa.table(columns, names=list(names))

    def _key(self, name: str, n_rows: int) -> pa.Array:
        return pa.repeat(pa.scalar(self.keys[name], pa.string()), n_rows)


@contextmanager
def _stream(location: Location) -> Iterator[Any]:
    fs, path = location.fs, location.path
    with (
        reading(location),
        pa.OSFile(path) if location.is_local else fs.open(path, cache_type="none") as stream,
    ):
        yield stream


@lru_cache(maxsize=8)
def _footer(location: Location, opening: str) -> pq.FileMetaData:  # noqa: ARG001
    """A footer grows with the row groups, so reading it for each would take quadratic time."""
    with _stream(location) as stream:
        return pq.read_metadata(stream)


@dataclass(frozen=True)
class _RowGroups:
    """All row groups, as the parts of a table."""

    groups: tuple[tuple[_File, int], ...]
    lengths: tuple[int, ...]

    def read_batch(self, part: int, names: Sequence[str]) -> pa.Table:
        file, group = self.groups[part]
        return retrying(lambda: pa.concat_tables(file.batches([group], names, self.lengths[part])))


class ParquetTable(Table):
    """Parquet files with the same columns, to which partition keys are added."""

    def __init__(
        self, files: Sequence[Location], description: str, roots: Sequence[Location]
    ) -> None:
        self.description, name = description, unique_name("footer")
        graph = {
            (name, i): Task((name, i), retrying, _inspect, file, roots, name)
            for i, file in enumerate(files)
        }
        self._files: list[_File] = Threads().run(graph, list(graph))[0]
        groups = tuple((f, i) for f in self._files for i, rows in enumerate(f.groups) if rows)
        if not groups:
            raise InputError(f"{description} has no rows of data. Check the export that made it.")
        self._groups = _RowGroups(groups, tuple(file.groups[i] for file, i in groups))
        self.columns = retrying(_describe, groups[0][0])
        if len({file.types for file, _ in groups}) > 1:  # a later file may need float64
            self.columns = {n: replace(column, single=False) for n, column in self.columns.items()}

    def convert(self, conversion: Conversion, options: Options) -> Source:
        row_bytes = prod(conversion.row_shape) * conversion.dtype.itemsize
        largest = max(self._groups.lengths) * row_bytes
        room, runner = options.memory_limit or resolve_limit("auto"), current_runner()
        # Staging is a last resort on a cluster, whose workers need not share a scratch folder.
        shares = [worker.memory // worker.threads for worker in runner.workers() if worker.memory]
        if largest <= max(_BATCH_BYTES, min(shares) // 4 if shares else room // _GROUP_SHARE):
            check_seen([file.location for file in self._files])
            return staging.ConvertedRows(self._groups, conversion)
        parts = staging.Parts(options)
        parts.scratch.check_space(sum(self._groups.lengths) * row_bytes)
        log.info(
            "%s has row groups of %s, so it is copied once to %s.",
            *(self.description, format_bytes(largest), parts.scratch.location),
        )
        emit(StageStarted("staging"))
        if not isinstance(conversion, Features) or len(conversion.columns) <= _OPEN_COLUMNS:
            return self._staged(conversion, parts, room)
        slabs = (replace(conversion, columns=some) for some in _slabs(conversion.columns))
        return staging.SideBySide(
            tuple(self._staged(slab, staging.Parts(options), room) for slab in slabs)
        )

    def _staged(
        self, conversion: Conversion, parts: staging.Parts, room: int
    ) -> staging.StagedRows:
        rows = max(1, _BATCH_BYTES // (prod(conversion.row_shape) * conversion.dtype.itemsize))
        lengths, name, graph = self._groups.lengths, unique_name("stage"), {}
        for part, first in enumerate(accumulate([0, *lengths[:-1]])):
            step = partial(self._stage_group, conversion, parts, rows, part, first)
            graph[name, part] = Task((name, part), retrying, step)
        each = 6 * _BATCH_BYTES + len(conversion.names) * _PAGE_BYTES
        Threads(staging.threads_within(room, each)).run(graph, list(graph), watch=list(graph))
        pa.default_memory_pool().release_unused()
        return staging.StagedRows(parts, lengths, conversion.row_shape, conversion.dtype)

    def _stage_group(
        self, conversion: Conversion, parts: staging.Parts, rows: int, part: int, first: int
    ) -> None:
        file, group = self._groups.groups[part]
        with parts.writing_rows(part) as write:
            for batch in file.batches([group], conversion.names, rows):
                write(conversion(batch, first))
                first += len(batch)

    def batches(self, names: Sequence[str], options: Options) -> Iterator[pa.Table]:  # noqa: ARG002
        width = sum(self.columns[name].width for name in names)
        rows = max(1, min(_BATCH_ROWS, _BATCH_BYTES // (8 * max(1, width))))
        for file, group in self._groups.groups:
            yield from file.batches([group], names, rows)

    def place(self, row: int) -> str:
        edges = [0, *accumulate(sum(file.groups) for file in self._files)]
        at = bisect_right(edges, row) - 1
        return f"{self._files[at].location}, row {row - edges[at]}"

    def fingerprint(self) -> str:
        return fingerprint((f.location for f in self._files), [f.keys for f in self._files])


def _slabs(items: Sequence[T]) -> Iterator[tuple[T, ...]]:
    return (tuple(items[i : i + _OPEN_COLUMNS]) for i in range(0, len(items), _OPEN_COLUMNS))


def _inspect(location: Location, roots: Sequence[Location], opening: str) -> _File:
    with _stream(location) as stream:
        footer, size = _footer(location, opening), stream.seek(0, os.SEEK_END)
    groups = tuple(footer.row_group(i).num_rows for i in range(footer.num_row_groups))
    types = sorted((field.name, str(field.type)) for field in footer.schema.to_arrow_schema())
    path = location.path
    inner = next((path.removeprefix(r.path) for r in roots if path.startswith(f"{r.path}/")), path)
    pairs = [folder.split("=", 1) for folder in inner.split("/")[:-1] if "=" in folder]
    keys = {unquote(k): None if v == _NULL_PARTITION else unquote(v) for k, v in pairs}
    return _File(location, keys, groups, size, tokenize(types), opening)


def _describe(file: _File) -> dict[str, Column]:
    with _stream(file.location) as stream:
        schema = pq.ParquetFile(stream).schema_arrow
    if len(set(schema.names)) < len(schema):
        raise InputError(f"{file.location} has two columns of one name. Rename one of them.")
    index = (schema.pandas_metadata or {}).get("index_columns", [])
    enough = bisect_right(list(accumulate(file.groups)), SAMPLE_ROWS - 1) + 1
    columns = {}
    for names in _slabs(schema.names):
        sample = next(file.batches(range(len(file.groups))[:enough], names, SAMPLE_ROWS))
        columns.update({name: describe_typed(name, sample[name]) for name in names})
    for name in (name for name in columns if name in index):
        columns[name] = replace(columns[name], left_out="the index", doubt=None)
    keys = {key: Column(key, left_out=PARTITION_KEY) for key in file.keys if key not in columns}
    return columns | keys
