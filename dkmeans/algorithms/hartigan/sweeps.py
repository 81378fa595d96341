"""Hartigan's method: visit the rows in order, and move each to the cluster that lowers SSE most.

Centres change with every move and carry over from block to block, so the result is that of one
loop over all rows. Only the moves are sequential: the blocks ahead are screened in parallel.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dkmeans.algorithms.hartigan.labels import (
    Labels,
    Recipe,
    Unsaved,
    label_type,
    loaded,
    recipe_of,
)
from dkmeans.algorithms.shared.assignment import Totals, partial_totals
from dkmeans.algorithms.shared.empty_clusters import refill
from dkmeans.algorithms.shared.problem import Clustering, Problem
from dkmeans.algorithms.shared.stopping import StopRule
from dkmeans.algorithms.shared.tracking import Sheet
from dkmeans.engine.block import Block
from dkmeans.engine.blocks import pairwise
from dkmeans.engine.budget import Needs
from dkmeans.engine.scan import Scan
from dkmeans.engine.source import Extent
from dkmeans.kernels.any_rows import AnySums, is_sparse, squared_errors, squared_shifts, sse_change
from dkmeans.kernels.hartigan.gaps import Gaps, gaps_of
from dkmeans.kernels.hartigan.moves import Partition, move_rows, partition_of
from dkmeans.kernels.nearest.codebook import Codebook
from dkmeans.kernels.sparse.moves import Mover
from dkmeans.kernels.sparse.rows import Rows
from dkmeans.kernels.sparse.sums import SparseSums

_LEAD = 0.5  # of a sweep's drift, which a gap should outlast between its screen and its visit
_TRUSTED_FALL = 1e-6  # a running SSE below this share of the last measured one is measured anew


@dataclass(frozen=True)
class Run:
    """One restart between two sweeps."""

    partition: Partition
    sse: float  # of the partition about its own centres
    measured: float  # the last SSE that was summed from rows rather than from gains
    history: tuple[float, ...]
    stop_reason: str | None = None


@dataclass(frozen=True)
class Runs:
    """Restarts that share each pass."""

    runs: tuple[Run, ...]

    @property
    def done(self) -> bool:
        return all(run.stop_reason for run in self.runs)

    @property
    def objective(self) -> float:
        return min(run.sse for run in self.runs)


@dataclass(frozen=True)
class Opening:
    """Centres whose nearest rows form the first partition of each restart."""

    centers: tuple[Rows, ...]
    runs: tuple[Run, ...]


@dataclass(frozen=True)
class Results:
    """Each restart's result."""

    clusterings: tuple[Clustering, ...]


@dataclass(frozen=True)
class _Progress:
    """One restart within a sweep."""

    partition: Partition
    moves: int = 0
    fall: float = 0.0


@dataclass(frozen=True)
class _Sweep:
    """What one block's visit hands to the next."""

    active: dict[int, _Progress]  # by restart
    unsaved: Unsaved | None


def hartigan(problem: Problem, starts: Sequence[Rows], stop: StopRule) -> list[Clustering]:
    """Sweep from the partition that each set of centres gives, until `stop` is met."""
    blocks, tracker, scan = problem.blocks, problem.tracker, None
    opening = tracker.once("first-partition", Opening, lambda: _open(problem, starts))

    def scan_from(source: Recipe | Sheet) -> Scan:
        return Scan(blocks, partial(loaded, source, len(starts[0])))

    def advance(state: Runs) -> Runs:
        nonlocal scan
        runs = list(state.runs)
        if scan is None:
            first = Recipe([Codebook(centers) for centers in opening.centers])
            scan = scan_from(tracker.restored_sheet() or first)
        elif scan.has_long_history:
            recipe = recipe_of(scan, [run.partition.centers for run in runs], blocks.n_rows)
            scan = scan_from(recipe) if recipe else scan
        active = {i: _Progress(run.partition) for i, run in enumerate(runs) if not run.stop_reason}
        sheet, visit = (
            tracker.new_sheet(len(problem.blocks.spans)),
            partial(_visit, problem.spherical),
        )
        swept = scan.sweep(_Sweep(active, Unsaved(sheet) if sheet else None), _screen, visit)
        if swept.unsaved:
            swept.unsaved.saved()
        for i, progress in swept.active.items():
            runs[i] = _update(runs[i], _sse(scan, i, runs[i], progress), progress, stop)
        return Runs(tuple(runs))

    runs = tracker.iterate("hartigan", Runs(opening.runs), advance).runs
    return list(tracker.once("last-assignment", Results, lambda: _close(problem, runs)).clusterings)


def hartigan_needs(needs: Needs, extent: Extent, k: int, n_runs: int) -> Needs:
    """What assigning takes, and the labels, the gaps and the blocks that wait for their turn."""
    label, d = label_type(k).itemsize, extent.length
    return replace(
        needs,
        result=needs.result if extent.sparse else max(needs.result, 40 * n_runs * k * (d + 2)),
        scratch_row=needs.scratch_row + 8 * d + n_runs * (8 + 2 * label),
        carried=n_runs * extent.n_rows * label,
    )


def _open(problem: Problem, starts: Sequence[Rows]) -> Opening:
    """Give rows to their nearest centres, once those without rows have moved to the worst."""
    blocks, centers, runs = problem.blocks, list(starts), []
    books = [(i, Codebook(start)) for i, start in enumerate(starts)]
    for i, totals in enumerate(blocks.fold(partial_totals, books, merge=pairwise)):
        history = (totals.sse,)
        while (empty := totals.sums.members == 0).any():
            before, centers[i] = centers[i], refill(blocks, centers[i], empty)
            if np.array_equal(before, centers[i]):
                break
            [totals] = blocks.fold(partial_totals, [(i, Codebook(centers[i]))], merge=pairwise)
        partition = _partition(totals.sums, centers[i], problem.spherical)
        sse = totals.sse + sse_change(totals.sums, centers[i], partition.centers)
        runs.append(Run(partition, sse, totals.sse, history))
    return Opening(tuple(centers), tuple(runs))


def _sse(scan: Scan, number: int, run: Run, progress: _Progress) -> tuple[float, float]:
    """The SSE after a sweep, and the last measured one."""
    if (sse := run.sse - progress.fall) >= _TRUSTED_FALL * run.measured:
        return sse, run.measured
    measured = scan.fold(_own_sse, (number, Codebook(progress.partition.centers)))
    return measured, measured


def _update(run: Run, sse: tuple[float, float], progress: _Progress, stop: StopRule) -> Run:
    history = (*run.history, sse[0])
    shift = float(squared_shifts(progress.partition.centers, run.partition.centers).sum())
    reason = stop.reason(history, shift) if progress.moves else "fixed-point"
    return Run(progress.partition, *sse, history, reason)


def _close(problem: Problem, runs: Sequence[Run]) -> Results:
    """Describe the last centres by the rows nearest to them: at a fixed point, their own rows."""
    books = [
        (i, Codebook(Totals(sums, 0.0).centers(centers, problem.spherical)))
        for i, (sums, centers, _) in enumerate(run.partition for run in runs)
    ]
    found, results = problem.blocks.fold(_last_totals, books, merge=pairwise), []
    for run, (_, book), totals in zip(runs, books, found, strict=True):
        history, sizes = (*run.history[:-1], totals.sse), totals.sums.sizes
        ending = len(history) - 1, str(run.stop_reason)
        results.append(Clustering(book.centers, totals.sse, sizes, history, *ending))
    return Results(tuple(results))


def _screen(block: Block, labels: Labels, sweep: _Sweep) -> tuple[Labels, dict[int, Gaps]]:
    """Sparse rows have no gaps: they are about as far from every centre."""
    found = {}
    for i, progress in () if is_sparse(block.rows) else sweep.active.items():
        _, centers, masses = progress.partition
        known = block.memo.get(("gaps", i))
        found[i] = gaps_of(block.rows, block.weights, labels[i], centers, masses, known, _LEAD)
        block.memo["gaps", i] = found[i]
    return labels, found


def _visit(
    spherical: bool, block: Block, screened: tuple[Labels, dict[int, Gaps]], sweep: _Sweep
) -> tuple[_Sweep, Labels]:
    labels, after = list(screened[0]), {}
    for i, before in sweep.active.items():
        how = labels[i], screened[1].get(i), before.partition, spherical
        partition, labels[i], moves, fall = _moved(block, *how)
        after[i] = _Progress(partition, before.moves + moves, before.fall + fall)
    unsaved = sweep.unsaved.plus(block, np.column_stack(labels)) if sweep.unsaved else None
    return _Sweep(after, unsaved), labels


def _moved(
    block: Block, labels: np.ndarray, gaps: Gaps | None, before: Partition, spherical: bool
) -> tuple[Partition, np.ndarray, int, float]:
    if gaps is not None:
        return move_rows(block.rows, block.weights, gaps, before, spherical)
    assert isinstance(before.sums, SparseSums)
    mover = block.memo.pop(("mover",), None)
    if mover is None or mover.sums is not before.sums:
        mover = Mover(block.rows, before.sums, before.centers, spherical)
    labels, moves, fall = mover.sweep(block.weights, labels)
    after = _partition(mover.sums, before.centers, spherical) if moves else before
    if mover.serves_again():
        block.memo["mover",] = mover
    return after, labels, moves, fall


def _partition(sums: AnySums, fallback: Rows, spherical: bool) -> Partition:
    if isinstance(sums, SparseSums):
        return Partition(sums, Totals(sums, 0.0).centers(fallback, spherical), sums.masses)
    return partition_of(sums, fallback, spherical)


def _own_sse(block: Block, labels: Labels, run: tuple[int, Codebook]) -> float:
    number, book = run
    errors = squared_errors(block.rows, book, labels[number].astype(np.int32))
    return float(block.weigh(errors).sum())


def _last_totals(block: Block, books: list[tuple[int, Codebook]]) -> list[Totals]:
    block.memo.clear()
    return partial_totals(block, books)
