"""Greedy k-means++ on a few weighted points in memory (Arthur and Vassilvitskii, 2007)."""

from typing import Any

import numpy as np
from numba import types
from numba.extending import overload

from dkmeans.kernels.compiling import INLINE_OPTIONS, inline, kernel
from dkmeans.kernels.shared.distance import frozen, squared_distance
from dkmeans.kernels.shared.hashing import uniform_at
from dkmeans.kernels.sparse.distance import walked_distance
from dkmeans.kernels.sparse.rows import Rows, SparseRows


def greedy_choice(points: Rows, weights: np.ndarray, count: int, seed: int) -> np.ndarray:
    """The positions of up to `count` distinct points, each the best of a few draws by error."""
    n, n_trials = len(points), 2 + int(np.log(count))
    picks, trials = np.empty(count, np.intp), np.empty(n_trials, np.intp)
    scratch = np.empty(n), np.empty(n), np.empty((n, n_trials)), np.empty(n_trials)
    points, weights = points.astype(np.float64), frozen(np.asarray(weights, np.float64))
    points = points.csr if isinstance(points, SparseRows) else frozen(points)
    return picks[: _choose(points, weights, seed, picks, trials, *scratch)]


@inline
def draw_position(cumulative: np.ndarray, fraction: float) -> int:
    """The first position whose running total passes that fraction of the whole."""
    target, low, high = fraction * cumulative[-1], 0, len(cumulative) - 1
    while low < high:
        middle = (low + high) // 2
        low, high = (low, middle) if cumulative[middle] >= target else (middle + 1, high)
    return low


def _between(points: Any, i: int, j: int) -> float:
    """In a kernel, the squared distance between two dense or sparse points."""
    raise NotImplementedError


@overload(_between, jit_options=INLINE_OPTIONS)
def _by_form(points, i, j):  # type: ignore[no-untyped-def]  # noqa: ARG001
    distance = squared_distance if isinstance(points, types.Array) else walked_distance
    return lambda points, i, j: distance(points, i, points, j)


@kernel
def _choose(
    points: Any,
    weights: np.ndarray,
    seed: int,
    picks: np.ndarray,
    trials: np.ndarray,
    errors: np.ndarray,
    cumulative: np.ndarray,
    errors_with: np.ndarray,
    costs: np.ndarray,
) -> int:
    for step in range(len(picks)):
        total = 0.0
        for i in range(len(weights)):
            total += weights[i] * (errors[i] if step else 1.0)
            cumulative[i] = total
        if not total > 0:
            return step
        n_trials = len(trials) if step else 1
        for t in range(n_trials):
            trials[t], costs[t] = (
                draw_position(cumulative, uniform_at(seed, step * len(trials) + t)),
                0.0,
            )
        for i in range(len(weights)):
            for t in range(n_trials):
                error = _between(points, i, trials[t])
                errors_with[i, t] = min(error, errors[i]) if step else error
                costs[t] += weights[i] * errors_with[i, t]
        best = 0
        for t in range(1, n_trials):
            if costs[t] < costs[best] * (1 - 1e-10):  # rounding decides nothing
                best = t
        picks[step] = trials[best]
        for i in range(len(weights)):
            errors[i] = errors_with[i, best]
    return len(picks)
