"""Parquet files and partitioned folders."""

import logging
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate
from math import prod
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.parquet as pq
from dask.task_spec import Task
from dask.utils import format_bytes

from dkmeans.engine.budget import resolve_limit
from dkmeans.engine.runner import Threads, current_runner, unique_name
from dkmeans.engine.source import Source
from dkmeans.errors import InputError
from dkmeans.events import StageStarted, emit
from dkmeans.io.options import Options
from dkmeans.io.storage import Location, fingerprint, reading, retrying
from dkmeans.io.tables.columns import PARTITION_KEY, SAMPLE_ROWS, Column, describe_typed, quoted
from dkmeans.io.tables.conversion import Conversion
from dkmeans.io.tables.parts import ConvertedRows, Parts, StagedRows, threads_within
from dkmeans.io.tables.table import Table

log = logging.getLogger("dkmeans")

_BATCH_BYTES = 8 << 20
_BATCH_ROWS = 1 << 16  # of columns whose size is not known
_BUFFER_BYTES = 1 << 16  # for each column; without it, Arrow loads a row group's column whole
_PAGE_BYTES = 3 << 20  # a column's page as stored and unpacked, and its dictionary
_GROUP_SHARE = 16  # a row group is held some four times while it is read, by each of two threads
_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"


@dataclass(frozen=True)
class _File:
    location: Location
    keys: dict[str, str | None]  # from the names of its folders
    groups: tuple[int, ...]  # rows in each row group

    def batches(self, group: int, names: Sequence[str], rows: int) -> Iterator[pa.Table]:
        """Some columns of a row group, so many rows at a time."""
        with _opened(self.location) as file:
            if (file.num_row_groups, _length(file, group)) != (
                len(self.groups),
                self.groups[group],
            ):
                raise InputError(f"{self.location} has changed since it was opened. Run again.")
            own = set(file.schema_arrow.names)
            if lacking := [name for name in names if name not in own and name not in self.keys]:
                raise InputError(
                    f"{self.location} has no column {quoted(lacking[0])}, which the first file "
                    "has. Name only files of one table, or leave the column out with --columns."
                )
            stored = [name for name in names if name in own]
            for batch in file.iter_batches(rows, [group], stored, use_threads=False):
                columns = {name: batch[name] for name in stored}
                for name in (name for name in names if name not in own):
                    columns[name] = pa.repeat(pa.scalar(self.keys[name], pa.string()), len(batch))
                yield pa.table(columns).select(list(names))


def _length(file: pq.ParquetFile, group: int) -> int | None:
    return file.metadata.row_group(group).num_rows if group < file.num_row_groups else None


@contextmanager
def _opened(location: Location) -> Iterator[pq.ParquetFile]:
    with reading(location):
        if location.is_local:
            stream, buffer = pa.OSFile(location.url), _BUFFER_BYTES
        else:
            stream, buffer = location.fs.open(location.path, "rb", cache_type="none"), 1 << 20
        with stream:
            yield pq.ParquetFile(stream, buffer_size=buffer, pre_buffer=False)


@dataclass(frozen=True)
class _RowGroups:
    """All row groups, as the parts of a table."""

    groups: tuple[tuple[_File, int], ...]
    lengths: tuple[int, ...]

    def read_batch(self, part: int, names: Sequence[str]) -> pa.Table:
        file, group = self.groups[part]
        return retrying(lambda: pa.concat_tables(file.batches(group, names, self.lengths[part])))


class ParquetTable(Table):
    """Parquet files with the same columns. Partition keys are columns, but no features by default."""

    def __init__(
        self, files: Sequence[Location], description: str, roots: Sequence[Location]
    ) -> None:
        self.description, name = description, unique_name("footer")
        graph = {
            (name, i): Task((name, i), retrying, _inspect, f, roots) for i, f in enumerate(files)
        }
        self._files: list[_File] = Threads().run(graph, list(graph))[0]
        groups = tuple((f, i) for f in self._files for i, rows in enumerate(f.groups) if rows)
        if not groups:
            raise InputError(f"{description} has no rows of data. Check the export that made it.")
        self._groups = _RowGroups(groups, tuple(file.groups[i] for file, i in groups))
        self.columns = retrying(_describe, *groups[0])

    def convert(self, conversion: Conversion, options: Options) -> Source:
        row_bytes = prod(conversion.row_shape) * conversion.dtype.itemsize
        largest = max(self._groups.lengths) * row_bytes
        room = options.memory_limit or resolve_limit("auto")
        # Workers read for themselves, and need not share a scratch folder.
        if largest <= max(_BATCH_BYTES, room // _GROUP_SHARE) or not current_runner().local:
            return ConvertedRows(self._groups, conversion)
        parts = Parts(options)
        parts.scratch.check_space(sum(self._groups.lengths) * row_bytes)
        log.info(
            "%s has row groups of %s, so it is copied once to %s.",
            *(self.description, format_bytes(largest), parts.scratch.location),
        )
        return self._staged(conversion, parts, max(1, _BATCH_BYTES // row_bytes), room)

    def _staged(self, conversion: Conversion, parts: Parts, rows: int, room: int) -> Source:
        emit(StageStarted("staging"))
        lengths, name = self._groups.lengths, unique_name("stage")
        graph = {}
        for part, first in enumerate(accumulate([0, *lengths[:-1]])):
            step = partial(self._stage_group, conversion, parts, rows, part, first)
            graph[name, part] = Task((name, part), retrying, step)
        each = 4 * _BATCH_BYTES + len(conversion.names) * _PAGE_BYTES
        Threads(threads_within(room, each)).run(graph, list(graph), watch=list(graph))
        pa.default_memory_pool().release_unused()
        return StagedRows(parts, lengths, conversion.row_shape, conversion.dtype)

    def _stage_group(
        self, conversion: Conversion, parts: Parts, rows: int, part: int, first: int
    ) -> None:
        file, group = self._groups.groups[part]
        with parts.writing_rows(part) as write:
            for batch in file.batches(group, conversion.names, rows):
                write(conversion(batch, first))
                first += len(batch)

    def batches(self, names: Sequence[str], options: Options) -> Iterator[pa.Table]:  # noqa: ARG002
        width = sum(self.columns[name].width for name in names)
        rows = max(1, min(_BATCH_ROWS, _BATCH_BYTES // (8 * max(1, width))))
        for file, group in self._groups.groups:
            yield from file.batches(group, names, rows)

    def place(self, row: int) -> str:
        edges = [0, *accumulate(sum(file.groups) for file in self._files)]
        at = bisect_right(edges, row) - 1
        return f"{self._files[at].location}, row {row - edges[at]}"

    def fingerprint(self) -> str:
        return fingerprint((f.location for f in self._files), [f.keys for f in self._files])


def _inspect(location: Location, roots: Sequence[Location]) -> _File:
    with _opened(location) as file:
        groups = tuple(file.metadata.row_group(i).num_rows for i in range(file.num_row_groups))
    path = location.path
    inner = next((path.removeprefix(r.path) for r in roots if path.startswith(f"{r.path}/")), path)
    pairs = [folder.split("=", 1) for folder in inner.split("/")[:-1] if "=" in folder]
    keys = {unquote(k): None if v == _NULL_PARTITION else unquote(v) for k, v in pairs}
    return _File(location, keys, groups)


def _describe(file: _File, group: int) -> dict[str, Column]:
    with _opened(file.location) as opened:
        schema = opened.schema_arrow
    if len(set(schema.names)) < len(schema):
        raise InputError(f"{file.location} has two columns of one name. Rename one of them.")
    index = (schema.pandas_metadata or {}).get("index_columns", [])
    columns = {}
    for start in range(0, len(schema), 32):  # as each column in work holds a page
        names = schema.names[start : start + 32]
        sample = next(file.batches(group, names, SAMPLE_ROWS))
        columns.update({name: describe_typed(name, sample[name]) for name in names})
    for name in (name for name in columns if name in index):
        columns[name] = replace(columns[name], left_out="the index", doubt=None)
    keys = {key: Column(key, left_out=PARTITION_KEY) for key in file.keys if key not in columns}
    return columns | keys
