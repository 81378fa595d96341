"""Each row's distance to its own centre and to the nearest other, by float64 subtraction."""

from typing import Any

import numpy as np

from dkmeans.kernels.compiling import inline, kernel
from dkmeans.kernels.shared.distance import frozen
from dkmeans.kernels.simd import vectors as simd
from dkmeans.kernels.simd.tiles import gather, locate


def own_and_other(
    rows: np.ndarray, centers: np.ndarray, labels: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Distances, not squared. With one centre, the other is infinitely far."""
    (n, d), width = rows.shape, simd.VECTOR_BYTES // 8
    own, other = np.zeros(n + width), np.empty(n + width)  # whole vectors are stored
    own[:n] = labels  # each is read before its distance replaces it
    every_row, scratch = np.empty(0, np.int32), simd.aligned((d, width), np.float64)
    space = np.zeros(d), np.empty(2 * width, np.intp), scratch
    _measure(frozen(rows), frozen(centers), every_row, *space, own, other)
    return own[:n], other[:n]


@inline
def _add_square(total: Any, x: Any, centers: np.ndarray, at: int) -> Any:
    step = x - simd.broadcast(centers, at)
    return simd.multiply_add(step, step, total)


@kernel
def _measure(
    rows: np.ndarray,
    centers: np.ndarray,
    index: np.ndarray,
    origin: np.ndarray,
    starts: np.ndarray,
    tile: np.ndarray,
    own: np.ndarray,
    other: np.ndarray,
) -> None:
    (k, d), width = centers.shape, simd.lanes(tile)
    zero, half = simd.splat(0, tile), simd.splat(0.5, tile)
    for first in range(0, len(rows), width):
        locate(rows, index, first, len(rows), width, starts)
        gather(rows, starts, origin, 1.0, tile, True)
        label, mine, nearest = simd.load(own, first), zero, simd.splat(np.inf, tile)
        for start in range(0, k, 3):  # three sums in flight; the last centre may repeat
            j0, j1, j2 = start, min(start + 1, k - 1), min(start + 2, k - 1)
            a0 = a1 = a2 = zero
            for f in range(d):
                x = simd.load(tile, f * width)
                a0 = _add_square(a0, x, centers, j0 * d + f)
                a1 = _add_square(a1, x, centers, j1 * d + f)
                a2 = _add_square(a2, x, centers, j2 * d + f)
            for j, squared in ((j0, a0), (j1, a1), (j2, a2)):
                apart = (label - simd.splat(j, tile)) * (label - simd.splat(j, tile))
                mine = simd.if_less(apart, half, squared, mine)
                nearest = simd.if_less(
                    apart, half, nearest, simd.if_less(squared, nearest, squared, nearest)
                )
        simd.store(own, first, simd.sqrt(mine))
        simd.store(other, first, simd.sqrt(nearest))
