"""k-means|| (Bahmani et al., 2012): one read for a first row, one a round, one to weigh.

Each round draws a fixed number of candidates by squared distance, so it needs no earlier read for
the total. The candidates, weighted by the rows nearest to them, are then clustered in memory.
"""

from dataclasses import dataclass, replace
from math import ceil

import numpy as np

from dkmeans.algorithms.lloyd import lloyd
from dkmeans.algorithms.seeding.random_rows import random_rows
from dkmeans.algorithms.seeding.request import Request, Seeds, padded
from dkmeans.algorithms.shared.assignment import seed_errors
from dkmeans.algorithms.shared.draws import Draw, at_random
from dkmeans.algorithms.shared.problem import Problem
from dkmeans.algorithms.shared.stopping import StopRule, steady
from dkmeans.engine.block import Block
from dkmeans.engine.blocks import HeldBlocks, pairwise
from dkmeans.kernels.nearest.codebook import Codebook
from dkmeans.kernels.shared.hashing import stream
from dkmeans.kernels.shared.plus_plus import greedy_choice
from dkmeans.kernels.sparse.rows import Rows

DEFAULT_ROUNDS = 5
BYTES_PER_ROW = 12  # the memo: nearest candidate and squared distance


@dataclass(frozen=True)
class Candidates:
    """The rows drawn so far by each restart."""

    rows: tuple[Rows, ...]
    seen: tuple[int, ...]  # how many of them there were before the last round
    rounds: int = 0
    done: bool = False

    @property
    def objective(self) -> None:
        return None


@dataclass(frozen=True)
class _Pool:
    """One restart's candidates, as a block function needs them."""

    key: tuple[str, int]
    everyone: Codebook
    newcomers: Codebook


def kmeans_parallel(problem: Problem, request: Request) -> list[Rows]:
    """`n_clusters` centres for each restart."""
    k, blocks = request.n_clusters, problem.blocks
    count = ceil(request.oversampling * k)
    rounds = DEFAULT_ROUNDS if request.rounds is None else request.rounds
    seeds = [stream(problem.seed, "k-means||", run) for run in range(request.n_runs)]

    def pools(state: Candidates) -> list[_Pool]:
        return [
            _Pool(("candidates", seed), Codebook(rows), Codebook(rows[seen:]))
            for seed, rows, seen in zip(seeds, state.rows, state.seen, strict=True)
        ]

    def advance(state: Candidates) -> Candidates:
        draws = blocks.fold(_draw, pools(state), count, state.rounds, merge=pairwise)
        rows = tuple(np.vstack([old, new.rows]) for old, new in zip(state.rows, draws, strict=True))
        exhausted = all(len(draw.rows) < count for draw in draws)
        enough = state.rounds + 1 >= rounds and min(map(len, rows)) >= k
        return Candidates(rows, tuple(map(len, state.rows)), state.rounds + 1, exhausted or enough)

    def reduce() -> Seeds:
        weights = blocks.fold(_weigh, pools(drawn), merge=pairwise)
        each = zip(drawn.rows, weights, seeds, strict=True)
        return Seeds(tuple(_reduce(problem, *parts, k) for parts in each))

    first = random_rows(problem, replace(request, n_clusters=1))
    start = Candidates(tuple(first), (0,) * len(first), done=k == 1)
    drawn = problem.tracker.iterate("k-means-parallel", start, advance)
    return list(problem.tracker.once("reduce-candidates", Seeds, reduce).centers)


def _closest(block: Block, pool: _Pool) -> tuple[np.ndarray, np.ndarray]:
    """Each row's nearest candidate and error, searching only the newcomers if the rest is known."""
    seen = len(pool.everyone) - len(pool.newcomers)
    known, labels, errors = block.memo.pop(pool.key, (None, None, None))
    if known != seen:
        return seed_errors(block, pool.everyone)
    if len(pool.newcomers):
        new_labels, new_errors = seed_errors(block, pool.newcomers)
        labels += (new_errors < errors) * (new_labels + seen - labels)
        np.minimum(errors, new_errors, out=errors)
    return labels, errors


def _draw(block: Block, pools: list[_Pool], count: int, round_number: int) -> list[Draw]:
    draws = []
    for pool in pools:
        labels, errors = _closest(block, pool)
        draws.append(at_random(block, errors, count, stream(pool.key[1], round_number)))
        block.memo[pool.key] = len(pool.everyone), labels, errors
    return draws


def _weigh(block: Block, pools: list[_Pool]) -> list[np.ndarray]:
    return [np.bincount(_closest(block, p)[0], block.weights, len(p.everyone)) for p in pools]


def _reduce(problem: Problem, candidates: Rows, weights: np.ndarray, seed: int, k: int) -> Rows:
    """Cluster the weighted candidates down to k centres."""
    weights = steady(weights / weights.sum())
    centers = padded(candidates[greedy_choice(candidates, weights, k, seed)], k)
    if len(candidates) <= k:
        return centers
    points = HeldBlocks.of(Block(candidates, weights, range(len(candidates))), k)
    return lloyd(problem.on(points), [centers], StopRule(max_iter=30, tol=1e-4))[0].centers
