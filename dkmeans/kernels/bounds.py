"""Keep a block's labels, sums and SSE up to date as the centres move, visiting few rows.

Each row has a gap: a lower bound on its second-nearest distance less its nearest. When centres
move, the gap shrinks by at most their movement (Hamerly, 2010), and only a row whose gap has
closed is searched again. Sums and SSE change only by the rows that change cluster.
"""

import numpy as np

from dkmeans.kernels.codebook import Codebook
from dkmeans.kernels.compiling import kernel
from dkmeans.kernels.distance import frozen, squared_distance, squared_errors
from dkmeans.kernels.nearest import Nearest, nearest
from dkmeans.kernels.sums import Sums, add_row, no_sums, two_sum, weights_or_empty

BYTES_PER_ROW = 8
_BATCH_BYTES = 1 << 22  # rows searched and summed together, while still in the processor's cache
_SSE_TOLERANCE = 2e-13  # the running SSE is recomputed before its relative error can pass this
_EPS = float(np.finfo(np.float64).eps)


class Assignment:
    """The labels of one block under the centres last given to `update`.

    It keeps no reference to the rows, so it can outlive a block that is read again each pass.
    """

    def __init__(self, n_rows: int, book: Codebook) -> None:
        self._sse_error = 0.0
        # Gaps are float32, in a unit that suits the data however it is scaled.
        self._unit = float(np.abs(book.centers[-1] - book.centers[0]).max()) or 1.0
        self._gaps = np.zeros(n_rows, np.float32)
        self._searched = False
        self.centers = book.centers
        self.labels = np.full(n_rows, -1, np.int32)
        self.sums = no_sums(*book.centers.shape)
        self.sse = 0.0

    def update(
        self, rows: np.ndarray, weights: np.ndarray | None, book: Codebook, margin: float = 0.0
    ) -> None:
        """Follow the centres. Rows whose gap may be within `margin` get a fresh bound as well."""
        rows, weights = frozen(rows), weights_or_empty(weights)
        index = self._open_rows(book, margin)
        batch = max(1024, _BATCH_BYTES // (rows.shape[1] * rows.itemsize + 32))
        for start in range(0, len(index), batch):
            some = index[start : start + batch]
            added, removed = _relabel(
                rows, weights, book.centers, some, nearest(rows, book, some), self._unit,
                self.labels, self._gaps, self.sums,
            )  # fmt: skip
            self._sse_error += _EPS * (removed + abs(self.sse))
            self.sse += added - removed
        if not self._sse_error <= _SSE_TOLERANCE * self.sse:
            errors = squared_errors(rows, self.centers, self.labels)
            self.sse = float((errors * weights if len(weights) else errors).sum())
            self._sse_error = 0.0

    def within(self, margin: float) -> np.ndarray:
        """The int32 positions of the rows whose gap may be `margin` or less."""
        return np.flatnonzero(~(self._gaps > self._in_units(margin))).astype(np.int32)

    def _in_units(self, distance: float) -> np.float32:
        return np.float32(min(distance / self._unit * (1 + 1e-6), 1e38))

    def _open_rows(self, book: Codebook, margin: float) -> np.ndarray:
        """Move on to the new centres, and list the rows that must be searched."""
        old, self.centers = self.centers, book.centers
        if not self._searched:
            self._searched = True
            return np.arange(len(self.labels), dtype=np.int32)
        losses = np.empty(len(book), np.float32)
        change, error = _follow(old, book.centers, self.sums, self._unit, losses)
        self.sse += change
        self._sse_error += error
        index = np.empty(len(self.labels) + 1, np.int32)
        return index[: _loosen(self.labels, self._gaps, losses, self._in_units(margin), index)]


def sse_change(sums: Sums, old: np.ndarray, new: np.ndarray) -> float:
    """How the SSE of the summed rows changes when their centres move from `old` to `new`."""
    return _follow(frozen(old), frozen(new), sums, 1.0, np.empty(len(old), np.float32))[0]


@kernel
def _follow(
    old: np.ndarray, new: np.ndarray, sums: Sums, unit: float, losses: np.ndarray
) -> tuple[float, float]:
    """Fill in what each cluster's gaps lose. Returns the change of SSE, and that one's error."""
    k, d = old.shape
    change = size = largest = runner_up = 0.0
    for j in range(k):
        # With s the centre's step, |x - c - s|^2 = |x - c|^2 - 2 s.(x - c) + |s|^2.
        weight = sums.high[j, d] + sums.low[j, d]
        moved = pull = 0.0
        for f in range(d):
            step = new[j, f] - old[j, f]
            term = step * ((sums.high[j, f] - weight * old[j, f]) + sums.low[j, f])
            moved += step * step
            pull += term
            size += abs(term) + abs(step * weight * old[j, f])
        change += weight * moved - 2 * pull
        size += weight * moved
        losses[j] = np.sqrt(moved) / unit
        runner_up = max(runner_up, min(largest, losses[j]))
        largest = max(largest, losses[j])
    for j in range(k):
        loss = losses[j] + (runner_up if losses[j] == largest else largest)
        losses[j] = loss * (1 + 1e-6) + 1e-30
    return change, 2 * _EPS * size


@kernel
def _loosen(
    labels: np.ndarray, gaps: np.ndarray, losses: np.ndarray, margin: float, index: np.ndarray
) -> int:
    """Lower the gaps, and list the rows left with no more than `margin`. Returns their number."""
    count = np.uintp(0)
    for i in range(len(labels)):
        gap = (gaps[i] - losses[np.uint32(labels[i])]) * np.float32(1 - 3e-7)  # rounds down
        gaps[i] = gap
        index[count] = i
        count += np.uintp(not gap > margin)
    return np.intp(count)


@kernel
def _relabel(
    rows: np.ndarray,
    weights: np.ndarray,
    centers: np.ndarray,
    index: np.ndarray,
    found: Nearest,
    unit: float,
    labels: np.ndarray,
    gaps: np.ndarray,
    sums: Sums,
) -> tuple[float, float]:
    """Record a search. Returns the SSE that the moved rows have now, and had before."""
    added = added_rest = removed = removed_rest = 0.0
    per_unit = (1 - 3e-7) / unit
    for at in range(len(index)):
        i = np.uintp(np.uint32(index[at]))
        gaps[i] = min((found.far[at] - found.near[at]) * per_unit, 1e30)
        old, new = np.intp(labels[i]), np.intp(found.labels[at])
        if old != new:
            labels[i] = new
            row, weight = np.intp(i), weights[i] if len(weights) else 1.0
            add_row(sums, new, rows, row, weight, 1)
            added, lost = two_sum(added, weight * squared_distance(rows, row, centers, new))
            added_rest += lost
            if old >= 0:
                add_row(sums, old, rows, row, weight, -1)
                removed, lost = two_sum(removed, weight * squared_distance(rows, row, centers, old))
                removed_rest += lost
    return added + added_rest, removed + removed_rest
