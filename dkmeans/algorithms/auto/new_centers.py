"""Two ways to add centres where they are missing."""

import numpy as np

from dkmeans.algorithms.lloyd import lloyd
from dkmeans.algorithms.shared.assignment import nearest_errors, nearest_labels, partial_totals
from dkmeans.algorithms.shared.draws import Draw, at_random
from dkmeans.algorithms.shared.problem import Problem
from dkmeans.algorithms.shared.stopping import StopRule, steady
from dkmeans.engine.block import Block
from dkmeans.engine.blocks import pairwise
from dkmeans.kernels.auto.splits import second_halves
from dkmeans.kernels.nearest.codebook import Codebook
from dkmeans.kernels.shared.hashing import uniform
from dkmeans.kernels.shared.sums import Sums, combine, means

_SPLIT_ROUNDS = 4
_STRAY_SHARE = 0.08
_AMONG_STRAYS = StopRule(max_iter=20, tol=1e-4, refills=False)

_Starters = tuple[np.ndarray, np.ndarray]  # for each cluster, the highest priority and its row


def by_splits(problem: Problem, centers: np.ndarray, count: int, seed: int) -> np.ndarray:
    """Cut in two the `count` clusters that gain most from it, by 2-means within each."""
    blocks, book = problem.blocks, Codebook(centers)
    [whole] = blocks.fold(partial_totals, [(0, book)], merge=pairwise)
    # A second half starts towards one of the cluster's rows. At the row, it would stay alone there.
    drawn = blocks.fold(_starters, book, seed, merge=_higher)[1]
    first, second = centers, (drawn + 3 * centers) / 4
    for _ in range(_SPLIT_ROUNDS):
        taken = blocks.fold(_second_halves, book, first, second, merge=combine)
        left = combine(whole.sums, taken, -1)
        first, second = means(left, first), means(taken, second)
    total = np.where(whole.sums.masses > 0, whole.sums.masses, 1)
    gains = left.masses * (taken.masses / total) * ((first - second) ** 2).sum(axis=1)
    split = np.argsort(-steady(gains), kind="stable")[:count]
    centers = centers.copy()
    centers[split] = first[split]
    return np.vstack([centers, second[split]])


def by_strays(problem: Problem, centers: np.ndarray, count: int, seed: int) -> np.ndarray:
    """Add the centres of a clustering of the rows of highest error.

    With many features, a cluster without a centre is shared out among many others, and cutting any
    one of those does not find it.
    """
    blocks, book, preview = problem.blocks, Codebook(centers), problem.preview()
    errors = nearest_errors(Block(preview, None, range(len(preview))), book)[1]
    cut = float(np.quantile(errors, 1 - _STRAY_SHARE)) if len(errors) else np.inf
    about = round(_STRAY_SHARE * blocks.n_rows) + 1
    strays, drawn = blocks.select(_strays, book, cut, count, seed, about=about)
    if not len(drawn.rows):
        return centers
    return np.vstack([centers, lloyd(problem.on(strays), [drawn.rows], _AMONG_STRAYS)[0].centers])


def _starters(block: Block, book: Codebook, seed: int) -> _Starters:
    """A row of each cluster, drawn by error; the centre itself if it has none."""
    labels, errors = nearest_errors(block, book)
    priorities = block.weigh(errors) / -np.log(uniform(seed, block.ids))
    highest, rows = np.zeros(len(book)), book.centers.copy()
    np.maximum.at(highest, labels, priorities)
    drawn = np.flatnonzero((priorities == highest[labels]) & (priorities > 0))
    rows[labels[drawn]] = block.rows[drawn]
    return highest, rows


def _higher(a: _Starters, b: _Starters) -> _Starters:
    return np.maximum(a[0], b[0]), np.where((a[0] > b[0])[:, None], a[1], b[1])


def _second_halves(block: Block, book: Codebook, first: np.ndarray, second: np.ndarray) -> Sums:
    return second_halves(block.rows, block.weights, nearest_labels(block, book), first, second)


def _strays(block: Block, book: Codebook, cut: float, count: int, seed: int) -> tuple[Block, Draw]:
    strays = block.take(np.flatnonzero(nearest_errors(block, book)[1] > cut))
    return strays, at_random(strays, np.ones(len(strays)), count, seed)
