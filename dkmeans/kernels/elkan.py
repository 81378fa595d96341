"""One bound for each row and centre (Elkan, 2003), for long rows.

With many features one gap a row prunes little, while a table of bounds is no larger than the rows.
A row is then compared only with the few centres that may have come nearer than its own.
"""

from collections.abc import Iterator

import numpy as np

from dkmeans.kernels.codebook import Codebook
from dkmeans.kernels.compiling import kernel
from dkmeans.kernels.distance import squared_distance
from dkmeans.kernels.hamerly import ROUND_DOWN
from dkmeans.kernels.lists import list_bits
from dkmeans.kernels.nearest import Table, batches, nearest
from dkmeans.kernels.vectors import VECTOR_BYTES, lanes, load, not_less_bits, splat, store


def table_pays(n_clusters: int, n_features: int) -> bool:
    """Whether a table is faster than a gap a row."""
    return n_features >= 128 and 8 <= n_clusters <= n_features


class Bounds:
    """A block's lower bounds, and each row's upper bound on its own distance, in `unit`."""

    def __init__(self, n_rows: int, n_clusters: int, unit: float) -> None:
        padded = n_clusters + -n_clusters % (VECTOR_BYTES // 4)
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
            state = *self._table, self._upper, found
            index = index[
                : _review(rows, book.centers, padded, *state, np.empty(len(padded), np.intp), index)
            ]
        for some in batches(rows, index):
            found[some], near, _ = nearest(rows, book, some, table=self._table)
            self._upper[some] = near / self._table.unit
        moved = np.flatnonzero(found != labels).astype(np.int32)
        yield moved, found[moved]


@kernel
def _review(
    rows: np.ndarray,
    centers: np.ndarray,
    drifts: np.ndarray,
    lower: np.ndarray,
    unit: float,
    upper: np.ndarray,
    labels: np.ndarray,
    rivals: np.ndarray,
    unsettled: np.ndarray,
) -> int:
    """Loosen the bounds, and settle rows that have few rivals. Lists the others."""
    k, width, count = len(centers), lower.shape[1], 0
    for i in range(len(rows)):
        own = np.intp(labels[i])
        upper[i] += drifts[own]
        reach, n_rivals = splat(upper[i] * (1 + 1e-6), lower), 0
        for j in range(0, width, lanes(lower)):
            bound = (load(lower, i * width + j) - load(drifts, j)) * splat(ROUND_DOWN, lower)
            store(lower, i * width + j, bound)
            n_rivals = list_bits(not_less_bits(reach, bound), j, rivals, n_rivals)
        if n_rivals > 3 + k // 6 or not upper[i] < 1e29:
            count = list_bits(1, i, unsettled, count)
        elif n_rivals > 1:  # the first is the row's own centre
            best = squared_distance(rows, i, centers, own)
            upper[i] = np.sqrt(best) / unit
            lower[i, own] = upper[i] * ROUND_DOWN
            for j in rivals[:n_rivals]:
                if j != own and lower[i, j] <= upper[i] * (1 + 1e-6):
                    distance = squared_distance(rows, i, centers, j)
                    lower[i, j] = min(np.sqrt(distance) / unit * ROUND_DOWN, 1e30)
                    if distance < best or (distance == best and j < labels[i]):
                        best, labels[i], upper[i] = distance, j, np.sqrt(distance) / unit
    return count
