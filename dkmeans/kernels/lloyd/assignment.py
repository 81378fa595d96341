"""Keep a block's labels, sums and SSE up to date as the centres move, visiting few rows.

Bounds on distances rule out most rows. Sums and SSE change only by the rows that change cluster.
"""

import numpy as np

from dkmeans.kernels.compiling import inline, kernel
from dkmeans.kernels.lloyd.elkan import Bounds, table_pays
from dkmeans.kernels.lloyd.hamerly import Gaps
from dkmeans.kernels.nearest.codebook import Codebook
from dkmeans.kernels.shared.distance import frozen, squared_distance, squared_errors, squared_shifts
from dkmeans.kernels.shared.sums import (
    Sums,
    add_row,
    no_sums,
    rows_ahead,
    two_sum,
    weights_or_empty,
)
from dkmeans.kernels.simd.vectors import prefetch

_SSE_TOLERANCE = 2e-13  # the running SSE is recomputed before its relative error can pass this
_EPS = float(np.finfo(np.float64).eps)


def bytes_per_row(n_clusters: int, n_features: int) -> int:
    """What an `Assignment` keeps for each row."""
    return 4 * n_clusters + 140 if table_pays(n_clusters, n_features) else 8


class Assignment:
    """The labels of one block under the centres last given to `update`.

    It keeps no reference to the rows, so it can outlive a block that is read again each pass.
    """

    def __init__(self, n_rows: int, book: Codebook) -> None:
        k, d = book.centers.shape
        self._bounds, self._unit = _bounds_for(n_rows, book)
        self._sse_error, self._searched = 0.0, False
        self.centers = book.centers
        self.labels = np.full(n_rows, -1, np.int32)
        self.sums = no_sums(k, d)
        self.sse = 0.0

    def update(self, rows: np.ndarray, weights: np.ndarray | None, book: Codebook) -> None:
        """Follow the centres."""
        rows, weights, drifts = frozen(rows), weights_or_empty(weights), None
        if self._searched:
            drifts = np.empty(len(book), np.float32)
            change, error = _follow(self.centers, book.centers, self.sums, self._unit, drifts)
            self.sse += change
            self._sse_error += error
        self.centers, self._searched = book.centers, True
        for moves in self._bounds.moves(rows, book, self.labels, drifts):
            added, removed = _move(rows, weights, book.centers, *moves, self.labels, self.sums)
            self._sse_error += _EPS * (removed + abs(self.sse))
            self.sse += added - removed
        if not self._sse_error <= _SSE_TOLERANCE * self.sse:
            errors = squared_errors(rows, self.centers, self.labels)
            self.sse = float((errors * weights if len(weights) else errors).sum())
            self._sse_error = 0.0


class Labels:
    """The same without sums, for centres so many that those would outweigh the block."""

    def __init__(self, n_rows: int, book: Codebook) -> None:
        self._bounds, self._unit = _bounds_for(n_rows, book)
        self.centers, self.labels, self._searched = (
            book.centers,
            np.full(n_rows, -1, np.int32),
            False,
        )

    def update(self, rows: np.ndarray, book: Codebook) -> None:
        """Follow the centres."""
        drifts = None
        if self._searched:
            moved = np.sqrt(squared_shifts(book.centers, self.centers))
            drifts = np.minimum(moved / self._unit * (1 + 1e-6) + 1e-30, 3e38).astype(np.float32)
        self.centers, self._searched = book.centers, True
        for index, found in self._bounds.moves(frozen(rows), book, self.labels, drifts):
            self.labels[index] = found


def _bounds_for(n_rows: int, book: Codebook) -> tuple[Bounds | Gaps, float]:
    """Bounds are float32, in a unit that suits the data however it is scaled."""
    (k, d), unit = (
        book.centers.shape,
        float(np.abs(book.centers[-1] - book.centers[0]).max()) or 1.0,
    )
    return Bounds(n_rows, k, unit) if table_pays(k, d) else Gaps(n_rows, unit), unit


def sse_change(sums: Sums, old: np.ndarray, new: np.ndarray) -> float:
    """How the SSE of the summed rows changes when their centres move from `old` to `new`."""
    return _follow(frozen(old), frozen(new), sums, 1.0, np.empty(len(old), np.float32))[0]


def precise_sse(sums: Sums, sse: float, old: np.ndarray, new: np.ndarray) -> float | None:
    """The SSE once the centres have moved, unless cancellation has spoilt its last digits."""
    change, error = _follow(frozen(old), frozen(new), sums, 1.0, np.empty(len(old), np.float32))
    return sse + change if error + _EPS * sse <= _SSE_TOLERANCE * (sse + change) else None


@kernel
def _follow(
    old: np.ndarray, new: np.ndarray, sums: Sums, unit: float, drifts: np.ndarray
) -> tuple[float, float]:
    """Fill in how far each centre moves, rounded up. Returns the change of SSE, and its error."""
    k, d = old.shape
    change = size = 0.0
    for j in range(k):
        # With s the centre's step, |x - c - s|^2 = |x - c|^2 - 2 s.(x - c) + |s|^2.
        weight = sums.high[j, d] + sums.low[j, d]
        moved = pull = 0.0
        for f in range(d if _differ(old, new, j) else 0):
            step = new[j, f] - old[j, f]
            term = step * ((sums.high[j, f] - weight * old[j, f]) + sums.low[j, f])
            moved += step * step
            pull += term
            size += abs(term) + abs(step * weight * old[j, f])
        change += weight * moved - 2 * pull
        size += weight * moved
        drifts[j] = np.sqrt(moved) / unit * (1 + 1e-6) + 1e-30
    return change, 2 * _EPS * size


@inline
def _differ(old: np.ndarray, new: np.ndarray, j: int) -> bool:
    """Whether centre j has moved. The sums of one that has not need not be read."""
    f = 0
    while f < old.shape[1] and old[j, f] == new[j, f]:
        f += 1
    return f < old.shape[1]


@kernel
def _move(
    rows: np.ndarray,
    weights: np.ndarray,
    centers: np.ndarray,
    moved: np.ndarray,
    targets: np.ndarray,
    labels: np.ndarray,
    sums: Sums,
) -> tuple[float, float]:
    """Move rows to other clusters. Returns the SSE that they have now, and had before."""
    added = added_rest = removed = removed_rest = 0.0
    ahead = rows_ahead(rows)
    for at in range(len(moved)):
        later = np.intp(moved[np.uintp(min(at + ahead, len(moved) - 1))])
        prefetch(rows, (later + 1) * rows.shape[1] - 1)
        i, new = np.intp(moved[at]), np.intp(targets[at])
        old, weight = np.intp(labels[np.uintp(i)]), weights[np.uintp(i)] if len(weights) else 1.0
        labels[np.uintp(i)] = new
        added, lost = two_sum(added, weight * squared_distance(rows, i, centers, new))
        added_rest += lost
        if old >= 0:
            removed, lost = two_sum(removed, weight * squared_distance(rows, i, centers, old))
            removed_rest += lost
            add_row(sums, old, rows, i, weight, -1, later)
        add_row(sums, new, rows, i, weight, 1, later)
    return added + added_rest, removed + removed_rest
