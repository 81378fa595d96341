"""One bound for each row and centre (Elkan, 2003), for long rows.

With many features one gap a row prunes little, while a table of bounds is no larger than the rows.
A row is then compared only with the few centres that may have come nearer than its own. That is
done in the rows' own precision; what it cannot decide is left to a full search.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from dkmeans.kernels.compiling import inline, kernel
from dkmeans.kernels.nearest.codebook import Codebook
from dkmeans.kernels.nearest.outputs import ROUND_DOWN, Table
from dkmeans.kernels.nearest.search import batches, nearest
from dkmeans.kernels.simd import vectors as simd


def table_pays(n_clusters: int, n_features: int) -> bool:
    """Whether a table is faster than a gap a row. Few centres are met as fast as a row is read."""
    return n_features >= 128 and 24 <= n_clusters <= n_features


class Bounds:
    """A block's lower bounds, and each row's upper bound on its own distance, in `unit`."""

    def __init__(self, n_rows: int, n_clusters: int, unit: float) -> None:
        padded = n_clusters + -n_clusters % (simd.VECTOR_BYTES // 4)
        self._table = Table(np.full((n_rows, padded), np.inf, np.float32), unit)
        self._upper = np.empty(n_rows)

    def moves(
        self, rows: np.ndarray, book: Codebook, labels: np.ndarray, drifts: np.ndarray | None
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Rows whose label is no longer right, with the right one. No `drifts`: a first search."""
        index, found = np.arange(len(rows), dtype=np.int32), labels.copy()
        if drifts is not None:
            padded = np.zeros(self._table.values.shape[1], np.float32)
            padded[: len(drifts)] = drifts
            width = simd.VECTOR_BYTES // rows.itemsize
            tail = (np.arange(width) >= width - rows.shape[1] % width).astype(rows.dtype)
            state = *self._table, self._upper, found, np.empty(len(padded), np.intp)
            index = index[: _review(rows, *book.rounded(rows.dtype), tail, padded, *state, index)]
        for some in batches(rows, index):
            found[some], near, _ = nearest(rows, book, some, table=self._table)
            self._upper[some] = near / self._table.unit
        moved = np.flatnonzero(found != labels).astype(np.int32)
        yield moved, found[moved]


@kernel
def _review(
    rows: np.ndarray,
    centers: np.ndarray,
    blurs: np.ndarray,
    tail: np.ndarray,
    drifts: np.ndarray,
    lower: np.ndarray,
    unit: float,
    upper: np.ndarray,
    labels: np.ndarray,
    rivals: np.ndarray,
    unsettled: np.ndarray,
) -> int:
    """Loosen the bounds, and settle rows that have few rivals. Lists the others."""
    k, width, count, per_unit = len(centers), lower.shape[1], 0, 1 / unit
    for i in range(len(rows)):
        own = np.intp(labels[i])
        upper[i] += drifts[own]
        reach, n_rivals = simd.splat(upper[i] * (1 + 1e-6), lower), 0
        for j in range(0, width, simd.lanes(lower)):
            bound = (simd.load(lower, i * width + j) - simd.load(drifts, j)) * simd.splat(
                ROUND_DOWN, lower
            )
            simd.store(lower, i * width + j, bound)
            n_rivals = simd.list_bits(simd.not_less_bits(reach, bound), j, rivals, n_rivals)
        settled = n_rivals <= 3 + k // 16 and upper[i] < 1e29
        if settled and n_rivals > 1:  # one is the row's own centre
            least, most = _between(rows, i, centers, own, tail, blurs[own], per_unit)
            lower[i, own], settled = least * ROUND_DOWN, most < 1e29
            for j in rivals[:n_rivals]:
                if settled and j != own and lower[i, j] <= most * (1 + 1e-6):
                    low, high = _between(rows, i, centers, j, tail, blurs[j], per_unit)
                    lower[i, j] = low * ROUND_DOWN
                    settled = high < 1e29 and (high < least or most < low)
                    if high < least:
                        labels[i], least, most = j, low, high
            upper[i] = most
        if not settled:
            count = simd.list_bits(1, i, unsettled, count)
    return count


@inline
def _between(
    rows: np.ndarray,
    i: int,
    centers: np.ndarray,
    j: int,
    tail: np.ndarray,
    blur: float,
    per_unit: float,
) -> Any:
    """Bounds on a distance, from a centre that rounding has moved by `blur`.

    `tail` has a 1 in those lanes of a row's last vector that no whole vector before it covers.
    """
    d, width = rows.shape[1], simd.lanes(rows)
    last = simd.load(rows, (i + 1) * d - width) - simd.load(centers, (j + 1) * d - width)
    even, odd = last * last * simd.load(tail, 0), simd.splat(0, rows)
    for f in range(0, d - width + 1, width):
        step = simd.load(rows, i * d + f) - simd.load(centers, j * d + f)
        even, odd = odd, simd.multiply_add(step, step, even)
        simd.prefetch(rows, (i + 1) * d + f)
        simd.prefetch(rows, (i + 1) * d + f + width // 2)
    distance = np.sqrt(np.float64(simd.sum_of_lanes(even + odd)))
    kind = np.finfo(rows.dtype)
    # A lane's sum errs by a rounding a term, float64's own sum by d / 8, and squares may underflow.
    error = distance * (d // 8 + 16) * kind.eps / 2 + blur + np.sqrt(np.float64(kind.tiny) * d)
    return (distance - error) * per_unit, (distance + error) * per_unit
