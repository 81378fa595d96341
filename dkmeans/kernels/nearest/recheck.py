"""The search's compiled loop: screen a tile of rows, and recheck where that leaves a choice."""

from typing import Any, NamedTuple

import numpy as np

from dkmeans.kernels.compiling import inline, kernel
from dkmeans.kernels.nearest.codebook import Screen
from dkmeans.kernels.nearest.outputs import ROUND_DOWN, Outputs, bound_rechecked, enter
from dkmeans.kernels.nearest.screens import rank, score
from dkmeans.kernels.shared.distance import squared_distance
from dkmeans.kernels.simd.integers import as_floats
from dkmeans.kernels.simd.tiles import locate
from dkmeans.kernels.simd.vectors import (
    VECTOR_BYTES,
    aligned,
    greater,
    lanes,
    lesser,
    load,
    lowest_bit,
    multiply_add,
    not_less_bits,
    splat,
    sqrt,
    store,
)

NOT_FINITE = -1


class Scratch(NamedTuple):
    """The memory that one tile takes."""

    starts: np.ndarray  # offsets of its rows, and of those to fetch ahead
    tile: np.ndarray  # (d, width)
    words: np.ndarray  # the tile as pairs of int16, then the centres' norms on its grid
    scores: np.ndarray  # (k, width)
    two_best: np.ndarray  # (2, width): the squared distances of rechecked rows

    @classmethod
    def of(cls, screen: Screen) -> "Scratch":
        real, k, d = screen.norms.dtype, len(screen.norms) - VECTOR_BYTES, len(screen.origin)
        width = VECTOR_BYTES // real.itemsize
        space = aligned((d + k + d // 2 + k // width + 2, width), real)
        words, scores = space[d + k :].view(np.int32), space[d : d + k].view(screen.packed.dtype)
        return cls(np.empty(2 * width, np.intp), space[:d], words, scores, np.empty((2, width)))


@kernel
def search_tiles(
    rows: np.ndarray,
    index: np.ndarray,
    span: tuple[int, int],
    centers: np.ndarray,
    screen: Screen,
    exact: bool,
    wary: bool,
    patience: float,
    scratch: Scratch,
    outputs: Outputs,
) -> int:
    """Search tile after tile, giving up at `patience` rechecks a row. Returns the rows done."""
    (begin, count), (starts, tile, words, scores, two_best) = span, scratch
    (labels, near, far), (table, table_unit), ledger = outputs
    width, rounding = lanes(tile), screen.rounding
    zero, unscale = splat(0, tile), splat(1 / screen.scale, tile)
    grow, shrink = splat(1 / (1 - 3 * rounding), tile), splat(1 / (1 + 3 * rounding), tile)
    per_gap = splat(min(ROUND_DOWN / (screen.scale * ledger.unit), 1e30), tile)
    rechecks = 0
    for first in range(begin, count, width):
        if rechecks > patience * (first - begin + 256):
            return first
        locate(rows, index, first, count, width, starts)
        size, norm, unit, slack, blur = score((rows, starts), screen, tile, words, scores)
        if wary and not_less_bits(size, splat(1e30, tile)):
            return NOT_FINITE
        best, second, which = rank(scores, len(centers))
        upper = sqrt(multiply_add(second if exact else best, unit, norm + slack) * grow) + blur
        lower = _at_least(second, unit, norm - slack, shrink, blur)
        store(labels, first, which)
        if len(near):
            store(near, first, upper * unscale)
            store(far, first, greater(lower, zero) * unscale)
        present = min(width, count - first)
        unsure = not_less_bits(upper, lower) & ((1 << present) - 1)
        if unsure:
            # No centre that scores above this can be as near as `upper`.
            most = (upper + blur) * (upper + blur) * splat(1 + 4 * rounding, tile)
            cutoff, out = (most - norm + slack) / unit, labels[first:]
            rechecks += _recheck(rows, starts, unsure, centers, scores, cutoff, out, two_best)
            if len(near):
                bound_rechecked(two_best, unsure, exact, near[first:], far[first:])
        if len(ledger.gaps):
            store(tile, 0, lesser(splat(1e30, tile), (lower - upper) * per_gap))
            enter(ledger, index[first:], labels[first:], tile, first, present)
        if len(table):
            per_unit = (1 - 1e-6) / (screen.scale * table_unit)
            bounds = scores.view(tile.dtype)
            for at in range(0, len(centers) * width, width):
                value = as_floats(load(scores, at))
                store(bounds, at, greater(_at_least(value, unit, norm - slack, shrink, blur), zero))
            for r in range(present):
                row = np.uintp(starts[r] // rows.shape[1])
                for j in range(len(centers)):
                    table[row, j] = min(bounds[j, r] * per_unit, 1e30)
    return count


@inline
def _at_least(value: Any, unit: Any, offset: Any, shrink: Any, blur: Any) -> Any:
    """A lower bound on the distances that have these scores. It may be negative."""
    return sqrt(greater(multiply_add(value, unit, offset) * shrink, splat(0, value))) - blur


@inline
def _recheck(
    rows: np.ndarray,
    starts: np.ndarray,
    unsure: int,
    centers: np.ndarray,
    scores: np.ndarray,
    cutoff: Any,
    labels: np.ndarray,
    two_best: np.ndarray,
) -> int:
    """Settle the tile's rows whose bit is set in `unsure`. Returns the distances that it took."""
    width, tried = lanes(scores), 0
    for r in range(width):
        two_best[0, r] = two_best[1, r] = np.inf
    for j in range(len(centers)):
        # NaN rules nothing out.
        bits = not_less_bits(cutoff, as_floats(load(scores, j * width))) & unsure
        while bits:
            at = np.uintp(lowest_bit(bits))
            bits &= bits - 1
            tried += 1
            distance = squared_distance(rows, starts[at] // rows.shape[1], centers, j)
            two_best[1, at] = min(two_best[1, at], max(two_best[0, at], distance))
            if distance < two_best[0, at]:
                labels[at], two_best[0, at] = j, distance
    return tried
