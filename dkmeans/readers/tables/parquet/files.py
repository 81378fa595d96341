"""One Parquet file of a table."""

import os
from base64 import b64decode
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import lru_cache
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from dask.task_spec import Task
from dask.tokenize import tokenize

from dkmeans.engine.graphs import unique_name
from dkmeans.engine.runner import Threads
from dkmeans.errors import InputError
from dkmeans.readers.tables.columns import is_list, is_number, quoted
from dkmeans.storage.failures import retrying
from dkmeans.storage.listing import partition_keys
from dkmeans.storage.locations import Location, reading
from dkmeans.storage.records import digest

_LOCAL_BUFFER = 1 << 16  # for each column; without it, Arrow loads a row group's column whole
_REMOTE_BUFFER = 1 << 20


@dataclass(frozen=True, eq=False)
class View:
    """What a table's log says of a file, beyond the file itself."""

    schema: pa.Schema | None = None  # the table's columns; one that the file lacks is null
    stored_names: dict[str, str] = field(default_factory=dict)  # where the file has others
    kept: np.ndarray | None = None  # a bit for each row, unless none is deleted
    index: tuple[str, int, int] | None = None  # a column of even steps: name, start and step

    @property
    def changes_values(self) -> bool:
        return bool(self.stored_names) or self.kept is not None

    def digest(self) -> str:
        return digest([self.stored_names, self.kept])

    def kept_of(self, start: int, stop: int) -> np.ndarray:
        """Which of these rows are not deleted."""
        assert self.kept is not None
        bits = np.unpackbits(self.kept[start // 8 : (stop + 7) // 8])
        return bits[start % 8 :][: stop - start].view(bool)


@dataclass(frozen=True)
class File:
    """What its footer says, and its rows."""

    location: Location
    keys: dict[str, str | None]  # the partition's values
    groups: tuple[int, ...]  # rows in each row group, without the deleted
    size: int
    types: str  # a digest of its columns' names and types
    numeric: tuple[str, ...]  # the columns that could be features
    opening: str  # new each time that the table is opened, so that no stale footer is used
    view: View = View()
    starts: tuple[int, ...] = ()  # of the row groups as stored, if rows are deleted

    def without(self, deleted: np.ndarray) -> "File":
        """Without these rows, by their numbers."""
        edges = (0, *accumulate(self.groups))
        kept = np.ones(edges[-1], bool)
        kept[deleted] = False
        groups = tuple(int(kept[start:stop].sum()) for start, stop in pairwise(edges))
        view = replace(self.view, kept=np.packbits(kept))
        return replace(self, groups=groups, view=view, starts=edges)

    def declared(self) -> pa.Schema:
        """The columns as their writer had them. Parquet itself forgets categories of numbers."""
        if self.view.schema is not None:
            return self.view.schema
        footer = _footer(self.location, self.opening)
        own = footer.schema.to_arrow_schema()
        if written := (footer.metadata or {}).get(b"ARROW:schema"):
            schema = pa.ipc.read_schema(pa.py_buffer(b64decode(written)))
            own = schema if schema.names == own.names else own
        return own.with_metadata(footer.metadata)

    def range_index(self) -> tuple[str, int, int] | None:
        """A named index that pandas has stored as its start and step alone."""
        for index in (self.declared().pandas_metadata or {}).get("index_columns", ()):
            if isinstance(index, dict) and index["name"] is not None:
                return str(index["name"]), index["start"], index["step"]
        return None

    def row_bytes(self, group: int, names: Sequence[str]) -> float:
        """What a row of these columns takes as stored, before compression."""
        found = _footer(self.location, self.opening).row_group(group)
        stored = tuple(f"{self.view.stored_names.get(name, name)}." for name in names)
        chunks = (found.column(i) for i in range(found.num_columns))
        sizes = (
            c.total_uncompressed_size for c in chunks if f"{c.path_in_schema}.".startswith(stored)
        )
        return sum(sizes) / max(1, found.num_rows)

    def batches(self, groups: Iterable[int], names: Sequence[str], rows: int) -> Iterator[pa.Table]:
        """Some columns of some row groups, up to so many rows at a time."""
        if self.view.kept is None:
            yield from self._stored(list(groups), names, rows)
            return
        for group in groups:
            start = self.starts[group]
            for batch in self._stored([group], names, rows):
                if (kept := self.view.kept_of(start, start := start + len(batch))).any():
                    yield batch.filter(pa.array(kept))

    def _stored(self, groups: list[int], names: Sequence[str], rows: int) -> Iterator[pa.Table]:
        with _stream(self.location) as stream:
            if stream.seek(0, os.SEEK_END) != self.size:
                raise InputError(f"{self.location} has changed since it was opened. Run again.")
            file = pq.ParquetFile(
                stream,
                metadata=_footer(self.location, self.opening),
                buffer_size=_LOCAL_BUFFER if self.location.is_local else _REMOTE_BUFFER,
                pre_buffer=False,
                coerce_int96_timestamp_unit="us",  # Spark's; nanoseconds overflow after 2262
            )
            present = set(file.schema_arrow.names)
            own = {n: s for n in names if (s := self.view.stored_names.get(n, n)) in present}
            lacking = [name for name in names if name not in own and name not in self.keys]
            if lacking and self.view.schema is None:
                raise InputError(
                    f"{self.location} has no column {quoted(lacking[0])}, which other files "
                    "have. Name only files of one table, or leave the column out with --columns."
                )
            for group in groups:  # Arrow cannot join nested categories across them
                first = sum(self.groups[:group]) if self.view.index else 0
                for batch in file.iter_batches(
                    rows, [group], list(own.values()), use_threads=False
                ):
                    span = range(first, first := first + len(batch))
                    columns = [batch[own[n]] if n in own else self._filled(n, span) for n in names]
                    yield pa.table(columns, names=list(names))

    def _filled(self, name: str, span: range) -> pa.Array:
        n_rows = len(span)
        if self.view.index and name == self.view.index[0]:
            return pa.array(
                self.view.index[1] + self.view.index[2] * np.arange(span.start, span.stop)
            )
        if name not in self.keys:
            return pa.nulls(n_rows)
        return pa.repeat(pa.scalar(self.keys[name], pa.string()), n_rows)


def inspect_all(locations: Sequence[Location]) -> list[File]:
    """Read the footers, side by side."""
    name = unique_name("footer")
    graph = {
        (name, i): Task((name, i), retrying, _inspect, location, name)
        for i, location in enumerate(locations)
    }
    shared: dict[str, tuple[str, ...]] = {}  # so that many files take the memory of one
    files = Threads().run(graph, list(graph))[0] if graph else []
    return [replace(f, numeric=shared.setdefault(f.types, f.numeric)) for f in files]


def _inspect(location: Location, opening: str) -> File:
    with _stream(location) as stream:
        footer, size = _footer(location, opening), stream.seek(0, os.SEEK_END)
    groups = tuple(footer.row_group(i).num_rows for i in range(footer.num_row_groups))
    schema = footer.schema.to_arrow_schema()
    types = tokenize(sorted((column.name, str(column.type)) for column in schema))
    numeric = tuple(c.name for c in schema if is_number(c.type) or is_list(c.type))
    return File(location, partition_keys(location), groups, size, types, numeric, opening)


@contextmanager
def _stream(location: Location) -> Iterator[Any]:
    with (
        reading(location),
        pa.OSFile(location.url)
        if location.is_local
        else location.open(cache_type="none") as stream,
    ):
        yield stream


@lru_cache(maxsize=8)
def _footer(location: Location, opening: str) -> pq.FileMetaData:  # noqa: ARG001
    """A footer grows with the row groups, so reading it for each would take quadratic time."""
    with _stream(location) as stream:
        return pq.read_metadata(stream)
