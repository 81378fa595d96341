"""Refine centres on all rows in a few reads.

Each read assigns every row, keeps the band (the rows almost as near to a second centre) and
freezes the rest into sums. Lloyd then runs on band and sums without reading, and SSE can only fall.
The same read draws a coreset, in which a far cluster that no centre serves can still win one.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dkmeans.algorithms.assignment import Totals, remember_labels
from dkmeans.algorithms.coreset import Coreset, Odds, draw_coreset
from dkmeans.algorithms.empties import refill
from dkmeans.algorithms.lloyd import Frozen, lloyd
from dkmeans.algorithms.problem import Clustering, Problem
from dkmeans.algorithms.stopping import StopRule
from dkmeans.engine.block import Block
from dkmeans.engine.blocks import HeldBlocks
from dkmeans.kernels.codebook import Codebook
from dkmeans.kernels.distance import squared_errors
from dkmeans.kernels.hashing import stream
from dkmeans.kernels.nearest import batches, nearest
from dkmeans.kernels.sums import combine, sums_by_label

INNER_ITERATIONS = 300
_TRUSTED_RANK = 32  # below this rank in the preview, a quantile is too noisy to use


@dataclass(frozen=True)
class Estimate:
    """Centres, with what they are expected to give on all rows."""

    centers: np.ndarray
    sse: float
    masses: np.ndarray  # (k,): the weight of each cluster


# Given a coreset, the best centres so far and a seed: centres that may be better, or None.
Rescue = Callable[[Block, np.ndarray, int], Estimate | None]


@dataclass(frozen=True)
class Refinement:
    """The state between reads."""

    next: Estimate
    history: tuple[float, ...] = ()
    fallback: Estimate | None = None  # if `next` is a rescue's proposal: what it has to beat
    may_rescue: bool = True
    result: Clustering | None = None

    @property
    def done(self) -> bool:
        return self.result is not None

    @property
    def objective(self) -> float:
        return self.history[-1]


@dataclass(frozen=True)
class _Read:
    """What one read adds up to."""

    everyone: Totals
    frozen: Totals
    coreset: Coreset | None

    def __add__(self, other: "_Read") -> "_Read":
        coreset = self.coreset + other.coreset if self.coreset and other.coreset else None
        return _Read(self.everyone + other.everyone, self.frozen + other.frozen, coreset)


@dataclass(frozen=True)
class Bands:
    """The method's settings."""

    problem: Problem
    stop: StopRule
    band_rows: int
    coreset_rows: int
    rescue: Rescue | None

    def refine(self, start: Estimate) -> Clustering:
        """Read until `stop` is met. The last read describes the returned centres."""
        state = Refinement(start, may_rescue=self.rescue is not None)
        result = self.problem.tracker.iterate("refine", state, self._advance).result
        assert result is not None
        return result

    def _advance(self, state: Refinement) -> Refinement:
        centers, number = state.next.centers, len(state.history)
        seed = stream(self.problem.seed, "coreset", number)
        odds = Odds.aiming_at(self.coreset_rows, state.next.sse, state.next.masses, seed)
        band, read = self.problem.blocks.select(
            _read,
            Codebook(centers),
            self._cut(centers),
            odds if state.may_rescue else None,
            about=self.band_rows,
        )
        state = replace(state, history=(*state.history, read.everyone.sse))
        try:
            return self._decide(state, band, read, seed)
        finally:
            band.release()

    def _decide(self, state: Refinement, band: HeldBlocks, read: _Read, seed: int) -> Refinement:
        centers, totals, stop = state.next.centers, read.everyone, self.stop
        updates, masses = len(state.history) - 1, totals.sums.masses
        means = totals.centers(centers, self.problem.spherical)
        fixed = np.array_equal(means, centers)

        def finish(reason: str) -> Refinement:
            sizes, n_iter = totals.sums.sizes, max(1, updates)
            return replace(
                state, result=Clustering(centers, totals.sse, sizes, state.history, n_iter, reason)
            )

        def within_tol(sse: float, moved: np.ndarray) -> bool:
            return stop.is_met((totals.sse, sse), float(((moved - centers) ** 2).sum()))

        one_step = Frozen(totals, centers).under(means).sse
        if updates >= stop.max_iter:
            if not totals.sums.members.all():
                return finish("max-iter")
            return finish(
                "fixed-point" if fixed else "tol" if within_tol(one_step, means) else "max-iter"
            )
        if not totals.sums.members.all():
            filled = refill(self.problem.blocks, means, totals.sums.members == 0)
            if not np.array_equal(filled, means):
                return replace(state, next=Estimate(filled, one_step, masses))

        # After a first round on the band, `tol` is asked of a plain Lloyd step on all rows.
        best = Estimate(centers, totals.sse, masses)
        settled = fixed or (updates > 0 and not state.fallback and within_tol(one_step, means))
        if not settled:
            inner = replace(stop, max_iter=INNER_ITERATIONS, tol=stop.tol / 10)
            [found] = lloyd(self.problem.on(band), [centers], inner, Frozen(read.frozen, centers))
            moved = means if np.array_equal(found.centers, centers) else found.centers
            settled = within_tol(found.objective, moved)
            best = best if settled else Estimate(moved, found.objective, masses)
        if state.fallback and not best.sse < state.fallback.sse * (1 - 1e-9):
            return Refinement(state.fallback, state.history, may_rescue=False)
        # A proposal needs one read to be judged, and one more if it loses.
        if self.rescue and read.coreset and updates + 2 <= stop.max_iter:
            proposal = self.rescue(read.coreset.points(), best.centers, seed)
            if proposal is not None:
                return Refinement(proposal, state.history, fallback=best)
        if settled:
            return finish("fixed-point" if fixed else "tol")
        return replace(state, next=best, fallback=None)

    def _cut(self, centers: np.ndarray) -> float:
        """The ratio of nearest to second-nearest distance above which about `band_rows` lie."""
        _, near, far = nearest(self.problem.preview(), Codebook(centers), exact=True)
        gaps = np.sort(1 - np.divide(near, far, out=np.zeros_like(near), where=far > 0))
        rank = len(gaps) * self.band_rows / self.problem.survey.n_rows
        if rank >= len(gaps):
            return -1.0
        trusted = min(len(gaps) - 1, max(_TRUSTED_RANK, int(rank)))
        # Near a boundary, rows are spread evenly over the gap.
        return float(1 - gaps[trusted] * min(1, rank / max(1, trusted)))


def _read(block: Block, book: Codebook, cut: float, odds: Odds | None) -> tuple[Block, _Read]:
    rows, k = block.rows, len(book)
    labels, errors, in_band = np.empty(len(rows), np.int32), np.empty(len(rows)), []
    for index in batches(rows, np.arange(len(rows), dtype=np.int32)):
        part = slice(index[0], index[-1] + 1)
        labels[part], near, far = nearest(rows, book, index)
        errors[part] = squared_errors(rows[part], book.centers, labels[part])
        # The bounds narrow the choice, and exact distances make it, so no processor sways it.
        with np.errstate(invalid="ignore"):
            maybe = index[np.flatnonzero(near > far * cut)]
            _, near, far = nearest(rows, book, maybe, exact=True)
            in_band.append(maybe[near > far * cut])
    remember_labels(block, book, labels)
    inside = np.concatenate([np.empty(0, np.int32), *in_band])
    band = block.take(inside)
    everyone = Totals(
        sums_by_label(rows, block.weights, labels, k), float(block.weigh(errors).sum())
    )
    frozen = Totals(
        combine(everyone.sums, sums_by_label(band.rows, band.weights, labels[inside], k), -1),
        everyone.sse - float(band.weigh(errors[inside]).sum()),
    )
    return band, _Read(everyone, frozen, odds and draw_coreset(block, labels, errors, odds))
