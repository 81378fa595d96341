"""A start that meets the limits already: cut the rows in two, and each part again.

Where clusters without limits are far from even, prices alone would have to drag centres across the
data, and that takes many iterations.
"""

import numpy as np

from dkmeans.algorithms.balanced.limits import Limits

_STEPS = 4  # of 2-means, for the direction of a cut


def bisected(rows: np.ndarray, limits: Limits) -> np.ndarray:
    """Labels for rows, which leave no cluster empty."""
    labels, low, high = np.empty(len(rows), np.int32), max(1, limits.low), limits.high
    parts = [(np.arange(len(rows)), 0, limits.n_clusters)]
    while parts:
        members, first, k = parts.pop()
        if k == 1:
            labels[members] = first
            continue
        n, (order, cut, share) = len(members), _halves(rows[members].astype(np.float64, copy=False))
        # As many centres as the part's spread asks for, unless its size needs more, or fewer.
        count = min(max(round(k * share), -(-cut // high), k - (n - cut) // low), cut // low)
        count = int(np.clip(count, max(1, k // 8), k - max(1, k // 8)))
        cut = max(cut, count * low, n - (k - count) * high)
        cut = min(cut, count * high, n - (k - count) * low)
        members = members[order]
        parts += [(members[:cut], first, count), (members[cut:], first + count, k - count)]
    return labels


def _halves(rows: np.ndarray) -> tuple[np.ndarray, int, float]:
    """The rows' order along a line, the size of the first half, and its share of the spread.

    Sums are NumPy's own, since those of BLAS differ between processors.
    """
    rows -= rows.mean(axis=0)
    squares = np.square(rows).sum(axis=1)
    along = (rows * rows[np.argsort(squares, kind="stable")[len(rows) * 3 // 4]]).sum(axis=1)
    first = along < 0
    for _ in range(_STEPS):
        if first.all() or not first.any():
            return np.arange(len(rows)), len(rows) // 2, 0.5
        a, b = rows[first].mean(axis=0), rows[~first].mean(axis=0)
        along = (rows * (b - a)).sum(axis=1)
        first = along < ((b - a) * (a + b)).sum() / 2
    spreads = [
        max(squares[side].sum() - side.sum() * np.square(mean).sum(), 0) ** 0.5
        for side, mean in ((first, a), (~first, b))
    ]
    share = spreads[0] / sum(spreads) if sum(spreads) else first.mean()
    return np.argsort(along, kind="stable"), int(first.sum()), float(share)
