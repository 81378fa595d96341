"""Breathing (Fritzke, 2020): add centres, settle, and remove as many of the least useful."""

from collections.abc import Callable, Sequence

import numpy as np

from dkmeans.algorithms.lloyd import best_of, lloyd
from dkmeans.algorithms.shared.problem import Clustering, Problem
from dkmeans.algorithms.shared.stopping import StopRule, steady
from dkmeans.engine.block import Block
from dkmeans.kernels.any_rows import normalized
from dkmeans.kernels.nearest.codebook import Codebook
from dkmeans.kernels.nearest.search import nearest
from dkmeans.kernels.shared.distance import all_squared_distances
from dkmeans.kernels.shared.hashing import stream

# Given centres, a count and a seed: those centres, and up to that many more.
Growth = Callable[[Problem, np.ndarray, int, int], np.ndarray]

SETTLE = StopRule(max_iter=40, tol=1e-4)
_INHALE = StopRule(max_iter=3, tol=1e-3)
_PASSES = 200  # Lloyd iterations that breathing may spend at effort 1


def settle(problem: Problem, centers: np.ndarray, stop: StopRule = SETTLE) -> Clustering:
    """Lloyd's iterations from these centres."""
    if problem.spherical:
        centers = normalized(centers.copy())
    return lloyd(problem, [centers], stop)[0]


def breathe(
    problem: Problem,
    best: Clustering,
    growths: Sequence[Growth],
    effort: float,
    seed: int,
    whole: bool,
) -> Clustering:
    """Try each way to grow for as long as it gains. `whole`: the rows are all of the data."""
    n, k = problem.blocks.n_rows, len(best.centers)
    if not 1 < k < n or not best.sizes.all():
        return best
    deepest = min(k, n - k, max(4, k // 8))
    depth, rounds, turn, passes, breath = deepest, effort, 0, 0, 0
    while rounds > 0 and passes < effort * _PASSES and best.objective > 0:
        breath += 1
        grown = growths[turn](problem, best.centers, depth, stream(seed, breath))
        more = settle(problem, grown, _INHALE)
        found = settle(problem, _exhale(problem, more.centers, k))
        passes += len(more.history) + len(found.history)
        # On drawn rows, any centre can gain about one row's error by fitting the draw.
        worthwhile = max(SETTLE.tol, 0 if whole else depth / n)
        gained = found.objective < best.objective * (1 - worthwhile)
        best = best_of([best, found])
        turn = turn if gained else (turn + 1) % len(growths)
        if not gained and not turn:  # breathe more shallowly, and at last start over
            depth, rounds = (depth // 2, rounds) if depth > 1 else (deepest, rounds - 1)
    return best


def assess(block: Block, book: Codebook) -> tuple[np.ndarray, np.ndarray]:
    """Each row's squared error, and by how much the SSE would rise without each centre."""
    labels, near, far = nearest(block.rows, book, exact=True)
    return near * near, np.bincount(labels, block.weigh((far - near) * (far + near)), len(book))


def _utilities(block: Block, book: Codebook) -> np.ndarray:
    return assess(block, book)[1]


def _exhale(problem: Problem, centers: np.ndarray, n_clusters: int) -> np.ndarray:
    """Remove the least useful centres, sparing the neighbour that takes over from each."""
    keep, spared = np.ones(len(centers), bool), np.zeros(len(centers), bool)
    surplus = len(centers) - n_clusters
    utilities = steady(problem.blocks.fold(_utilities, Codebook(centers)))
    for j in np.argsort(utilities, kind="stable"):
        if surplus and not spared[j]:
            keep[j], surplus = False, surplus - 1
            distances = all_squared_distances(centers, centers[j : j + 1])[:, 0]
            spared[np.where(keep, distances, np.inf).argmin()] = True
    return centers[keep]
