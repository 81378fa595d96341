"""Search points in memory for a better optimum than Lloyd's alone.

Breathing (Fritzke, 2020) adds centres where a split gains most, settles, and removes as many of the
least useful. Where the points are few and are all of the data, random swaps with Hartigan's moves
follow. `effort` scales both, in work and never in time.
"""

from dataclasses import dataclass

import numpy as np

from dkmeans.algorithms.lloyd import best_of, lloyd
from dkmeans.algorithms.problem import Clustering, Problem
from dkmeans.algorithms.stopping import StopRule
from dkmeans.engine.block import Block
from dkmeans.engine.blocks import HeldBlocks
from dkmeans.engine.preparation import normalized
from dkmeans.kernels.codebook import Codebook
from dkmeans.kernels.distance import all_squared_distances, squared_errors
from dkmeans.kernels.hashing import stream, uniform
from dkmeans.kernels.nearest import labels_of, nearest
from dkmeans.kernels.splits import halves_of
from dkmeans.kernels.swaps import swap_search, sweep_work

_SETTLE = StopRule(max_iter=40, tol=1e-4)
_INHALE = StopRule(max_iter=3, tol=1e-3)
_PASSES = 200  # Lloyd iterations that breathing may spend at effort 1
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

    def settle(self, centers: np.ndarray, stop: StopRule = _SETTLE) -> Clustering:
        """Lloyd's iterations from these centres."""
        if self.problem.spherical:
            centers = normalized(centers.copy())
        return lloyd(self.problem, [centers], stop)[0]

    def assess(self, centers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each row's squared error, and by how much the SSE would rise without each centre."""
        labels, near, far = nearest(self.rows, Codebook(centers), exact=True)
        losses = self.weights * (far - near) * (far + near)
        return near * near, np.bincount(labels, losses, len(centers))


def search(
    points: Points, centers: np.ndarray, effort: float, seed: int, whole: bool
) -> Clustering:
    """The best clustering found from these centres. `whole`: the points are all of the data."""
    best = points.settle(centers)
    (n, d), k = points.rows.shape, len(centers)
    if not effort or not 1 < k < n or not best.sizes.all():
        return best
    swaps = whole and 8 * sweep_work(n, k, d) < effort * _SWAP_WORK
    best = _breathe(points, best, min(effort, 1) if swaps else effort, seed, whole)
    if swaps and best.sizes.all():
        labels = labels_of(points.rows, Codebook(best.centers))
        budget = round(effort * _TRIALS * (k + 4)), effort * _SWAP_WORK
        found = swap_search(points.rows, points.weights, labels, k, stream(seed, "swaps"), *budget)
        best = best_of([best, points.settle(found)])
    return best


def sure_swap(points: Points, centers: np.ndarray, seed: int) -> np.ndarray | None:
    """Centres with the least useful moved to a far row, if that alone lowers the points' SSE."""
    errors, utilities = points.assess(centers)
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


def _breathe(points: Points, best: Clustering, effort: float, seed: int, whole: bool) -> Clustering:
    k = len(best.centers)
    deepest = min(k, len(points.rows) - k, max(4, k // 8))
    depth, rounds, passes, breath = deepest, effort, 0, 0
    while rounds > 0 and passes < effort * _PASSES and best.objective > 0:
        breath += 1
        more = points.settle(inhale(points, best.centers, depth, stream(seed, breath)), _INHALE)
        found = points.settle(_exhale(points, more.centers, k))
        passes += len(more.history) + len(found.history)
        # On a coreset, any centre can gain about one row's error by fitting the draw.
        worthwhile = max(_SETTLE.tol, 0 if whole else depth / len(points.rows))
        gained = found.objective < best.objective * (1 - worthwhile)
        best = best_of([best, found])
        if not gained:  # breathe more shallowly, and at last start over
            depth, rounds = (depth // 2, rounds) if depth > 1 else (deepest, rounds - 1)
    return best


def inhale(points: Points, centers: np.ndarray, count: int, seed: int) -> np.ndarray:
    """Split the `count` clusters that gain most from it."""
    k = len(centers)
    labels = labels_of(points.rows, Codebook(centers))
    # A cluster's second half starts at one of its rows, drawn by error.
    costs = points.weights * squared_errors(points.rows, centers, labels)
    priorities = costs / -np.log(uniform(seed, np.arange(len(costs))))
    highest = np.zeros(k)
    np.maximum.at(highest, labels, priorities)
    drawn = np.flatnonzero((priorities == highest[labels]) & (costs > 0))
    halves = np.repeat(centers, 2, axis=0)
    halves[2 * labels[drawn] + 1] = points.rows[drawn]
    halves[1::2] = (halves[1::2] + 3 * centers) / 4  # nearer, or in many dimensions it stays alone
    gains = halves_of(points.rows, points.weights, labels, halves, rounds=4)
    split = np.argsort(-gains, kind="stable")[:count]
    centers = centers.copy()
    centers[split] = halves[2 * split]
    return np.vstack([centers, halves[2 * split + 1]])


def _exhale(points: Points, centers: np.ndarray, n_clusters: int) -> np.ndarray:
    """Remove the least useful centres, sparing the neighbour that takes over from each."""
    keep, spared = np.ones(len(centers), bool), np.zeros(len(centers), bool)
    surplus = len(centers) - n_clusters
    for j in np.argsort(points.assess(centers)[1], kind="stable"):
        if surplus and not spared[j]:
            keep[j], surplus = False, surplus - 1
            distances = all_squared_distances(centers, centers[j : j + 1])[:, 0]
            spared[np.where(keep, distances, np.inf).argmin()] = True
    return centers[keep]
