"""Graph nodes that yield row ranges of a source."""

from bisect import bisect_left, bisect_right
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import accumulate, pairwise
from math import ceil
from typing import Any

import dask.array as da
import numpy as np
from dask.task_spec import DataNode, Task, TaskRef
from scipy.sparse import hstack

from dkmeans.engine.chunks import Chunks, as_declared, culled, sparse_chunk
from dkmeans.engine.graphs import Graph, Runner, unique_name
from dkmeans.engine.preparation import working_dtype
from dkmeans.engine.source import IN_MEMORY, AnySource, RowReader, SparseSource
from dkmeans.kernels.sparse.rows import Rows, SparseRows, starts_of

_MOST_EDGES = 1 << 14
_ASSUMED_VALUES = 1 << 21  # of a chunk that has not been counted: about a block


def row_chunks(source: AnySource) -> tuple[int, ...] | None:
    """The row ranges that the source can only read whole, if any."""
    if isinstance(source, IN_MEMORY):
        return None
    return tuple(source.chunks[0]) if isinstance(source, da.Array) else source.row_chunks


def cut(source: AnySource, most_rows: int) -> list[range]:
    """Spans of about `most_rows` rows that cover the source and split none of its chunks."""
    n_rows, chunks = int(source.shape[0]), row_chunks(source)
    if chunks is None:
        count = max(1, -(-n_rows // most_rows))
        return [range(n_rows * i // count, n_rows * (i + 1) // count) for i in range(count)]
    spans, start, stop = [], 0, 0
    for length in chunks:
        if length and stop > start and stop + length - start > most_rows:
            spans.append(range(start, stop))
            start = stop
        stop += length
    return [*spans, range(start, stop)]


class Filling:
    """Where a sparse source has its values. Lengths count average rows, as memory does."""

    def __init__(self, source: SparseRows | SparseSource, *, may_read: bool) -> None:
        n_rows = source.shape[0]
        self.is_guess = not (isinstance(source, SparseRows) or source.is_counted or may_read)
        if isinstance(source, SparseRows):
            self._edges = np.append(np.arange(0, n_rows, 1 + n_rows // _MOST_EDGES), n_rows)
            before = source.starts[self._edges]
        else:
            lengths = np.array(source.row_chunks)
            guess = np.minimum(lengths * source.shape[1], _ASSUMED_VALUES)
            counts = guess if self.is_guess else np.array(source.stored)
            self._edges, before = starts_of(lengths), starts_of(counts)
        self.stored = max(1, -(-int(before[-1]) // n_rows))
        self._sizes = (before + 2 * self._edges) / (self.stored + 2)

    def length(self, span: range) -> int:
        """Of a span that `cut` gave."""
        first, last = np.searchsorted(self._edges, (span.start, span.stop))
        return ceil(self._sizes[last] - self._sizes[first])

    def cut(self, most_rows: int) -> list[range]:
        """Spans of about equal length."""
        count = ceil(self._sizes[-1] / most_rows)
        places = np.searchsorted(self._sizes, np.arange(count) * (self._sizes[-1] / count))
        edges = np.unique(self._edges[[*places, -1]]).tolist()
        return [range(*pair) for pair in pairwise(edges)]


class Pieces:
    """A source as seen from graphs. With a runner, in-memory rows are sent to it only once."""

    def __init__(self, source: AnySource, runner: Runner | None = None) -> None:
        self._assemble: Any = _assemble
        if isinstance(source, SparseSource) and source.array is not None:
            self._assemble, source = partial(_assemble_sparse, source.finish), source.array
        self._source, self._runner = source, runner
        self._name = unique_name("source")
        self._placed: dict[range, Any] = {}

    def nodes(self, spans: list[range], graph: Graph) -> list[Any]:
        """One node for each span, to be a task's argument. Adds what they need to `graph`."""
        source = self._source
        if not spans:
            return []
        if isinstance(source, IN_MEMORY):
            return [self._place(source, span) for span in spans]
        if isinstance(source, da.Array) and (chunks := self.chunks):
            nodes = [self._from_chunks(source, chunks, span) for span in spans]
            graph.update(culled(chunks.graph, (key for node in nodes for key in node.dependencies)))
            return nodes
        reader = self.reader(graph)
        return [Task(None, _read, reader, span.start, span.stop) for span in spans]

    def forget_places(self) -> None:
        """Send in-memory rows anew when they are next needed."""
        self._placed = {}

    def unplaced(self) -> "Pieces":
        """The same for a graph that outlives the runner."""
        return self if self.chunks else Pieces(self._source)

    def reader(self, graph: Graph) -> TaskRef:
        """The source itself, which must be a `RowReader`."""
        graph[self._name] = DataNode(self._name, self._source)
        return TaskRef(self._name)

    def _place(self, source: Rows, span: range) -> Any:
        if span not in self._placed:
            piece = source[span.start : span.stop]
            self._placed[span] = (
                self._runner.place(piece) if self._runner else DataNode(None, piece)
            )
        return self._placed[span]

    @property
    def is_light(self) -> bool:
        """Whether one task can read any number of spans in turn, holding one at a time."""
        return self.chunks.stand_alone if self.chunks else not isinstance(self._source, IN_MEMORY)

    @cached_property
    def chunks(self) -> Chunks | None:
        """Of a Dask array."""
        return Chunks(self._source) if isinstance(self._source, da.Array) else None

    @cached_property
    def _edges(self) -> list[int]:
        return [0, *accumulate(row_chunks(self._source) or ())]

    def _from_chunks(self, array: da.Array, chunks: Chunks, span: range) -> Task:
        edges, widths = self._edges, array.chunks[1] if array.ndim == 2 else ()
        first = min(bisect_right(edges, span.start), len(edges) - 1) - 1
        last = max(bisect_left(edges, span.stop), first + 1)
        across, nodes = list(np.ndindex(array.numblocks[1:])), []
        for i in range(first, last):
            whole = span.start <= edges[i] and edges[i + 1] <= span.stop  # else others need it too
            nodes += [(chunks.inlined if whole else TaskRef)((array.name, i, *j)) for j in across]
        skip = span.start - edges[first]
        layout = _Layout(first, array.chunks[0][first:last], widths, array.dtype, skip, len(span))
        return Task(None, self._assemble, layout, *nodes)


@dataclass(frozen=True)
class _Layout:
    """Consecutive rows of chunks as their array declares them, and the part that is wanted."""

    first: int
    lengths: tuple[int, ...]
    widths: tuple[int, ...]  # none for a vector
    dtype: np.dtype
    skip: int
    n_rows: int


def _read(reader: RowReader, start: int, stop: int) -> np.ndarray:
    return reader.read(start, stop)


def _assemble(layout: _Layout, *chunks: Any) -> np.ndarray:
    left, strips = iter(chunks), []
    for i, length in enumerate(layout.lengths, layout.first):
        places: Any = [((i, j), (length, width)) for j, width in enumerate(layout.widths)]
        row = [
            _unmasked(as_declared(next(left), index, shape, layout.dtype))
            for index, shape in places or [((i,), (length,))]
        ]
        strips.append(row[0] if len(row) == 1 else np.concatenate(row, axis=1))
    whole = strips[0] if len(strips) == 1 else np.concatenate(strips)
    return whole[layout.skip : layout.skip + layout.n_rows]


def _assemble_sparse(finish: Any, layout: _Layout, *chunks: Any) -> SparseRows:
    left, strips = iter(chunks), list[Rows]()
    for i, length in enumerate(layout.lengths, layout.first):
        row = [sparse_chunk(next(left), (i, j), (length, w)) for j, w in enumerate(layout.widths)]
        joined = hstack([part.matrix for part in row], "csr") if row[1:] else None
        strips.append(row[0] if joined is None else SparseRows.of_tidy(joined))
    whole: Rows = np.concatenate(strips)
    # One type for all blocks, if the chunks are true to the declared one.
    whole = whole.astype(np.result_type(whole.dtype, working_dtype(layout.dtype)))
    whole = whole[layout.skip : layout.skip + layout.n_rows]
    return finish(whole) if finish else whole


def _unmasked(chunk: np.ndarray) -> np.ndarray:
    if np.ma.is_masked(chunk):
        return np.ma.filled(chunk.astype(np.result_type(chunk, np.float32)), np.nan)
    return np.asarray(chunk)
