"""Distances between sparse rows, with the very bits that their dense forms would give.

Rows that share no term with any centre tie but for rounding, so only that gives equal labels.
"""

import numpy as np

from dkmeans.kernels.compiling import inline, kernel, subroutine
from dkmeans.kernels.shared.distance import frozen
from dkmeans.kernels.simd import vectors as simd
from dkmeans.kernels.sparse.rows import Csr, SparseRows


@inline
def extent(rows: Csr, i: int) -> tuple[int, int]:
    """Where a row's values begin and end. Unsigned, which spares every use a test for wrapping."""
    return np.uintp(rows.starts[np.uintp(i)]), np.uintp(rows.starts[np.uintp(i + 1)])  # type: ignore[return-value]


@subroutine
def walked_distance(rows: Csr, i: int, centers: Csr, j: int) -> float:
    """Squared, over the features of either. `squared_distance` has them in eight lanes, as here."""
    (a, a_end), (b, b_end), end = extent(rows, i), extent(centers, j), rows.width
    eighths = simd.load_doubles(_EIGHTHS, 0, 8)
    zero = parts = simd.splat(0, eighths)
    whole, total, summed = end - end % 8, 0.0, False
    while True:
        f = np.intp(rows.columns[a]) if a < a_end else end
        g = np.intp(centers.columns[b]) if b < b_end else end
        feature = min(f, g)
        if feature >= whole and not summed:
            for half in range(0, 8, 4):
                low = simd.lane(parts, half) + simd.lane(parts, half + 1)
                total += low + (simd.lane(parts, half + 2) + simd.lane(parts, half + 3))
            summed = True
        if feature == end:
            return total
        step = np.float64(rows.values[a]) if f == feature else 0.0
        step -= centers.values[b] if g == feature else 0.0
        a, b = a + np.uintp(f == feature), b + np.uintp(g == feature)
        if summed:
            total += step * step
        else:
            lane = simd.load_doubles(_EIGHTHS, 7 - (feature & 7), 8)
            parts = parts + simd.if_less(zero, lane, simd.splat(step * step, zero), zero)


_EIGHTHS = (np.arange(15) == 7).astype(np.float64)  # eight from 7 - n on have their 1 in lane n


@kernel
def _walk(rows: Csr, centers: Csr, labels: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(out)):
        out[i] = walked_distance(rows, i, centers, np.intp(labels[i]))


def squared_errors(rows: SparseRows, centers: SparseRows, labels: np.ndarray) -> np.ndarray:
    """Each row's squared distance to the centre that its int32 label names."""
    out = np.empty(len(rows))
    _walk(rows.csr, centers.csr, frozen(labels), out)
    return out


def no_rows(count: int, width: int) -> SparseRows:
    """Rows of zeros."""
    return SparseRows(np.zeros(count + 1, np.int64), np.empty(0, np.int32), np.empty(0), width)
