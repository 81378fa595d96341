"""A histogram of every feature in every cluster, whose bins know their least and greatest value."""

from typing import NamedTuple

import numpy as np

from dkmeans.kernels.compiling import inline, kernel
from dkmeans.kernels.shared.distance import frozen
from dkmeans.kernels.shared.sums import weights_or_empty

BYTES_PER_BIN = 24


class Binning(NamedTuple):
    """Bins from `low` to `high`. The first and the last bin take what lies outside."""

    low: np.ndarray  # (k, d)
    high: np.ndarray
    n_bins: int
    by_rank: bool  # whether bins hold equally many float64 numbers, rather than equal lengths


def histograms(
    rows: np.ndarray, weights: np.ndarray | None, labels: np.ndarray, binning: Binning
) -> np.ndarray:
    """(k, d, n_bins, 3): each bin's weight, least value, and greatest value negated."""
    low, high, n_bins, by_rank = binning
    table = np.full((*low.shape, n_bins, 3), np.inf)
    table[..., 0] = 0
    length = (_ranks(high) - _ranks(low)).astype(np.float64) if by_rank else high - low
    scale = (n_bins - 2.5) / np.maximum(length, 1e-300)  # puts `high` in the last inner bin
    arrays = frozen(rows), weights_or_empty(weights), frozen(labels), frozen(low)
    _tally(*arrays, scale, by_rank, table)
    return table


def merge_histograms(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The histograms of two sets of rows together."""
    table = np.minimum(first, second)
    np.add(first[..., 0], second[..., 0], out=table[..., 0])
    return table


def _ranks(values: np.ndarray) -> np.ndarray:
    """`_rank` of an array."""
    bits = (values + 0.0).view(np.uint64)
    return np.where(values < 0, ~bits, bits | np.uint64(1 << 63))


@inline
def _rank(value: float) -> np.uint64:
    """The place of a number among all float64."""
    bits = np.float64(value + 0.0).view(np.uint64)
    return ~bits if value < 0 else bits | np.uint64(1 << 63)


@kernel
def _tally(
    rows: np.ndarray,
    weights: np.ndarray,
    labels: np.ndarray,
    low: np.ndarray,
    scale: np.ndarray,
    by_rank: bool,
    table: np.ndarray,
) -> None:
    last = table.shape[2] - 1.0
    for i in range(len(rows)):
        j, weight = np.uint32(labels[i]), weights[i] if len(weights) else 1.0
        for f in range(rows.shape[1] if weight > 0 else 0):
            value = np.float64(rows[i, f])
            offset = value - low[j, f]
            if by_rank and offset > 0:
                offset = np.float64(_rank(value) - _rank(low[j, f]))
            place = offset * scale[j, f] + 1 if offset >= 0 else 0.0
            b = np.uint32(place if place < last else last)
            least, greatest = table[j, f, b, 1], table[j, f, b, 2]
            table[j, f, b, 0] += weight
            table[j, f, b, 1] = value if value < least else least
            table[j, f, b, 2] = -value if -value < greatest else greatest
