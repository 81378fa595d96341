"""Variables on named dimensions, seen as rows and features, a range of rows at a time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, product
from math import prod
from operator import getitem
from typing import Any

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, Task, TaskRef

from dkmeans.engine.chunks import checked
from dkmeans.engine.graphs import Graph, unique_name
from dkmeans.engine.source import Source
from dkmeans.readers.arrays.grids import Box, boxes_of, extents, leading_tile, whole

_DASK_CHUNK_BYTES = 16 << 20
_SMALL_BAND_BYTES = 1 << 15  # storage that reads so little at a time suits any range of rows


@dataclass(frozen=True, eq=False)
class Layer:
    """One variable. It is repeated along any sample dimension that it lacks."""

    values: Any  # a Grid or a Dask array
    samples: tuple[int | None, ...]  # its axis for each sample dimension
    features: tuple[int, ...] = ()  # its feature axes, the slowest first

    @property
    def order(self) -> tuple[int, ...]:
        """Its axes, with those of samples first."""
        return (*(axis for axis in self.samples if axis is not None), *self.features)

    @property
    def feature_shape(self) -> tuple[int, ...]:
        return tuple(self.values.shape[axis] for axis in self.features)

    @property
    def width(self) -> int:
        """How many features it gives."""
        return prod(self.feature_shape)

    @property
    def chunks(self) -> tuple[int, ...]:
        """The extents of its largest chunk."""
        lazy = isinstance(self.values, da.Array)
        return self.values.chunksize if lazy else self.values.chunks

    def read(self, box: Box) -> np.ndarray:
        """The values at a box of samples, with shape (*box, *features)."""
        own = list(whole(self.values.shape))
        for axis, part in zip(self.samples, box, strict=True):
            if axis is not None:
                own[axis] = part
        values = self.values[tuple(own)].transpose(self.order)
        if None not in self.samples:
            return values
        values = values[tuple(None if axis is None else slice(None) for axis in self.samples)]
        return np.broadcast_to(values, (*extents(box), *self.feature_shape))


@dataclass(frozen=True, eq=False)
class Flattened:
    """A row for each position on the sample dimensions, in C order; a RowReader for grids."""

    sample_shape: tuple[int, ...]
    layers: tuple[Layer, ...]
    picks: np.ndarray | None = None  # the features to keep, in the order wanted
    vector: bool = False  # whether the one feature goes without an axis

    @property
    def width(self) -> int:
        """The number of features before any are picked."""
        return sum(layer.width for layer in self.layers)

    @property
    def shape(self) -> tuple[int, ...]:
        n_features = self.width if self.picks is None else len(self.picks)
        return (prod(self.sample_shape), n_features)[: 1 if self.vector else 2]

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(*(layer.values.dtype for layer in self.layers))

    @property
    def lazy(self) -> bool:
        """Whether the layers are Dask arrays, so that `source` stands in for `read`."""
        return isinstance(self.layers[0].values, da.Array)

    def band(self) -> tuple[int, int]:
        """The axis and extent of the shortest run of rows that splits no chunk."""
        for position in range(len(self.sample_shape)):
            axes = ((layer, layer.samples[position]) for layer in self.layers)
            extent = max(1 if axis is None else layer.chunks[axis] for layer, axis in axes)
            if extent > 1:
                return position, extent
        return len(self.sample_shape) - 1, 1

    def band_bytes(self) -> int:
        """The size of that run."""
        axis, extent = self.band()
        return extent * prod(self.sample_shape[axis + 1 :]) * self.width * self.dtype.itemsize

    @property
    def row_chunks(self) -> tuple[int, ...] | None:
        if self.band_bytes() <= _SMALL_BAND_BYTES:
            return None
        axis, extent = self.band()
        step, length = prod(self.sample_shape[axis + 1 :]), self.sample_shape[axis]
        once = tuple(step * min(extent, length - start) for start in range(0, length, extent))
        return once * prod(self.sample_shape[:axis])

    def read(self, start: int, stop: int) -> np.ndarray:
        boxes = list(boxes_of(self.sample_shape, start, stop))
        if len(boxes) == len(self.layers) == 1:
            rows = self.layers[0].read(boxes[0]).reshape(stop - start, self.width)
        else:
            rows = self._joined(boxes, stop - start)
        return self._picked(rows.astype(self.dtype, copy=False))

    def _joined(self, boxes: Sequence[Box], n_rows: int) -> np.ndarray:
        rows, top = np.empty((n_rows, self.width), self.dtype), 0
        for box in boxes:
            bottom = top + prod(extents(box))
            rights = accumulate(layer.width for layer in self.layers)
            for layer, right in zip(self.layers, rights, strict=True):
                values = layer.read(box)
                # Splitting axes never needs a copy, so this writes into `rows`.
                rows[top:bottom, right - layer.width : right].reshape(values.shape)[...] = values
            top = bottom
        return rows

    def _picked(self, rows: Any) -> Any:
        if self.vector:
            return rows[:, 0]
        return rows if self.picks is None else np.take(rows, self.picks, axis=1)

    def source(self) -> Source:
        """The rows in a form that the engine reads. Lazy layers are flattened band by band."""
        if not self.lazy:
            return self
        first = self.layers[0]
        plain = (0,) if self.vector else (0, 1)
        if (
            len(self.layers) == 1
            and self.picks is None
            and first.samples == (0,)
            and first.order == plain
        ):
            return first.values  # so that persisted chunks are used where they lie
        axis, extent = self.band()
        band = (*(1,) * axis, extent, *self.sample_shape[axis + 1 :])
        parts = []
        for layer in self.layers:
            values: Any = replace(layer, values=checked(layer.values)).read(
                whole(self.sample_shape)
            )
            values = values.rechunk((*band, *layer.feature_shape), method="tasks")
            lengths = tuple(map(prod, product(*values.chunks[: len(band)])))
            parts.append(_reshaped(values, (lengths, (layer.width,))))
        return self._picked(da.concatenate(parts, axis=1).rechunk({1: -1}, method="tasks"))


def as_dask(values: Any) -> da.Array:
    """A grid as a Dask array whose chunks are whole chunks of storage."""
    if isinstance(values, da.Array):
        return values
    chunks = da.core.normalize_chunks(
        "auto", values.shape, _DASK_CHUNK_BYTES, np.dtype(np.float64), values.chunks
    )
    meta, name = np.empty((0,) * len(chunks), values.dtype), unique_name("grid")
    graph: Graph = {name: DataNode(name, values)}
    boxes = da.core.slices_from_chunks(chunks)
    for index, box in zip(np.ndindex(*map(len, chunks)), boxes, strict=True):
        graph[name, *index] = Task((name, *index), getitem, TaskRef(name), box)
    return da.Array(graph, name, chunks, meta=meta)


def unflattened(result: Any, sample_shape: tuple[int, ...]) -> Any:
    """Per-row output of shape (n_rows, ...) on the sample dimensions."""
    rest = result.shape[1:]
    if len(sample_shape) == 1 or not isinstance(result, da.Array):
        return result.reshape((*sample_shape, *rest))
    tile = leading_tile(sample_shape, int(result.chunksize[0]))
    chunks = da.core.normalize_chunks((*tile, *rest), (*sample_shape, *rest))
    lengths = tuple(map(prod, product(*chunks[: len(tile)])))
    return _reshaped(result.rechunk((lengths, *rest), method="tasks"), chunks)


def _reshaped(array: da.Array, chunks: tuple[tuple[int, ...], ...]) -> da.Array:
    """Each chunk, in C order, in a new shape. Dask's own reshape would first merge chunks."""
    name, layer = unique_name("reshape"), {}
    olds, news = np.ndindex(array.numblocks), np.ndindex(*map(len, chunks))
    for old, new, shape in zip(olds, news, product(*chunks), strict=True):
        layer[name, *new] = Task((name, *new), np.reshape, TaskRef((array.name, *old)), shape)
    graph = HighLevelGraph.from_collections(name, layer, [array])  # type: ignore[arg-type, list-item]
    return da.Array(graph, name, chunks, meta=np.empty((0,) * len(chunks), array.dtype))
