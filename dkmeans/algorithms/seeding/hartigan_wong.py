"""Hartigan and Wong's (1979) start: evenly spaced rows, in the order of distance to the mean.

Rows are ordered by (distance, row number), and centre L = 1..k is row 1 + (L - 1) floor(n / k).
With weights, place p of n is the row that covers (p - 1/2) / n of the running weight.

Nothing is sorted. A read counts the weight between some cuts in that order; the buckets that hold
a wanted place are cut finer for the next read, until each holds a single row.
"""

import operator
from bisect import bisect_right
from dataclasses import dataclass, replace

import numpy as np

from dkmeans.algorithms.seeding.request import Request, Seeds
from dkmeans.algorithms.shared.problem import Problem
from dkmeans.engine.block import Block
from dkmeans.engine.budget import Needs
from dkmeans.kernels.any_rows import AnySums, all_squared_distances, combine, means, sums_by_label
from dkmeans.kernels.nearest.codebook import Codebook
from dkmeans.kernels.sparse.rows import Rows

_CUTS = 1 << 14  # in all, unless that leaves a bucket fewer than the next number
_FEWEST_CUTS = 64
_BYTES_PER_CUT = 56


@dataclass(frozen=True)
class Narrowing:
    """Where to cut next, or in the end the rows found."""

    cuts: np.ndarray  # (m, 2) float64: squared distance and row number, ascending
    ids: np.ndarray | None = None

    @property
    def done(self) -> bool:
        return self.ids is not None

    @property
    def objective(self) -> None:
        return None


@dataclass(frozen=True)
class _Buckets:
    """The rows between cuts."""

    weights: np.ndarray  # (m + 1,) whole numbers
    least: np.ndarray  # (2, m + 1): the least squared distance, and the least row number
    most: np.ndarray

    def __add__(self, other: "_Buckets") -> "_Buckets":
        least, most = np.minimum(self.least, other.least), np.maximum(self.most, other.most)
        return _Buckets(self.weights + other.weights, least, most)


def added_to(needs: Needs, n_rows: int, n_clusters: int) -> Needs:
    """With room for a block's buckets."""
    cuts = n_clusters * (_cuts_each(n_rows, n_clusters) + 1)
    return replace(needs, result=max(needs.result, _BYTES_PER_CUT * cuts))


def spaced_rows(problem: Problem, request: Request) -> list[Rows]:
    """One set of `n_clusters` rows, as restarts would all be alike."""
    blocks, tracker, n = problem.blocks, problem.tracker, problem.survey.n_weighted
    places = np.minimum(np.arange(request.n_clusters) * max(1, n // request.n_clusters), n - 1)
    # Weights count in whole units, so that their sums are exact in any order. The odd factor keeps
    # the usual totals, such as 1, away from the step between two units.
    unit = np.ldexp(1.0, max(np.frexp(1.2345 * problem.survey.weight)[1] - 52, -1074))

    def average() -> Seeds:
        # The survey's mean has last digits that depend on the chunking, and could tip a tie.
        return Seeds((means(blocks.fold(_sum, merge=combine)),))

    def narrow(state: Narrowing) -> Narrowing:
        buckets = blocks.fold(_count, mean, state.cuts, unit)
        running = np.cumsum(buckets.weights)
        wanted = np.searchsorted(running, (places + 0.5) * (running[-1] / n), side="right")
        if np.array_equal(buckets.least[1, wanted], buckets.most[1, wanted]):
            return Narrowing(state.cuts[:0], buckets.least[1, wanted].astype(np.int64))
        count = _cuts_each(n, len(wanted))
        cuts = [_cut(buckets.least[:, at], buckets.most[:, at], count) for at in np.unique(wanted)]
        return Narrowing(np.unique(np.concatenate(cuts), axis=0))

    def fetch() -> Seeds:
        starts = [span.start for span in blocks.spans]
        holders = sorted({bisect_right(starts, row) - 1 for row in ids})
        rows = blocks.fold(_rows, ids, merge=operator.or_, only=holders)
        return Seeds((np.concatenate([rows[row] for row in ids]).astype(np.float64),))

    mean = Codebook(*tracker.once("mean", Seeds, average).centers)
    guesses = np.unique(all_squared_distances(problem.preview(), mean))
    start = Narrowing(np.column_stack([guesses, np.full(len(guesses), -1.0)]))
    ids = np.asarray(tracker.iterate("order-statistics", start, narrow).ids)
    return list(tracker.once("hartigan-wong", Seeds, fetch).centers)


def _cuts_each(n_rows: int, n_clusters: int) -> int:
    return max(_FEWEST_CUTS, min(_CUTS, 4 * n_rows) // n_clusters)


def _cut(least: np.ndarray, most: np.ndarray, count: int) -> np.ndarray:
    """Cuts around and through a bucket: by distance, or by row number if distances are equal."""
    if least[0] == most[0]:
        inner = np.column_stack([np.full(count, least[0]), np.linspace(least[1], most[1], count)])
    else:  # even steps through the bit patterns narrow any range in a bounded number of reads
        low, high = np.array([least[0], most[0]]).view(np.int64)
        bits = np.r_[low + np.arange(count - 1) * -((low - high) // (count - 1)), high]
        inner = np.column_stack([np.minimum(bits, high).view(np.float64), np.full(count, -1.0)])
    return np.vstack([inner, most + np.array([0, 1])])


def _sum(block: Block) -> AnySums:
    return sums_by_label(block.rows, block.weights, np.zeros(len(block), np.int32), 1)


def _count(block: Block, mean: Codebook, cuts: np.ndarray, unit: float) -> _Buckets:
    weights = np.rint(block.weigh(np.ones(len(block))) / unit)
    keys = np.column_stack([all_squared_distances(block.rows, mean), block.ids])[weights > 0]
    # NumPy orders complex numbers by their real part first.
    ordered = (np.ascontiguousarray(pairs).view(np.complex128)[:, 0] for pairs in (cuts, keys))
    at, size = np.searchsorted(next(ordered), next(ordered), side="right"), len(cuts) + 1
    least, most = np.full((2, size), np.inf), np.full((2, size), -np.inf)
    for part in 0, 1:
        np.minimum.at(least[part], at, keys[:, part])
        np.maximum.at(most[part], at, keys[:, part])
    return _Buckets(np.bincount(at, weights[weights > 0], size), least, most)


def _rows(block: Block, ids: np.ndarray) -> dict[int, Rows]:
    few = block.take(np.flatnonzero(np.isin(block.ids, ids)))
    return {row: few.rows[i : i + 1] for i, row in enumerate(few.ids.tolist())}
