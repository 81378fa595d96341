"""Lloyd's algorithm: give each row to its nearest centre, move each centre to its rows' mean."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dkmeans.algorithms.shared.assignment import Totals, all_totals
from dkmeans.algorithms.shared.empty_clusters import refill
from dkmeans.algorithms.shared.problem import Clustering, Problem
from dkmeans.algorithms.shared.stopping import StopRule, best_position
from dkmeans.kernels.any_rows import squared_shifts, sse_change
from dkmeans.kernels.nearest.codebook import Codebook
from dkmeans.kernels.sparse.rows import Rows


@dataclass(frozen=True)
class Run:
    """One restart: the centres to assign next, or its result."""

    centers: Rows
    history: tuple[float, ...] = ()
    shift: float = 0.0  # the squared movement that led to `centers`
    result: Clustering | None = None


@dataclass(frozen=True)
class Runs:
    """Restarts that share each pass."""

    runs: tuple[Run, ...]

    @property
    def done(self) -> bool:
        return all(run.result for run in self.runs)

    @property
    def objective(self) -> float:
        return min(run.history[-1] for run in self.runs)


@dataclass(frozen=True)
class Frozen:
    """Rows that are out of sight and keep their cluster, as their totals under `centers`."""

    totals: Totals
    centers: Rows

    def under(self, centers: Rows) -> Totals:
        """Their totals once the centres have moved."""
        sums = self.totals.sums
        return Totals(sums, self.totals.sse + sse_change(sums, self.centers, centers))


def lloyd(
    problem: Problem, starts: Sequence[Rows], stop: StopRule, frozen: Frozen | None = None
) -> list[Clustering]:
    """Iterate from each set of starting centres until `stop` is met."""

    def advance(state: Runs) -> Runs:
        runs = list(state.runs)
        books = [(i, Codebook(run.centers)) for i, run in enumerate(runs) if not run.result]
        found = all_totals(problem.blocks, books)
        for (i, book), totals in zip(books, found, strict=True):
            if frozen:
                totals += frozen.under(book.centers)
            runs[i] = _update(problem, runs[i], totals, stop)
        return Runs(tuple(runs))

    state = problem.tracker.iterate("lloyd", Runs(tuple(map(Run, starts))), advance)
    return [run.result for run in state.runs if run.result]


def best_of(results: Sequence[Clustering]) -> Clustering:
    """The restart of lowest objective."""
    return results[best_position([result.objective for result in results])]


def _update(problem: Problem, run: Run, totals: Totals, stop: StopRule) -> Run:
    """Move the centres, or end with those that `totals` describe."""
    history, updates = (*run.history, totals.sse), len(run.history)
    centers = means = totals.centers(run.centers, problem.spherical)
    if stop.refills and not totals.sums.members.all() and updates < stop.max_iter:
        centers = refill(problem.blocks, means, totals.sums.members == 0)
    shift = float(squared_shifts(centers, run.centers).sum())
    still = not shift and np.array_equal(centers, run.centers)  # squares can underflow
    refilled = centers is not means and not np.array_equal(centers, means)

    reason: str | None
    if still and (updates < stop.max_iter or totals.sums.members.all()):
        reason, updates = "fixed-point", min(updates + 1, stop.max_iter)
    elif not (reason := stop.reason(history, run.shift, not refilled)):
        return Run(centers, history, shift)
    result = Clustering(run.centers, totals.sse, totals.sums.sizes, history, updates, reason)
    return Run(run.centers, history, result=result)
