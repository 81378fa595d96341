"""K-medians: give each row to its nearest centre in L1, and move each centre to its rows' median.

Medians are exact. Each read takes a histogram of every feature in every cluster, and the next one
looks into the bin that holds the median, until that bin holds a single value.
"""

from dataclasses import dataclass
from itertools import count

import numpy as np

from dkmeans.algorithms.lloyd import Run, Runs
from dkmeans.algorithms.shared import plain_distances
from dkmeans.algorithms.shared.empty_clusters import refill
from dkmeans.algorithms.shared.problem import Clustering, Problem
from dkmeans.algorithms.shared.stopping import StopRule
from dkmeans.engine.block import Block
from dkmeans.kernels.kmedians import BYTES_PER_BIN, Binning, histograms, merge_histograms
from dkmeans.kernels.shared.plain_distances import two_nearest

_METRIC = "manhattan"
_TABLE_BYTES = 1 << 23
# After so many reads, bins divide the 2^64 numbers evenly instead of a length. That bounds the
# reads for any data: at the fewest bins, 19 more.
_EVEN_READS = 5
_FEWEST_BINS = 14
_TIE = 1e-11  # weights on either side of a gap are equal, if this close relative to their sum


@dataclass(frozen=True)
class _Tally:
    cost: plain_distances.Cost
    table: np.ndarray

    def __add__(self, other: "_Tally") -> "_Tally":
        return _Tally(self.cost + other.cost, merge_histograms(self.table, other.table))


def table_bytes(n_rows: int, n_clusters: int, n_features: int) -> int:
    """The size of one block's histograms."""
    return BYTES_PER_BIN * n_clusters * n_features * _n_bins(n_rows, n_clusters, n_features)


def k_medians(problem: Problem, start: np.ndarray, stop: StopRule) -> Clustering:
    """Iterate from the starting centres until `stop` is met."""

    def advance(state: Runs) -> Runs:
        return Runs((_update(problem, state.runs[0], stop),))

    [run] = problem.tracker.iterate("k-medians", Runs((Run(start),)), advance).runs
    assert run.result
    return run.result


def cluster_medians(problem: Problem, centers: np.ndarray) -> np.ndarray:
    """The medians of the rows nearest to each centre. One without rows stays where it is."""
    return _narrow_down(problem, centers, _first_tally(problem, centers).table)


def _update(problem: Problem, run: Run, stop: StopRule) -> Run:
    """Move the centres, or end with those that the first read describes."""
    tally = _first_tally(problem, run.centers)
    history, updates = (*run.history, tally.cost.objective), len(run.history)
    empty = tally.cost.weights == 0
    if not (reason := stop.reason(history, 0, not empty.any())):
        centers = _narrow_down(problem, run.centers, tally.table)
        if empty.any():
            centers = refill(problem.blocks, centers, empty)
        if not np.array_equal(centers, run.centers):
            return Run(centers, history)
        reason, updates = "fixed-point", updates + 1
    result = Clustering(run.centers, history[-1], tally.cost.sizes, history, updates, reason)
    return Run(run.centers, history, result=result)


def _n_bins(n_rows: int, k: int, d: int) -> int:
    return max(_FEWEST_BINS, min(_TABLE_BYTES // (BYTES_PER_BIN * k * d), n_rows // k, 1024))


def _first_tally(problem: Problem, centers: np.ndarray) -> _Tally:
    """Bins around the centres. A bad guess of their reach costs a read, and changes no result."""
    reach = np.zeros(centers.shape[1])
    if len(preview := problem.preview()[:: 1 + len(problem.survey.preview) // 512]):
        deviations = np.abs(preview - centers[two_nearest(preview, centers, _METRIC).labels])
        reach = np.quantile(deviations, 0.75, axis=0) / 2
    n_bins = _n_bins(problem.blocks.n_rows, *centers.shape)
    binning = Binning(centers - reach, centers + reach, n_bins, by_rank=False)
    return problem.blocks.fold(_tally, centers, binning)


def _narrow_down(problem: Problem, centers: np.ndarray, table: np.ndarray) -> np.ndarray:
    medians, wanted = centers.copy(), table[..., 0].sum(axis=2) > 0
    for reads in count(1):
        low, high = _median_range(table, wanted, medians)
        if not (wanted := low < high).any():
            break
        binning = Binning(low, high, table.shape[2], by_rank=reads >= _EVEN_READS)
        medians = low
        table = problem.blocks.fold(_histograms, centers, binning, merge=merge_histograms)
    return low


def _median_range(
    table: np.ndarray, wanted: np.ndarray, known: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest value that each median can have; `known` where not `wanted`."""
    weights, least, negated = np.moveaxis(table[wanted], 2, 0)
    running = np.cumsum(weights, axis=1)
    running /= running[:, -1:]
    lower, upper = (running >= 0.5 - _TIE).argmax(axis=1), (running > 0.5 + _TIE).argmax(axis=1)
    cells = np.arange(len(weights))
    first, last = least[cells, upper], -negated[cells, lower]
    # If half of the weight lies on either side of a gap between bins, the median is its middle.
    gap, middle = lower < upper, (first + last) / 2
    low, high = known.copy(), known.copy()
    low[wanted], high[wanted] = np.where(gap, middle, first), np.where(gap, middle, last)
    return low + 0.0, high + 0.0  # -0.0 becomes 0.0, whichever block came first


def _histograms(block: Block, centers: np.ndarray, binning: Binning) -> np.ndarray:
    return histograms(
        block.rows, block.weights, plain_distances.labels(block, centers, _METRIC), binning
    )


def _tally(block: Block, centers: np.ndarray, binning: Binning) -> _Tally:
    cost = plain_distances.partial_cost(block, centers, _METRIC)
    return _Tally(cost, _histograms(block, centers, binning))
