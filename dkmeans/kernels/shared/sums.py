"""Weighted sums per cluster, carried in two float64 each (about 32 digits).

At that precision the order of the additions no longer shows in the float64 means. So chunking,
worker count and caching cannot tip a tie, and a row can be subtracted as exactly as it was added.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dkmeans.kernels.compiling import inline, kernel
from dkmeans.kernels.shared.distance import frozen
from dkmeans.kernels.simd.vectors import fused_multiply_add, load_doubles, prefetch, splat, store


class Sums(NamedTuple):
    """Sums of `weight * row`, with the sum of weights as one more column."""

    high: np.ndarray  # (k, d + 1)
    low: np.ndarray  # (k, d + 1): what `high` lost to rounding
    sizes: np.ndarray  # (k,) int64: rows, whatever their weight
    members: np.ndarray  # (k,) int64: rows of positive weight

    @property
    def masses(self) -> np.ndarray:
        """The weight of each cluster."""
        return self.high[:, -1] + self.low[:, -1]

    def __reduce__(self) -> tuple[Any, ...]:
        return _writable, tuple(self)


def _writable(*parts: np.ndarray) -> Sums:
    """Arrays can arrive read-only from the network, and kernels are compiled for writable sums."""
    return Sums(*(np.require(part, requirements=["C", "A", "W"]) for part in parts))


def no_sums(n_clusters: int, n_features: int) -> Sums:
    """The sums of no rows."""
    shape = n_clusters, n_features + 1
    return Sums(
        np.zeros(shape),
        np.zeros(shape),
        np.zeros(n_clusters, np.int64),
        np.zeros(n_clusters, np.int64),
    )


def copy_sums(sums: Sums) -> Sums:
    """Sums that can change on their own."""
    return Sums(sums.high.copy(), sums.low.copy(), sums.sizes.copy(), sums.members.copy())


def combine(first: Sums, second: Sums, sign: int = 1) -> Sums:
    """first + sign * second."""
    result = Sums(*(np.empty(part.shape, part.dtype) for part in first))
    _combine(first, second, sign, result)
    return result


def gathered(parts: Sequence[tuple[np.ndarray, Sums]], n_clusters: int) -> Sums:
    """The total of sums that each cover some clusters only, and come with their places."""
    total = no_sums(n_clusters, parts[0][1].high.shape[1] - 1)
    for places, part in parts:
        _add_at(total, frozen(places.astype(np.intp, copy=False)), part)
    return total


def sums_by_label(
    rows: np.ndarray, weights: np.ndarray | None, labels: np.ndarray, n_clusters: int
) -> Sums:
    """Sum rows under int32 labels."""
    sums = no_sums(n_clusters, rows.shape[1])
    _add_rows(sums, frozen(rows), weights_or_empty(weights), frozen(labels))
    return sums


def means(sums: Sums, fallback: np.ndarray) -> np.ndarray:
    """Each cluster's mean, or its row of `fallback` if it has no weight."""
    result = np.array(fallback, np.float64, order="C")
    _divide(sums.high, sums.low, sums.members, result)
    return result


_UNWEIGHTED = frozen(np.empty(0))


def weights_or_empty(weights: np.ndarray | None) -> np.ndarray:
    """Weights as kernels take them: an empty array stands for all ones."""
    return _UNWEIGHTED if weights is None else frozen(weights)


@inline
def two_sum(a: Any, b: Any) -> Any:
    """a + b, and the exact error of that addition (Knuth). For scalars and vectors."""
    total = a + b
    part = total - a
    return total, (a - (total - part)) + (b - part)


@inline
def add_row(
    sums: Sums, j: int, rows: np.ndarray, i: int, weight: float, sign: int, later: int
) -> None:
    """Add row i to cluster j, or with sign -1 take it out. Row `later` is fetched meanwhile."""
    d, cluster = rows.shape[1], np.uintp(j)
    sums.sizes[cluster] += sign
    sums.members[cluster] += sign * (weight > 0)
    weight *= sign
    whole = d - d % 4
    for f in range(0, whole, 4):
        at = j * (d + 1) + f
        prefetch(rows, later * d + f)
        x = load_doubles(rows, i * d + f, 4)
        total, lost = two_sum(load_doubles(sums.high, at, 4), x * splat(weight, x))
        store(sums.high, at, total)
        store(sums.low, at, load_doubles(sums.low, at, 4) + lost)
    for f in range(whole, min(d, whole + 3)):
        _add(sums, cluster, np.uintp(f), weight * rows[np.uintp(i), np.uintp(f)])
    _add(sums, cluster, np.uintp(d), weight)
    if sums.members[cluster] == 0:  # leave no residue behind
        for f in range(d + 1):
            sums.high[cluster, f] = sums.low[cluster, f] = 0.0


@inline
def rows_ahead(rows: np.ndarray) -> int:
    """How many rows are added in the time that memory takes to deliver one."""
    return min(8, 1 + 512 // rows.shape[1])


@inline
def _add(sums: Sums, j: int, f: int, value: float) -> None:
    sums.high[j, f], lost = two_sum(sums.high[j, f], value)
    sums.low[j, f] += lost


@kernel
def _add_rows(sums: Sums, rows: np.ndarray, weights: np.ndarray, labels: np.ndarray) -> None:
    ahead = rows_ahead(rows)
    for i in range(len(rows)):
        weight = weights[i] if len(weights) else 1.0
        add_row(sums, np.intp(labels[i]), rows, i, weight, 1, i + ahead)


@kernel
def _combine(first: Sums, second: Sums, sign: int, out: Sums) -> None:
    for j in range(len(out.high)):
        out.sizes[j] = first.sizes[j] + sign * second.sizes[j]
        out.members[j] = first.members[j] + sign * second.members[j]
        alive = 1.0 if out.members[j] else 0.0
        for f in range(out.high.shape[1]):
            total, lost = two_sum(first.high[j, f], sign * second.high[j, f])
            out.high[j, f] = alive * total
            out.low[j, f] = alive * (first.low[j, f] + sign * second.low[j, f] + lost)


@kernel
def _add_at(total: Sums, places: np.ndarray, part: Sums) -> None:
    for i in range(len(places)):
        j = np.uintp(places[i])
        total.sizes[j] += part.sizes[i]
        total.members[j] += part.members[i]
        for f in range(total.high.shape[1]):
            total.high[j, f], lost = two_sum(total.high[j, f], part.high[i, f])
            total.low[j, f] = total.low[j, f] + part.low[i, f] + lost


@kernel
def _divide(high: np.ndarray, low: np.ndarray, members: np.ndarray, out: np.ndarray) -> None:
    d = out.shape[1]
    for j in range(len(out)):
        weight, weight_rest = two_sum(high[j, d], low[j, d])
        if members[j] and weight > 0:
            for f in range(d):
                out[j, f] = quotient(high[j, f], low[j, f], weight, weight_rest)


@inline
def quotient(high: float, low: float, weight: float, weight_rest: float) -> float:
    """With one step of long division, so that the mean of equal rows is that very row."""
    total, rest = two_sum(high, low)
    mean = total / weight
    return mean + (fused_multiply_add(-mean, weight, total) + rest - mean * weight_rest) / weight
