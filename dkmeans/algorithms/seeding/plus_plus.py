"""k-means++ (Arthur and Vassilvitskii, 2007): each centre is a row drawn by squared distance.

The draw is inverse transform sampling in two steps. A read gives each block's total, and so the
block in which a uniform share of the grand total is reached; that block alone then gives the row.
"""

import operator

import numpy as np

from dkmeans.algorithms.seeding.one_by_one import Chosen, costs, grow
from dkmeans.algorithms.seeding.request import Request
from dkmeans.algorithms.shared.problem import Problem
from dkmeans.engine.block import Block
from dkmeans.kernels.any_rows import zeros
from dkmeans.kernels.shared.hashing import stream, uniform
from dkmeans.kernels.sparse.rows import Rows


def kmeans_plus_plus(problem: Problem, request: Request) -> list[Rows]:
    """`n_clusters` rows for each restart."""
    blocks, runs = problem.blocks, range(request.n_runs)
    nothing = zeros(0, blocks.n_features, blocks.extent.sparse)

    def pick(chosen: Chosen) -> list[Rows]:
        totals = np.array(blocks.fold(_totals, chosen))  # (n_blocks, n_runs)
        shares = uniform(stream(problem.seed, "k-means++", chosen.rounds), np.arange(len(runs)))
        places = {run: _locate(totals[:, run], shares[run]) for run in runs if totals[:, run].any()}
        if not places:
            return [nothing for _ in runs]
        targets = {run: (blocks.spans[at], share) for run, (at, share) in places.items()}
        holders = sorted({at for at, _ in places.values()})
        rows = blocks.fold(_rows_at, chosen, targets, merge=operator.or_, only=holders)
        return [rows.get(run, nothing) for run in runs]

    return grow(
        problem, "k-means-plus-plus", Chosen((nothing,) * len(runs), request.n_clusters), pick
    )


def _locate(amounts: np.ndarray, share: float) -> tuple[int, float]:
    """The positive amount within which that share of the total is reached, and how far into it."""
    positive = np.flatnonzero(amounts)
    running = np.cumsum(amounts[positive])
    target = share * running[-1]
    at = min(int(np.searchsorted(running, target)), len(positive) - 1)
    before = running[at - 1] if at else 0.0
    return int(positive[at]), (target - before) / amounts[positive[at]]


def _totals(block: Block, chosen: Chosen) -> list[list[float]]:
    return [[costs(block, chosen, run).sum() for run in range(len(chosen.centers))]]


def _rows_at(
    block: Block, chosen: Chosen, targets: dict[int, tuple[range, float]]
) -> dict[int, Rows]:
    return {
        run: block.rows[[_locate(costs(block, chosen, run), share)[0]]]
        for run, (span, share) in targets.items()
        if span == block.span
    }
