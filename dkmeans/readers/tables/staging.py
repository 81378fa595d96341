"""Converted rows and side columns in scratch storage, one file a batch."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from math import prod
from typing import Protocol

import numpy as np
import pyarrow as pa

from dkmeans.engine.budget import resolve_limit
from dkmeans.engine.runner import Threads
from dkmeans.readers.arrays.binary import fetching
from dkmeans.readers.arrays.grids import overlaps
from dkmeans.readers.options import Options
from dkmeans.readers.tables.conversion import Conversion
from dkmeans.storage.failures import retrying
from dkmeans.storage.locations import Location, reading
from dkmeans.storage.scratch import Scratch


def threads_within(memory_limit: int | None, thread_bytes: int) -> int:
    """How many of this process's threads can work at once."""
    return max(1, min(Threads().count, (memory_limit or resolve_limit("auto")) // thread_bytes))


def bare_bytes(rows: np.ndarray) -> memoryview:
    """How rows are stored."""
    return np.ascontiguousarray(rows).reshape(-1).view(np.uint8).data


def column_bytes(batch: pa.Table) -> memoryview:
    """How Arrow columns are stored."""
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, batch.schema) as writer:
        writer.write_table(batch)
    return memoryview(sink.getvalue())


class Parts:
    """A scratch folder that the workers can see."""

    def __init__(self, options: Options, lasting: str = "") -> None:
        parent = options.kept_in if lasting else options.scratch
        self.scratch = Scratch(parent, options.storage_options, lasting)
        self.scratch.check_shared()

    def file(self, kind: str, part: int) -> Location:
        """Where a part is kept."""
        return self.scratch.location / f"{kind}.{part}"

    @contextmanager
    def writing_rows(self, part: int) -> Iterator[Callable[[np.ndarray], None]]:
        """A function that appends an array's bare bytes to a part."""
        location = self.file("rows", part)
        with location.fs.open(location.path, "wb") as file:
            yield lambda rows: file.write(bare_bytes(rows))

    def read_columns(self, part: int) -> pa.Table:
        """A part that holds `column_bytes`."""
        with reading(file := self.file("columns", part)):
            return pa.ipc.open_stream(retrying(file.fs.cat_file, file.path)).read_all()


@dataclass(frozen=True, eq=False)
class StagedRows:
    """A RowReader over arrays that `Parts.writing_rows` stored."""

    parts: Parts
    lengths: tuple[int, ...]
    row_shape: tuple[int, ...]
    dtype: np.dtype

    @cached_property
    def _edges(self) -> list[int]:
        return [0, *accumulate(self.lengths)]

    @property
    def shape(self) -> tuple[int, ...]:
        return (self._edges[-1], *self.row_shape)

    @property
    def row_chunks(self) -> None:
        return None

    def read(self, start: int, stop: int) -> np.ndarray:
        out = np.empty((stop - start, *self.row_shape), self.dtype)
        row_bytes = prod(self.row_shape) * self.dtype.itemsize
        for part, first, last in overlaps(self._edges, start, stop):
            into = out[first - start : last - start].reshape(-1).view(np.uint8)
            with reading(file := self.parts.file("rows", part)):
                retrying(_fetch, file, (first - self._edges[part]) * row_bytes, into)
        return out


def _fetch(location: Location, position: int, into: np.ndarray) -> None:
    with fetching(location) as fetch:
        fetch(position, into)


@dataclass(frozen=True)
class SideBySide:
    """A RowReader over staged groups of features."""

    slabs: tuple[StagedRows, ...]
    row_chunks = None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.slabs[0].shape[0], sum(slab.shape[1] for slab in self.slabs)

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(*(slab.dtype for slab in self.slabs))

    def read(self, start: int, stop: int) -> np.ndarray:
        return np.hstack([slab.read(start, stop) for slab in self.slabs])


class Batched(Protocol):
    """Columns that are stored in parts of known lengths."""

    @property
    def lengths(self) -> tuple[int, ...]:
        """The rows of each part."""

    def read_batch(self, part: int, names: Sequence[str]) -> pa.Table:
        """Some columns of one part."""


@dataclass(frozen=True, eq=False)
class StagedColumns:
    """Columns that are stored as `column_bytes`."""

    parts: Parts
    lengths: tuple[int, ...]
    names: tuple[str, ...]

    def batches(self, names: Sequence[str]) -> Iterator[pa.Table]:
        """Some of the columns, part after part."""
        for part in range(len(self.lengths)):
            yield self.read_batch(part, names)

    def read_batch(self, part: int, names: Sequence[str]) -> pa.Table:
        """Some columns of one part."""
        return self.parts.read_columns(part).select(list(names))


@dataclass(frozen=True, eq=False)
class ConvertedRows:
    """A RowReader that converts columns on every read."""

    source: Batched
    conversion: Conversion

    @cached_property
    def _edges(self) -> list[int]:
        return [0, *accumulate(self.source.lengths)]

    @property
    def shape(self) -> tuple[int, ...]:
        return (self._edges[-1], *self.conversion.row_shape)

    @property
    def dtype(self) -> np.dtype:
        return self.conversion.dtype

    @property
    def row_chunks(self) -> tuple[int, ...]:
        return self.source.lengths

    def read(self, start: int, stop: int) -> np.ndarray:
        out = np.empty((stop - start, *self.conversion.row_shape), self.dtype)
        for part, first, last in overlaps(self._edges, start, stop):
            batch = self.source.read_batch(part, self.conversion.names)
            rows = self.conversion(batch.slice(first - self._edges[part], last - first), first)
            if len(rows) == len(out):
                return rows
            out[first - start : last - start] = rows
        return out
