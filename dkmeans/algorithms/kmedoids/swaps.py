"""Refine medoids on all rows: find a cluster's middle, propose rows, and make the best swaps.

Rows near the middle of a cluster are judged as its medoid, on its rows alone, so that all clusters
can change at once. A few rows drawn by their distance are judged against every medoid.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from dkmeans.algorithms.kmedians import cluster_medians
from dkmeans.algorithms.kmedoids.clara import ROUNDING, Medoids, best_swap
from dkmeans.algorithms.shared import plain_distances
from dkmeans.algorithms.shared.draws import Draw, at_random, lowest
from dkmeans.algorithms.shared.problem import Clustering, Problem
from dkmeans.algorithms.shared.stopping import StopRule
from dkmeans.engine.block import Block
from dkmeans.engine.blocks import pairwise
from dkmeans.kernels.any_rows import normalized
from dkmeans.kernels.kmedoids import swap_costs
from dkmeans.kernels.shared.hashing import stream
from dkmeans.kernels.shared.plain_distances import TwoNearest, distance_table, strips
from dkmeans.kernels.shared.sums import Sums, combine, means, sums_by_label

CANDIDATES = 16  # for each cluster, and once more for all
_PIECE_VALUES = 1 << 18  # rows of one cluster that are copied together


@dataclass(frozen=True)
class MedoidClustering(Clustering):
    """A result whose centres are rows."""

    ids: np.ndarray  # (k,): their global row numbers
    originals: np.ndarray  # (k, d): the rows as the source has them


@dataclass(frozen=True)
class _State:
    medoids: Medoids
    history: tuple[float, ...] = ()
    result: MedoidClustering | None = None

    @property
    def done(self) -> bool:
        return self.result is not None

    @property
    def objective(self) -> float:
        return self.history[-1]


def refine(problem: Problem, start: Medoids, metric: str, stop: StopRule) -> MedoidClustering:
    """Swap until `stop` is met, or no candidate lowers the objective."""
    state = problem.tracker.iterate(
        "k-medoids", _State(start), lambda state: _update(problem, state, metric, stop)
    )
    assert state.result
    return state.result


def nearest_rows(problem: Problem, centers: np.ndarray, metric: str) -> Medoids:
    """One read for the row of positive weight that is nearest to each centre."""

    def find() -> Medoids:
        draws = problem.blocks.fold(_nearest_rows, centers, metric, merge=pairwise)
        return Medoids(np.vstack([d.rows for d in draws]), np.hstack([d.ids for d in draws]))

    return problem.tracker.once("nearest-rows", Medoids, find)


def _update(problem: Problem, state: _State, metric: str, stop: StopRule) -> _State:
    centers, updates = state.medoids.centers, len(state.history)
    cost, pull = problem.blocks.fold(_assess, centers, metric, merge=_merge_assessments)
    history = (*state.history, cost.objective)
    if not (reason := stop.reason(history, 0, bool(cost.weights.all()))):
        middles = _middles(problem, centers, pull, metric)
        seed = stream(problem.seed, "medoid candidates", updates)
        draws = problem.blocks.fold(_propose, centers, middles, metric, seed, merge=pairwise)
        costs = problem.blocks.fold(_judge, centers, draws, metric, merge=pairwise)
        if better := _swapped(state.medoids, draws, *costs, cost.objective):
            return _State(better, history)
        reason, updates = "fixed-point", updates + 1
    ids, originals = state.medoids.ids, problem.preparation.backward(centers)
    result = MedoidClustering(
        centers, cost.objective, cost.sizes, history, updates, reason, ids, originals
    )
    return _State(state.medoids, history, result)


def _middles(problem: Problem, centers: np.ndarray, pull: Sums, metric: str) -> np.ndarray:
    """The point of least summed distance in each cluster, or a step towards it."""
    if metric == "manhattan":
        return cluster_medians(problem, centers)
    middles = means(pull, centers)
    return normalized(middles) if metric == "cosine" else middles


def _swapped(
    medoids: Medoids, draws: Sequence[Draw], within: np.ndarray, across: np.ndarray, total: float
) -> Medoids | None:
    """The better of two moves: the best swap within every cluster, or the best single other."""
    own = {j: swap[0] for j, row in enumerate(within) if (swap := best_swap(row[:, None], total))}
    swaps = [(j, draws[j], c) for j, c in own.items()]
    change = sum(within[j, c] for j, c in own.items())
    if (other := best_swap(across, total)) and across[other] < change - ROUNDING * total:
        swaps = [(other[1], draws[-1], other[0])]
    centers, ids = medoids.centers.copy(), medoids.ids.copy()
    for j, draw, c in swaps:
        centers[j], ids[j] = draw.rows[c], draw.ids[c]
    return Medoids(centers, ids) if swaps else None


def _assess(block: Block, centers: np.ndarray, metric: str) -> tuple[plain_distances.Cost, Sums]:
    """The cost, and the sums of a mean; for Euclidean distance, of Weiszfeld's weighted mean."""
    cost = plain_distances.partial_cost(block, centers, metric)
    (labels, near, _), weights = plain_distances.assigned(block, centers, metric), block.weights
    if metric == "euclidean":
        weights = block.weigh(np.divide(1, near, out=np.zeros(len(near)), where=near > 0))
    return cost, sums_by_label(block.rows, weights, labels, len(centers))


def _merge_assessments(
    first: tuple[plain_distances.Cost, Sums], second: tuple[plain_distances.Cost, Sums]
) -> tuple[plain_distances.Cost, Sums]:
    return first[0] + second[0], combine(first[1], second[1])


def _by_cluster(block: Block, labels: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Each cluster's number with the positions of its rows, a bounded piece at a time."""
    sizes, length = np.bincount(labels), max(1, _PIECE_VALUES // (block.rows.shape[1] + CANDIDATES))
    narrow = labels.astype(np.min_scalar_type(len(sizes)))  # up to 16 bits, NumPy sorts by radix
    for j, members in enumerate(np.split(np.argsort(narrow, kind="stable"), sizes.cumsum()[:-1])):
        for start in range(0, len(members), length):
            yield j, members[start : start + length]


def _closest(block: Block, point: np.ndarray, metric: str, count: int) -> Draw:
    keys = distance_table(block.rows, point[None], metric)[0]
    return lowest(
        block, keys if block.weights is None else np.where(block.weights, keys, np.inf), count
    )


def _nearest_rows(block: Block, centers: np.ndarray, metric: str) -> list[Draw]:
    return [_closest(block, center, metric, 1) for center in centers]


def _propose(
    block: Block, centers: np.ndarray, middles: np.ndarray, metric: str, seed: int
) -> list[Draw]:
    """The candidates of each cluster, and last those for any."""
    found = plain_distances.assigned(block, centers, metric)
    draws = [Draw(CANDIDATES, centers[:0], np.empty(0), np.empty(0, np.int64))] * len(centers)
    for j, members in _by_cluster(block, found.labels):
        draws[j] += _closest(block.take(members), middles[j], metric, CANDIDATES)
    return [*draws, at_random(block, found.near, CANDIDATES, seed)]


def _judge(
    block: Block, centers: np.ndarray, draws: Sequence[Draw], metric: str
) -> tuple[np.ndarray, np.ndarray]:
    """The changes of the objective: (k, candidates) within clusters, (candidates, k) across."""
    found, k, strangers = (
        plain_distances.assigned(block, centers, metric),
        len(centers),
        draws[-1].rows,
    )
    within, across = np.zeros((k, CANDIDATES)), np.zeros((len(strangers), k))
    for j, members in _by_cluster(block, found.labels):
        own = block.take(members)
        changes = distance_table(own.rows, draws[j].rows, metric) - found.near[members]
        within[j, : len(changes)] += own.weigh(changes).sum(axis=1)
    for part in strips(len(block), CANDIDATES):
        table = distance_table(block.rows[part], strangers, metric)
        weights = None if block.weights is None else block.weights[part]
        across += swap_costs(table, weights, TwoNearest(*(each[part] for each in found)), k)
    return within, across
