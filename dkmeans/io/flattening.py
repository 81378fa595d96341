"""Variables on named dimensions, seen as rows and features, a range of rows at a time."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from math import prod
from typing import Any

import dask.array as da
import numpy as np

from dkmeans.io.grids import Box, boxes_of, extents, whole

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
        """Whether the layers are Dask arrays, so that `as_dask` stands in for `read`."""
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

    def as_dask(self) -> da.Array:
        """The rows of lazy layers, each band flattened by its own task."""
        axis, extent = self.band()
        band = (*(1,) * axis, extent, *self.sample_shape[axis + 1 :])
        parts = []
        for layer in self.layers:
            values = layer.read(whole(self.sample_shape))
            values = values.rechunk((*band, *layer.feature_shape), method="tasks")
            parts.append(values.reshape((self.shape[0], layer.width), merge_chunks=False))
        return self._picked(da.concatenate(parts, axis=1).rechunk({1: -1}, method="tasks"))
