"""CLARA (Kaufman and Rousseeuw, 1990): find medoids in samples, and judge them on all rows.

Each sample is searched by eager swaps, in the manner of FasterPAM (Schubert and Rousseeuw, 2021).
Distances are computed for a few candidates at a time, so no sample-by-sample matrix exists.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import cycle

import numpy as np

from dkmeans.algorithms.seeding.request import padded
from dkmeans.algorithms.shared.plain_distances import partial_objective
from dkmeans.algorithms.shared.problem import Problem
from dkmeans.algorithms.shared.samples import Sampling, affordable_rows, fetch
from dkmeans.algorithms.shared.stopping import best_position
from dkmeans.engine.block import Block
from dkmeans.engine.blocks import pairwise
from dkmeans.kernels.kmedoids import swap_costs
from dkmeans.kernels.shared.hashing import stream, uniform
from dkmeans.kernels.shared.plain_distances import TwoNearest, distance_table, two_nearest
from dkmeans.kernels.shared.plus_plus import greedy_choice

ROUNDING = 1e-10  # a change of the objective below this share of it decides nothing
_CANDIDATES = 16  # tried together
_CHEAP_PAIRS = 1 << 20


@dataclass(frozen=True)
class Medoids:
    """Rows that serve as centres."""

    centers: np.ndarray  # (k, d) float64
    ids: np.ndarray  # (k,): their global row numbers


@dataclass(frozen=True)
class _Proposals:
    each: tuple[Medoids, ...]


def sample_size(n_clusters: int, n_features: int) -> int:
    """The rows of one sample. A search takes time in proportion to their square."""
    return affordable_rows(min(max(3000, 40 * n_clusters), 16_000), n_features, 40 + 2 * n_clusters)


def clara(problem: Problem, n_clusters: int, n_samples: int, metric: str) -> Medoids:
    """One read draws the samples, and if there are several, another finds the best result."""

    def propose() -> _Proposals:
        size = sample_size(n_clusters, problem.blocks.n_features)
        samplings = [Sampling.of(problem, size, "clara", run) for run in range(n_samples)]
        each = zip(fetch(problem, *samplings), samplings, strict=True)
        return _Proposals(tuple(_best_search(s, n_clusters, metric, how.seed) for s, how in each))

    def judge() -> Medoids:
        objectives = problem.blocks.fold(_objectives, proposals, metric, merge=pairwise)
        return proposals[best_position(objectives)]

    proposals = problem.tracker.once("swap-search", _Proposals, propose).each
    return proposals[0] if n_samples == 1 else problem.tracker.once("best-sample", Medoids, judge)


def _best_search(sample: Block, n_clusters: int, metric: str, seed: int) -> Medoids:
    """Search once, or from several starts where the sample is so small that this costs little."""
    attempts = min(8, max(1, _CHEAP_PAIRS // len(sample) ** 2))
    found = [_search(sample, n_clusters, metric, stream(seed, i)) for i in range(attempts)]
    return found[best_position(_objectives(sample, found, metric))]


def _search(sample: Block, n_clusters: int, metric: str, seed: int) -> Medoids:
    """Swap medoids for other rows until no swap lowers the sample's objective."""
    rows, n = sample.rows, len(sample)
    chosen = padded(greedy_choice(rows, sample.weigh(np.ones(n)), n_clusters, seed), n_clusters)
    found = two_nearest(rows, rows[chosen], metric)
    batches = np.array_split(
        np.argsort(uniform(stream(seed, "order"), sample.ids)), -(-n // _CANDIDATES)
    )
    idle, objective = 0, float(sample.weigh(found.near).sum())
    for batch in cycle(batches):
        table = distance_table(rows, rows[batch], metric)
        while swap := best_swap(swap_costs(table, sample.weights, found, n_clusters), objective):
            candidate, medoid = swap
            gone, chosen[medoid] = chosen[medoid], batch[candidate]
            _follow_swap(found, rows, rows[chosen], rows[gone], table[candidate], metric)
            idle, objective = 0, float(sample.weigh(found.near).sum())
        if (idle := idle + 1) >= len(batches):
            break
    return Medoids(rows[chosen].astype(np.float64), sample.ids[chosen])


def best_swap(costs: np.ndarray, objective: float) -> tuple[int, int] | None:
    """The candidate and the medoid of the first best swap, if that lowers the objective."""
    least, rounding = costs.min(initial=0), ROUNDING * objective
    if not least < -2 * rounding:
        return None
    return divmod(int((costs <= least + rounding).argmax()), costs.shape[1])


def _follow_swap(
    found: TwoNearest,
    rows: np.ndarray,
    centers: np.ndarray,
    gone: np.ndarray,
    to_newcomer: np.ndarray,
    metric: str,
) -> None:
    """Search again for the rows that have either of the swapped among their two nearest."""
    to_gone = distance_table(rows, gone[None], metric)[0]
    touched = np.flatnonzero(np.minimum(to_gone, to_newcomer) <= found.second)
    for column, fresh in zip(found, two_nearest(rows[touched], centers, metric), strict=True):
        column[touched] = fresh


def _objectives(block: Block, proposals: Sequence[Medoids], metric: str) -> list[float]:
    return [partial_objective(block, medoids.centers, metric) for medoids in proposals]
