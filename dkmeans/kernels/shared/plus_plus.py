"""Greedy k-means++ on a few weighted points in memory (Arthur and Vassilvitskii, 2007)."""

import numpy as np

from dkmeans.kernels.compiling import inline, kernel
from dkmeans.kernels.shared.distance import frozen, squared_distance
from dkmeans.kernels.shared.hashing import uniform_at


def greedy_choice(points: np.ndarray, weights: np.ndarray, count: int, seed: int) -> np.ndarray:
    """The positions of up to `count` distinct points, each the best of a few draws by error."""
    n, n_trials = len(points), 2 + int(np.log(count))
    picks, trials = np.empty(count, np.intp), np.empty(n_trials, np.intp)
    scratch = np.empty(n), np.empty(n), np.empty((n, n_trials)), np.empty(n_trials)
    points, weights = (frozen(np.asarray(array, np.float64)) for array in (points, weights))
    return picks[: _choose(points, weights, seed, picks, trials, *scratch)]


@inline
def draw_position(cumulative: np.ndarray, fraction: float) -> int:
    """The first position whose running total passes that fraction of the whole."""
    target, low, high = fraction * cumulative[-1], 0, len(cumulative) - 1
    while low < high:
        middle = (low + high) // 2
        low, high = (low, middle) if cumulative[middle] >= target else (middle + 1, high)
    return low


@kernel
def _choose(
    points: np.ndarray,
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
        for i in range(len(points)):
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
        for i in range(len(points)):
            for t in range(n_trials):
                error = squared_distance(points, i, points, trials[t])
                errors_with[i, t] = min(error, errors[i]) if step else error
                costs[t] += weights[i] * errors_with[i, t]
        best = 0
        for t in range(1, n_trials):
            if costs[t] < costs[best] * (1 - 1e-10):  # rounding decides nothing
                best = t
        picks[step] = trials[best]
        for i in range(len(points)):
            errors[i] = errors_with[i, best]
    return len(picks)
