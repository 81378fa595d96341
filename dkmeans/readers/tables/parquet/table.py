"""Parquet files as one table."""

import logging
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate
from math import prod
from typing import TypeVar

import pyarrow as pa
from dask.task_spec import Task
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
    in_some_files,
)
from dkmeans.readers.tables.conversion import Conversion, Features
from dkmeans.readers.tables.declared import describe_declared
from dkmeans.readers.tables.parquet.files import File
from dkmeans.readers.tables.table import Table
from dkmeans.storage.failures import retrying
from dkmeans.storage.fingerprints import fingerprint
from dkmeans.storage.listing import partition_keys
from dkmeans.storage.locations import Location
from dkmeans.storage.sharing import check_seen

T = TypeVar("T")
log = logging.getLogger("dkmeans")

_BATCH_BYTES = 8 << 20
_BATCH_ROWS = 1 << 16  # of columns whose size is not known
_OPEN_COLUMNS = 32  # read at once from a large row group, as each holds a page
_PAGE_BYTES = 3 << 20  # a column's page as stored and unpacked, and its dictionary
_GROUP_SHARE = 16  # a row group is held some four times while it is read, by each of two threads


@dataclass(frozen=True)
class _RowGroups:
    """All row groups, as the parts of a table."""

    groups: tuple[tuple[File, int], ...]
    lengths: tuple[int, ...]

    def read_batch(self, part: int, names: Sequence[str]) -> pa.Table:
        file, group = self.groups[part]
        return retrying(lambda: pa.concat_tables(file.batches([group], names, self.lengths[part])))


class ParquetTable(Table):
    """Parquet files with the same columns, to which partition keys are added."""

    def __init__(self, files: Sequence[File], description: str, roots: Sequence[Location]) -> None:
        self.description, self._files, self._roots = description, files, roots
        self.files = tuple(file.location for file in files)
        groups = tuple((f, i) for f in files for i, rows in enumerate(f.groups) if rows)
        if not groups:
            raise InputError(f"{description} has no rows of data. Check the export that made it.")
        self._groups = _RowGroups(groups, tuple(file.groups[i] for file, i in groups))
        self.columns = retrying(_describe, groups[0][0])
        if not self.is_uniform:  # a later file may need float64
            self.columns = {n: replace(column, single=False) for n, column in self.columns.items()}
            for file, _ in groups:
                for name in set(file.numeric) - self.columns.keys():
                    self.columns[name] = in_some_files(name, str(file.location))

    @property
    def row_groups(self) -> tuple[tuple[File, int], ...]:
        """Those that hold rows, in order."""
        return self._groups.groups

    @property
    def is_uniform(self) -> bool:
        """Whether all files store the same columns, of the same types."""
        return len({file.types for file, _ in self.row_groups}) == 1

    def with_every_column(self) -> "ParquetTable":
        """For `batches`: also pandas' index, and columns that are null where a file lacks them."""
        columns, other = dict(self.columns), copy(self)
        for file in {file.types: file for file in self._files}.values():
            columns |= {n: Column(n) for n in retrying(file.declared).names if n not in columns}
        for file in self._files:
            columns |= {n: Column(n, left_out=PARTITION_KEY) for n in file.keys if n not in columns}
        indexes = {id(file): retrying(file.range_index) for file in self._files}
        columns |= {i[0]: Column(i[0]) for i in indexes.values() if i and i[0] not in columns}
        schema = pa.schema([(name, pa.null()) for name in columns])
        files = {
            id(f): replace(f, view=replace(f.view, schema=schema, index=indexes[id(f)]))
            for f in self._files
        }
        groups = tuple((files[id(file)], group) for file, group in self.row_groups)
        other.columns, other._groups = columns, replace(self._groups, groups=groups)
        return other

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

    def batches(self, names: Sequence[str], options: Options) -> Iterator[pa.Table]:
        width = sum(self.columns[name].values_a_row(dense=options.dense) for name in names)
        for file, group in self._groups.groups:
            row_bytes = int(max(8, 8 * width, retrying(file.row_bytes, group, names)))
            yield from file.batches(
                [group], names, max(1, min(_BATCH_ROWS, _BATCH_BYTES // row_bytes))
            )

    def place(self, row: int) -> str:
        edges = [0, *accumulate(sum(file.groups) for file in self._files)]
        at = bisect_right(edges, row) - 1
        return f"{self._files[at].location}, row {row - edges[at]}"

    def fingerprint(self) -> str | None:
        keys = [partition_keys(file, self._roots) for file in self.files]
        views = [file.view.digest() for file in self._files if file.view.changes_values]
        return fingerprint(self.files, keys, *views)


def _slabs(items: Sequence[T]) -> Iterator[tuple[T, ...]]:
    return (tuple(items[i : i + _OPEN_COLUMNS]) for i in range(0, len(items), _OPEN_COLUMNS))


def _describe(file: File) -> dict[str, Column]:
    schema = file.declared()
    if len(set(schema.names)) < len(schema):
        raise InputError(f"{file.location} has two columns of one name. Rename one of them.")
    first = next(i for i, rows in enumerate(file.groups) if rows)
    enough = bisect_right(list(accumulate(file.groups)), SAMPLE_ROWS - 1) + 1
    groups, columns = range(len(file.groups))[first:enough], dict[str, Column]()
    for names in _slabs(schema.names):
        sample, n_rows = [], 0
        for batch in file.batches(groups, names, SAMPLE_ROWS):
            sample.append(batch[: SAMPLE_ROWS - n_rows])
            if (n_rows := n_rows + len(batch)) >= SAMPLE_ROWS:
                break
        columns |= describe_declared(schema, pa.concat_tables(sample))
    keys = {key: Column(key, left_out=PARTITION_KEY) for key in file.keys if key not in columns}
    return columns | keys
