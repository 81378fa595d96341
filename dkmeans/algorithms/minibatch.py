"""Mini-batch k-means (Sculley, 2010): each centre is the running mean of the rows it was given.

One read measures the centres on all rows, and draws the next round's rows from every block.
These are shuffled and cut into batches, so the order of the source does not matter.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dkmeans.algorithms.shared.assignment import all_totals, totals_step
from dkmeans.algorithms.shared.empty_clusters import refill
from dkmeans.algorithms.shared.problem import Clustering, Problem
from dkmeans.algorithms.shared.samples import Sampling, affordable_rows
from dkmeans.algorithms.shared.stopping import StopRule
from dkmeans.engine.block import Block, join
from dkmeans.engine.blocks import Blocks, pairwise
from dkmeans.kernels.any_rows import (
    AnySums,
    directions,
    labels_of,
    means,
    sums_by_label,
)
from dkmeans.kernels.nearest.codebook import Codebook
from dkmeans.kernels.shared.hashing import stream, uniform
from dkmeans.kernels.sparse.rows import Rows

# If all batches counted alike, the first, poorly assigned ones would hold the centres back. So the
# past counts for a share of a round, and a batch's weight grows as a power of its place.
_HEAD_START = 0.02
_FORGETTING = 3


@dataclass(frozen=True)
class RunningMeans(Clustering):
    """A result that further batches can move."""

    counts: np.ndarray  # (k,): the weight behind each centre


@dataclass(frozen=True)
class _State:
    centers: Rows  # to be measured next
    best: RunningMeans | None = None  # the centres of lowest SSE so far
    done: bool = False

    @property
    def objective(self) -> float | None:
        return self.best.objective if self.best else None


def round_size(n_clusters: int, n_features: int, batch_size: int) -> int:
    """The rows that one read draws."""
    wanted = max(128 * batch_size, 512 * n_clusters)
    return affordable_rows(wanted, n_features, max(batch_size, 32 * n_clusters))


def minibatch(problem: Problem, start: Rows, batch_size: int, stop: StopRule) -> RunningMeans:
    """Run rounds of batches until one lowers the SSE of all rows by no more than `stop` allows."""
    size = round_size(len(start), problem.extent.length, batch_size)

    def advance(state: _State) -> _State:
        centers, best = state.centers, state.best
        rounds = len(best.history) if best else 0
        sampling = Sampling.of(problem, size, "batches", rounds)
        how = totals_step(problem.blocks), Codebook(centers), sampling
        totals, parts = problem.blocks.fold(_read, *how, merge=pairwise)
        totals = totals.among(len(centers))
        history = (*(best.history if best else ()), totals.sse)
        empty = totals.sums.members == 0
        if best and best.objective <= totals.sse * (1 + 1e-10):  # noise has overtaken progress
            history = (*best.history, best.objective)
            return _State(centers, replace(best, history=history, n_iter=rounds), done=True)
        met = stop.is_met(history, 0) and not empty.any()
        reason = "max-iter" if rounds >= stop.max_iter and not met else "tol"
        counts = totals.sums.masses
        best = RunningMeans(centers, totals.sse, totals.sums.sizes, history, rounds, reason, counts)
        if met or rounds >= stop.max_iter:
            return _State(centers, best, done=True)
        centers = totals.centers(centers, problem.spherical)  # the read has paid for these means
        if empty.any():
            centers = refill(problem.blocks, centers, empty)
        counts = counts * _HEAD_START * min(sampling.share, 1)
        drawn = join(*parts)
        order = np.argsort(uniform(stream(sampling.seed, "order"), drawn.ids))
        batches = np.array_split(order, max(1, round(len(order) / batch_size)))
        return _State(_follow(drawn, batches, centers, counts, problem.spherical), best)

    result = problem.tracker.iterate("mini-batch", _State(start), advance).best
    assert result
    return result


def one_batch(
    blocks: Blocks, centers: Rows, past: RunningMeans | None, spherical: bool
) -> RunningMeans:
    """Take all the rows as one batch. A second read measures the moved centres on them."""
    [before] = all_totals(blocks, [(0, Codebook(centers))])
    counts = past.counts if past else np.zeros(len(centers))
    centers, counts = _absorb(centers, counts, before.sums, spherical)
    [after] = all_totals(blocks, [(0, Codebook(centers))])
    history, n_iter = (before.sse, after.sse), past.n_iter + 1 if past else 1
    return RunningMeans(centers, after.sse, after.sums.sizes, history, n_iter, "max-iter", counts)


def _follow(
    drawn: Block,
    batches: list[np.ndarray],
    centers: Rows,
    counts: np.ndarray,
    spherical: bool,
) -> Rows:
    """The centres after each batch of positions has moved them in turn."""
    for done, positions in enumerate(batches):
        batch, age = drawn.take(positions), done + _HEAD_START * len(batches)
        labels = labels_of(batch.rows, Codebook(centers))
        sums = sums_by_label(batch.rows, batch.weights, labels, len(centers))
        centers, counts = _absorb(
            centers, counts * (age / (age + 1)) ** _FORGETTING, sums, spherical
        )
    return centers


def _absorb(
    centers: Rows, counts: np.ndarray, sums: AnySums, spherical: bool
) -> tuple[Rows, np.ndarray]:
    """The running means and their weights, after a batch with these sums."""
    added = sums.masses
    counts = counts + added
    rates = np.divide(added, counts, out=np.zeros(len(added)), where=added > 0)
    moved = centers + rates[:, None] * (means(sums, centers) - centers)
    return directions(moved, centers) if spherical else moved, counts


def _read(block: Block, step: Any, book: Codebook, sampling: Sampling) -> tuple[Any, list[Block]]:
    return step(block, [(0, book)])[0], [sampling.draw(block)]
