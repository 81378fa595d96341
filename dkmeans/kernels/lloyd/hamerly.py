"""One bound a row (Hamerly, 2010): the gap between its second-nearest distance and its nearest.

When centres move, a gap shrinks by at most the movement of the row's own centre plus the largest
other. Only a row whose gap has closed is searched again.

Among many centres, a few move far and most hardly at all. A gap that only those few may have closed
is then measured against them alone.
"""

from collections.abc import Iterator

import numpy as np

from dkmeans.kernels.compiling import kernel
from dkmeans.kernels.nearest.codebook import Codebook
from dkmeans.kernels.nearest.outputs import ROUND_DOWN
from dkmeans.kernels.nearest.search import batches, nearest, renew_gaps
from dkmeans.kernels.shared.distance import squared_distance
from dkmeans.kernels.simd import vectors as simd

_MOVERS_FROM = 200  # with fewer centres, gathering a row twice costs more than it saves
_FEWEST_HOPEFUL = 64  # rows; for fewer, packing the movers does


class Gaps:
    """The gaps of one block's rows, as float32 in `unit`."""

    def __init__(self, n_rows: int, unit: float) -> None:
        self._unit = unit
        self._gaps = np.empty(n_rows, np.float32)

    def moves(
        self, rows: np.ndarray, book: Codebook, labels: np.ndarray, drifts: np.ndarray | None
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Rows whose label is no longer right, with the right one. No `drifts`: a first search."""
        if drifts is None:
            index = np.arange(len(rows), dtype=np.int32)
        else:
            index = np.empty(len(rows), np.int32)
            before = self._gaps.copy() if len(book) >= _MOVERS_FROM else None
            index = index[: _loosen(labels, self._gaps, drifts, np.empty_like(drifts), index)]
            if before is not None:
                index = self._beside_movers(rows, book, labels, drifts, index, before[index])
        # In a first search every row moves, and should still be in the processor's cache then.
        for some in batches(rows, index) if drifts is None else [index][: len(index)]:
            yield renew_gaps(rows, book, some, labels, self._gaps, self._unit)

    def _beside_movers(
        self,
        rows: np.ndarray,
        book: Codebook,
        labels: np.ndarray,
        drifts: np.ndarray,
        index: np.ndarray,
        before: np.ndarray,
    ) -> np.ndarray:
        """Search the quarter of the centres that moved most. Returns the rows that need all."""
        rest = float(np.sort(drifts)[len(drifts) * 3 // 4])
        movers = np.flatnonzero(drifts > rest)
        gaps = before - (drifts.astype(np.float64) + rest)[labels[index]]
        hopeful, gaps = index[gaps > 0], gaps[gaps > 0]
        if len(hopeful) < _FEWEST_HOPEFUL or not len(movers):
            return index
        which, near, far = nearest(rows, Codebook(book.centers[movers]), hopeful)
        _lead(rows, book.centers, labels, hopeful, movers[which], near, far)
        self._gaps[hopeful] = np.clip((far - near) / self._unit, 0, gaps) * ROUND_DOWN
        return index[~(self._gaps[index] > 0)]


@kernel
def _lead(
    rows: np.ndarray,
    centers: np.ndarray,
    labels: np.ndarray,
    index: np.ndarray,
    found: np.ndarray,
    near: np.ndarray,
    far: np.ndarray,
) -> None:
    """Where the centre found is not a row's own, make the bounds those of own and found."""
    for at in range(len(index)):
        i = np.intp(index[at])
        own = np.intp(labels[i])
        if own != found[at]:
            simd.prefetch(rows, index[min(at + 4, len(index) - 1)] * rows.shape[1])
            near[at] = np.sqrt(squared_distance(rows, i, centers, own)) * (1 + 1e-10)
            far[at] = np.sqrt(squared_distance(rows, i, centers, found[at])) * (1 - 1e-10)


@kernel
def _loosen(
    labels: np.ndarray, gaps: np.ndarray, drifts: np.ndarray, losses: np.ndarray, index: np.ndarray
) -> int:
    """Lower the gaps, and list the rows whose gap has closed. Returns their number."""
    largest = runner_up = np.float32(0)
    for drift in drifts:
        runner_up, largest = max(runner_up, min(largest, drift)), max(largest, drift)
    for j in range(len(drifts)):
        losses[j] = drifts[j] + (runner_up if drifts[j] == largest else largest)
    count, whole = 0, len(gaps) - len(gaps) % 64
    for first in range(0, whole, 64):
        closed = 0
        for at in range(first, first + 64, simd.lanes(gaps)):
            gap = (simd.load(gaps, at) - simd.look_up(losses, labels, at)) * simd.splat(
                ROUND_DOWN, gaps
            )
            simd.store(gaps, at, gap)
            closed |= simd.not_less_bits(simd.splat(0, gaps), gap) << (at - first)
        count = simd.list_bits(closed, first, index, count)
    for i in range(whole, len(gaps)):
        gaps[i] = (gaps[i] - losses[labels[i]]) * ROUND_DOWN
        count = simd.list_bits(0 if gaps[i] > 0 else 1, i, index, count)
    return count
