"""The default method for sparse rows: Hartigan's moves in memory, on a sample if need be.

A sparse row is much of its own centre wherever it has a rare feature, so Lloyd's steps seldom move
it. Hartigan's moves leave the row out of that comparison.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from math import ceil

import numpy as np

from dkmeans.algorithms.auto.merge_split import merge_and_split
from dkmeans.algorithms.hartigan.sweeps import hartigan
from dkmeans.algorithms.lloyd import best_of, lloyd
from dkmeans.algorithms.shared.assignment import sparse_needs
from dkmeans.algorithms.shared.problem import Clustering, Problem
from dkmeans.algorithms.shared.samples import Sampling, fetch
from dkmeans.algorithms.shared.stopping import StopRule, steady
from dkmeans.engine.blocks import HeldBlocks
from dkmeans.engine.budget import Needs
from dkmeans.engine.source import Extent
from dkmeans.kernels.sparse.rows import Rows

Seeding = Callable[[Problem], list[Rows]]

_WORTH_A_SEARCH = 0.1  # the share of the variance that centres explain; a search gains part of that
_ROWS_FOR_LLOYD = 1000  # in the average cluster


@dataclass(frozen=True)
class _Found:
    """What the rows in memory gave, unless they were too few."""

    result: Clustering | None
    whole: bool = False


@dataclass(frozen=True)
class SparseAuto:
    """The method's settings."""

    n_clusters: int
    effort: float
    working_set: int

    def added_to(self, needs: Needs, extent: Extent) -> Needs:
        """The search and the reads take turns, so the larger of the two counts."""
        sample = replace(extent, n_rows=min(extent.n_rows, self._fitting(extent)))
        held = sample.n_rows * _row_bytes(extent)
        driver = max(needs.driver, held + sparse_needs(sample, self.n_clusters).driver)
        return replace(needs, driver=driver)

    def solve(self, problem: Problem, seeding: Seeding, stop: StopRule) -> Clustering:
        """Search in memory. If that was a sample, go on with all rows."""
        found = self._searched(problem, seeding, stop)
        if found.result and found.whole:
            return found.result
        starts = [found.result.centers] if found.result else seeding(problem)
        # Lloyd's steps share out better, and do as well once no row counts for much in a centre.
        ample = problem.survey.n_rows >= _ROWS_FOR_LLOYD * self.n_clusters
        return best_of((lloyd if ample else hartigan)(problem, starts, stop))

    def starts(self, problem: Problem, seeding: Seeding, stop: StopRule) -> Sequence[Rows]:
        """The search alone, for another method to go on from."""
        found = self._searched(problem, seeding, stop).result
        return [found.centers] if found else seeding(problem)

    def _searched(self, problem: Problem, seeding: Seeding, stop: StopRule) -> _Found:
        def work() -> _Found:
            sample = self.in_memory(problem)
            if sample.blocks.n_rows < self.n_clusters:
                return _Found(None)
            whole = sample.blocks.n_rows == problem.survey.n_rows
            return _Found(self.search(sample, seeding(sample), stop), whole)

        return problem.tracker.once("search", _Found, work)

    def in_memory(self, problem: Problem) -> Problem:
        """One read. The problem on all rows or a sample, as one block of this process."""
        found, extent, sampling = problem.survey, problem.extent, None
        if self._fitting(extent) < found.n_rows:
            assert found.n_values is not None
            if steady(found.weight) != found.n_rows:  # heavy rows are drawn besides the others
                more = ceil(steady(found.n_values[1] / found.weight))
                extent = replace(extent, stored=(extent.stored or 0) + more)
            sampling = Sampling.of(problem, self._fitting(extent), "sparse sample")
        return problem.on(HeldBlocks.whole(*fetch(problem, sampling)))

    def _fitting(self, extent: Extent) -> int:
        return max(1, self.working_set // _row_bytes(extent))

    def search(self, sample: Problem, starts: Sequence[Rows], stop: StopRule) -> Clustering:
        """Sweep from each start, then mend the best where that promises much."""
        best = best_of([hartigan(sample, [start], stop)[0] for start in starts])
        [block] = sample.blocks.at_hand()
        total = sample.variance * sample.blocks.n_features * block.weigh(np.ones(len(block))).sum()
        if self.effort * steady(total - best.objective) < _WORTH_A_SEARCH * steady(total):
            return best
        return merge_and_split(sample, best, stop, self.effort)


def _row_bytes(extent: Extent) -> int:
    """The sample is held twice while it is joined."""
    return 16 * extent.length + 80
