"""Stored arrays of any rank that are read a box at a time, inside tasks."""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from math import prod
from typing import Any, Protocol

import numpy as np

Box = tuple[slice, ...]  # a start and a stop on every axis
_RUN_BYTES = 1 << 14  # a read of less costs about as much as one of this size


class Grid(Protocol):
    """An array that is not in memory. It is small, pickles, and is safe on several threads."""

    @property
    def shape(self) -> tuple[int, ...]:
        """Its extent on each axis."""

    @property
    def dtype(self) -> np.dtype:
        """The type of what is read."""

    @property
    def chunks(self) -> tuple[int, ...]:
        """The extents of the pieces that storage reads whole."""

    def __getitem__(self, box: Box) -> np.ndarray: ...


def extents(box: Box) -> tuple[int, ...]:
    """The shape of what a box selects."""
    return tuple(part.stop - part.start for part in box)


def whole(shape: Sequence[int]) -> Box:
    """The box of everything."""
    return tuple(slice(0, extent) for extent in shape)


def overlap(first: Box, second: Box) -> Box:
    """What two boxes that meet have in common."""
    pairs = zip(first, second, strict=True)
    return tuple(slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in pairs)


def inside(box: Box, outer: Box) -> Box:
    """A box as seen from the corner of one that holds it."""
    pairs = zip(box, outer, strict=True)
    return tuple(slice(a.start - b.start, a.stop - b.start) for a, b in pairs)


def tiles(box: Box, tile: Sequence[int]) -> Iterator[tuple[tuple[int, ...], Box]]:
    """The index and the full box of each tile of a regular tiling that a box meets, in C order."""
    ranges = (range(p.start // n, -(-p.stop // n)) for p, n in zip(box, tile, strict=True))
    for index in product(*ranges):
        yield index, tuple(slice(i * n, (i + 1) * n) for i, n in zip(index, tile, strict=True))


def overlaps(edges: Sequence[int], start: int, stop: int) -> Iterator[tuple[int, int, int]]:
    """For each part that holds some of these rows: its number, and the first and last + 1."""
    for part in range(bisect_right(edges, start) - 1, len(edges) - 1):
        if edges[part] >= stop:
            return
        if edges[part + 1] > edges[part]:
            yield part, max(start, edges[part]), min(stop, edges[part + 1])


def boxes_of(shape: Sequence[int], start: int, stop: int) -> Iterator[Box]:
    """Boxes that hold the C-order positions `start` to `stop`, in order; at most 2 * rank - 1."""
    steps = [prod(shape[axis + 1 :]) for axis in range(len(shape))]
    while start < stop:
        axis = next(a for a, step in enumerate(steps) if not start % step and start + step <= stop)
        corner = [start // step % extent for step, extent in zip(steps, shape, strict=True)]
        count = min((stop - start) // steps[axis], shape[axis] - corner[axis])
        yield (
            *(slice(i, i + 1) for i in corner[:axis]),
            slice(corner[axis], corner[axis] + count),
            *whole(shape[axis + 1 :]),
        )
        start += count * steps[axis]


def leading_tile(shape: Sequence[int], most: int) -> tuple[int, ...]:
    """The largest tile of up to `most` cells that is one run in C order."""
    tile = []
    for extent in reversed(shape):
        tile.append(max(1, min(extent, most)))
        most //= max(1, extent)
    return tuple(reversed(tile))


def unchunked(shape: Sequence[int], dtype: np.dtype) -> tuple[int, ...]:
    """What stands for the chunks of an array that is stored in one piece, in C order."""
    return leading_tile(shape, _RUN_BYTES // max(1, dtype.itemsize))


@dataclass(frozen=True)
class Mosaic:
    """Grids side by side, which together fill a larger one."""

    shape: tuple[int, ...]
    parts: tuple[tuple[Box, Grid], ...]

    @classmethod
    def stacked(cls, grids: Sequence[Grid]) -> "Mosaic":
        """One after the other along the first axis."""
        parts, start = [], 0
        for grid in grids:
            parts.append(((slice(start, start + grid.shape[0]), *whole(grid.shape[1:])), grid))
            start += grid.shape[0]
        return cls((start, *grids[0].shape[1:]), tuple(parts))

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(*{grid.dtype for _, grid in self.parts})

    @property
    def chunks(self) -> tuple[int, ...]:
        return tuple(map(max, zip(*(grid.chunks for _, grid in self.parts), strict=True)))

    def __getitem__(self, box: Box) -> np.ndarray:
        out = np.empty(extents(box), self.dtype)
        for place, grid in self.parts:
            common = overlap(place, box)
            if common == box:
                return grid[inside(box, place)].astype(out.dtype, copy=False)
            if min(extents(common)) > 0:
                out[inside(common, box)] = grid[inside(common, place)]
        return out


@dataclass(frozen=True, eq=False)
class Indexed:
    """Anything that NumPy-style slicing reads from, such as one of xarray's lazy variables."""

    array: Any
    chunks: tuple[int, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.array.shape)

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(self.array.dtype)

    def __getitem__(self, box: Box) -> np.ndarray:
        return np.asarray(self.array[box])
