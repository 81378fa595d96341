"""Graph nodes that yield row ranges of a source."""

from bisect import bisect_left, bisect_right
from functools import cached_property
from itertools import accumulate
from typing import Any

import dask.array as da
import numpy as np
from dask.optimization import cull
from dask.task_spec import DataNode, List, Task, TaskRef

from dkmeans.engine.graphs import Graph, Runner, unique_name
from dkmeans.engine.source import RowReader, Source


def row_chunks(source: Source) -> tuple[int, ...] | None:
    """The row ranges that the source can only read whole, if any."""
    if isinstance(source, np.ndarray):
        return None
    return tuple(source.chunks[0]) if isinstance(source, da.Array) else source.row_chunks


def cut(source: Source, most_rows: int) -> list[range]:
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


class Pieces:
    """A source as seen from graphs. With a runner, in-memory rows are sent to it only once."""

    def __init__(self, source: Source, runner: Runner | None = None) -> None:
        self._source, self._runner = source, runner
        self._name = unique_name("source")
        self._placed: dict[range, Any] = {}

    def nodes(self, spans: list[range], graph: Graph) -> list[Any]:
        """One node for each span, to be a task's argument. Adds what they need to `graph`."""
        source = self._source
        if not spans:
            return []
        if isinstance(source, np.ndarray):
            return [self._place(source, span) for span in spans]
        if isinstance(source, da.Array):
            return self._from_chunks(source, spans, graph)
        reader = self.reader(graph)
        return [Task(None, _read, reader, span.start, span.stop) for span in spans]

    def reader(self, graph: Graph) -> TaskRef:
        """The source itself, which must be a `RowReader`."""
        graph[self._name] = DataNode(self._name, self._source)
        return TaskRef(self._name)

    def _place(self, source: np.ndarray, span: range) -> Any:
        if span not in self._placed:
            piece = source[span.start : span.stop]
            self._placed[span] = (
                self._runner.place(piece) if self._runner else DataNode(None, piece)
            )
        return self._placed[span]

    @cached_property
    def _chunk_graph(self) -> Graph:
        array: Any = self._source
        return dict(array.__dask_optimize__(array.__dask_graph__(), array.__dask_keys__()))

    def _from_chunks(self, array: da.Array, spans: list[range], graph: Graph) -> list[Any]:
        edges = [0, *accumulate(array.chunks[0])]
        across = [(j,) for j in range(array.numblocks[1])] if array.ndim == 2 else [()]
        nodes, needed = [], []
        for span in spans:
            first = min(bisect_right(edges, span.start), len(edges) - 1) - 1
            last = max(bisect_left(edges, span.stop), first + 1)
            keys = [[(array.name, i, *j) for j in across] for i in range(first, last)]
            needed += [key for row in keys for key in row]
            grid = List(*(List(*map(TaskRef, row)) for row in keys))
            nodes.append(Task(None, _assemble, grid, span.start - edges[first], len(span)))
        graph.update(cull(self._chunk_graph, needed)[0])
        return nodes


def _read(reader: RowReader, start: int, stop: int) -> np.ndarray:
    return reader.read(start, stop)


def _assemble(grid: list[list[np.ndarray]], skip: int, length: int) -> np.ndarray:
    grid = [[_unmasked(chunk) for chunk in row] for row in grid]
    strips = [row[0] if len(row) == 1 else np.concatenate(row, axis=1) for row in grid]
    whole = strips[0] if len(strips) == 1 else np.concatenate(strips)
    return whole[skip : skip + length]


def _unmasked(chunk: np.ndarray) -> np.ndarray:
    if np.ma.is_masked(chunk):
        return np.ma.filled(chunk.astype(np.result_type(chunk, np.float32)), np.nan)
    return np.asarray(chunk)
