"""Search points in memory for a better optimum than Lloyd's alone.

Breathing comes first. Where the points are few and are all of the data, random swaps with
Hartigan's moves follow. `effort` scales both, in work and never in time.
"""

from dataclasses import dataclass

import numpy as np

from dkmeans.algorithms.auto.breathing import assess, breathe, settle
from dkmeans.algorithms.auto.new_centers import by_splits
from dkmeans.algorithms.lloyd import best_of
from dkmeans.algorithms.shared.problem import Clustering, Problem
from dkmeans.engine.block import Block
from dkmeans.engine.blocks import HeldBlocks
from dkmeans.kernels.auto.random_swaps import swap_search, sweep_work
from dkmeans.kernels.nearest.codebook import Codebook
from dkmeans.kernels.nearest.search import labels_of
from dkmeans.kernels.shared.distance import all_squared_distances
from dkmeans.kernels.shared.hashing import stream, uniform

_TRIALS = 12  # swaps for each cluster at effort 1
_SWAP_WORK = 1.5e8  # about 0.15 s
_CANDIDATES = 32


@dataclass(frozen=True)
class Points:
    """Rows of positive weight in this process, and the problem of clustering just them."""

    rows: np.ndarray
    weights: np.ndarray
    problem: Problem

    @classmethod
    def of(cls, block: Block, problem: Problem, n_clusters: int) -> "Points":
        """The block's rows, under the settings of `problem`."""
        if block.weights is not None and not block.weights.all():
            block = block.take(np.flatnonzero(block.weights))
        weights = block.weigh(np.ones(len(block)))
        return cls(block.rows, weights, problem.on(HeldBlocks.of(block, n_clusters)))


def search(
    points: Points, centers: np.ndarray, effort: float, seed: int, whole: bool
) -> Clustering:
    """The best clustering found from these centres. `whole`: the points are all of the data."""
    problem, (n, d), k = points.problem, points.rows.shape, len(centers)
    best = settle(problem, centers)
    swaps = whole and 1 < k < n and 8 * sweep_work(n, k, d) < effort * _SWAP_WORK
    best = breathe(problem, best, [by_splits], min(effort, 1) if swaps else effort, seed, whole)
    if swaps and best.sizes.all():
        labels = labels_of(points.rows, Codebook(best.centers))
        budget = round(effort * _TRIALS * (k + 4)), effort * _SWAP_WORK
        found = swap_search(points.rows, points.weights, labels, k, stream(seed, "swaps"), *budget)
        best = best_of([best, settle(problem, found)])
    return best


def sure_swap(points: Points, centers: np.ndarray, seed: int) -> np.ndarray | None:
    """Centres with the least useful moved to a far row, if that alone lowers the points' SSE."""
    block = Block(points.rows, points.weights, range(len(points.rows)))
    errors, utilities = assess(block, Codebook(centers))
    cumulative = np.cumsum(points.weights * errors)
    if len(centers) < 2 or not len(errors) or not cumulative[-1] > 0:
        return None
    # Evenly spaced draws miss no group that holds a fair share of the error.
    targets = (np.arange(_CANDIDATES) + uniform(seed, np.zeros(1, np.int64))) / _CANDIDATES
    drawn = np.append(np.searchsorted(cumulative, targets * cumulative[-1]), errors.argmax())
    candidates = points.rows[drawn].astype(np.float64)
    falls = errors[:, None] - all_squared_distances(points.rows, candidates)
    gains = np.einsum("i,ij->j", points.weights, np.maximum(falls, 0, out=falls))
    noise = 4 * cumulative[-1] / len(errors)  # one drawn row can stand for half as much error
    if not gains.max() > utilities.min() + noise:
        return None
    centers = centers.copy()
    centers[utilities.argmin()] = candidates[gains.argmax()]
    return centers
