"""Clusters as running means of coded rows, and what it costs a row to join or leave one."""

from typing import Any, NamedTuple

import numpy as np

from dkmeans.kernels.codes.coding import STEP, Coded
from dkmeans.kernels.compiling import inline
from dkmeans.kernels.simd import vectors as simd

LISTED = 8  # a row's own cluster, then the others that it knows
NONE = -1


class Batch(NamedTuple):
    """Training rows, with what is remembered of each."""

    codes: np.ndarray
    facts: np.ndarray
    weights: np.ndarray  # (m,) float64, all positive
    lists: np.ndarray  # (m, LISTED) int32 clusters, or NONE
    sides: np.ndarray  # (m,) int8: the half of its cluster that it is in, while those are tried

    @property
    def coded(self) -> Coded:
        return Coded(self.codes, self.facts)

    def part(self, rows: slice) -> "Batch":
        """A view of consecutive rows."""
        return Batch(*(column[rows] for column in self))


class Clusters(NamedTuple):
    """All in the frame of the codes."""

    means: np.ndarray  # (k, padded d) float32
    masses: np.ndarray  # (k,) float64
    sizes: np.ndarray  # (k,) int64
    # Only under the cosine distance, and otherwise empty: the frame's padded origin, and each
    # mean's squared distance from the true origin.
    origin: np.ndarray
    squares: np.ndarray

    @classmethod
    def empty(cls, n_clusters: int, width: int, origin: np.ndarray | None = None) -> "Clusters":
        means = simd.aligned((n_clusters, width), np.float32)
        means.fill(0)
        padded = np.zeros(0 if origin is None else width, np.float32)
        if origin is not None:
            padded[: len(origin)] = origin
        squares = np.zeros(0 if origin is None else n_clusters)
        return cls(means, np.zeros(n_clusters), np.zeros(n_clusters, np.int64), padded, squares)

    def measured_like(self, other: "Clusters") -> "Clusters":
        """The same means, under the other's distance."""
        if not len(other.origin):
            return self
        squares = np.square(self.means + other.origin).sum(axis=1, dtype=np.float64)
        return self._replace(origin=other.origin, squares=squares)


@inline
def cost(clusters: Clusters, j: int, distance: float, weight: float) -> float:
    """How the SSE rises, per weight, as a row joins cluster j at this squared distance.

    A negative weight gives the fall as a member leaves, and none its share of the SSE.
    """
    mass = clusters.masses[j]
    if not len(clusters.squares):
        return distance * mass / (mass + weight)
    # With unit centres a cluster's SSE is 2 (mass - |sum|).
    square = clusters.squares[j]
    twice = mass * (1 + square - distance)  # 2 x.sum
    before = mass * np.sqrt(square)
    after = np.sqrt(max(before * before + weight * (twice + weight), 0))
    return 2 - 2 * (twice + weight) / max(before + after, 1e-300)


@inline
def may_leave(clusters: Clusters, j: int, weight: float) -> bool:
    """Not the last row; nor one so heavy that the mean of the others is lost in its rounding."""
    return clusters.sizes[j] > 1 and clusters.masses[j] > 1.01 * weight


@inline
def distance_to(clusters: Clusters, j: int, batch: Batch, i: int) -> float:
    """The squared distance from row i to the current mean of cluster j."""
    width = batch.codes.shape[1]
    even = odd = simd.splat(0, simd.load_floats(clusters.means, 0))
    step = simd.splat(batch.facts[i, STEP], even)
    for f in range(0, width, 32):
        a = _apart(clusters, j * width + f, batch, i * width + f, step)
        b = _apart(clusters, j * width + f + 16, batch, i * width + f + 16, step)
        even, odd = even + a * a, odd + b * b
    return simd.sum_of_lanes(even + odd)


@inline
def transfer(clusters: Clusters, j: int, batch: Batch, i: int, sign: int) -> None:
    """Add row i to cluster j, or with sign -1 take it out."""
    width, weight = batch.codes.shape[1], sign * batch.weights[i]
    clusters.masses[j] += weight
    clusters.sizes[j] += sign
    square = simd.splat(0, simd.load_floats(clusters.means, 0))
    step = simd.splat(batch.facts[i, STEP], square)
    rate = simd.splat(weight / clusters.masses[j], square)
    for f in range(0, width, 16):
        pull = rate * _apart(clusters, j * width + f, batch, i * width + f, step)
        mean = simd.load_floats(clusters.means, j * width + f) + pull
        simd.store(clusters.means, j * width + f, mean)
        if len(clusters.squares):
            mean = mean + simd.load_floats(clusters.origin, f)
            square = square + mean * mean
    if len(clusters.squares):
        clusters.squares[j] = simd.sum_of_lanes(square)


@inline
def fetch_mean(clusters: Clusters, j: int) -> None:
    """Start loading a mean."""
    width = clusters.means.shape[1]
    for f in range(0, width, 16):
        simd.prefetch(clusters.means, j * width + f)


@inline
def _apart(clusters: Clusters, at: int, batch: Batch, start: int, step: Any) -> Any:
    return simd.load_floats(batch.codes, start) * step - simd.load_floats(clusters.means, at)
