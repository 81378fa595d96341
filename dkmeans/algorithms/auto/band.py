"""Refine centres on all rows in a few reads.

Each read assigns every row, keeps the band (the rows almost as near to a second centre) and
freezes the rest into sums. Lloyd then runs on band and sums without reading, and SSE can only fall.
The same read draws a coreset, in which a far cluster that no centre serves can still win one.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dkmeans.algorithms.auto.band_read import Sifted, sift
from dkmeans.algorithms.auto.coreset import Odds
from dkmeans.algorithms.lloyd import Frozen, lloyd
from dkmeans.algorithms.shared.assignment import Totals
from dkmeans.algorithms.shared.empty_clusters import refill
from dkmeans.algorithms.shared.problem import Clustering, Problem
from dkmeans.algorithms.shared.stopping import StopRule, steady
from dkmeans.engine.block import Block
from dkmeans.engine.blocks import HeldBlocks
from dkmeans.kernels.lloyd.assignment import precise_sse
from dkmeans.kernels.nearest.codebook import Codebook
from dkmeans.kernels.nearest.search import nearest
from dkmeans.kernels.shared.hashing import stream

_MARGIN = 0.2  # gaps up to this share of a typical row's error are measured exactly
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
        guess, seed = state.next, stream(self.problem.seed, "coreset", len(state.history))
        odds = Odds.aiming_at(self.coreset_rows, guess.sse, guess.masses, seed)
        margin = _MARGIN * float(steady(max(guess.sse, 0) / self.problem.survey.weight)) ** 0.5
        settings = self._cut(guess.centers), margin, odds if state.may_rescue else None
        band, read = self.problem.blocks.select(
            sift, Codebook(guess.centers), *settings, about=self.band_rows
        )
        state = replace(state, history=(*state.history, read.everyone.sse))
        try:
            return self._decide(state, band, read, seed)
        finally:
            band.release()

    def _decide(self, state: Refinement, band: HeldBlocks, read: Sifted, seed: int) -> Refinement:
        """End with the centres that were just read, or choose the next."""
        totals, updates = read.everyone, len(state.history) - 1
        here = Estimate(state.next.centers, totals.sse, totals.sums.masses)
        means = totals.centers(here.centers, self.problem.spherical)
        stepped = Estimate(means, Frozen(totals, here.centers).under(means).sse, here.masses)
        empty, fixed = totals.sums.members == 0, np.array_equal(means, here.centers)
        still, reason = fixed or self._within_tol(here, stepped), "fixed-point" if fixed else "tol"
        if updates >= self.stop.max_iter:
            return _ended(state, here, totals, reason if still and not empty.any() else "max-iter")
        if empty.any():
            filled = refill(self.problem.blocks, means, empty)
            if not np.array_equal(filled, means):
                return replace(state, next=replace(stepped, centers=filled))

        if fixed:
            best, settled = here, True
        elif 2 * np.linalg.norm(means - here.centers, axis=1).max() < read.clearance:
            # No row can change cluster, so the means are a fixed point without another read.
            sse = precise_sse(totals.sums, totals.sse, here.centers, means)
            best, settled = replace(stepped, sse=sse or stepped.sse), sse is not None
            reason = "fixed-point"
        elif still and updates and not state.fallback:  # the band has had its turn
            best, settled = here, True
        else:
            best = self._on_band(band, read.frozen, here, means)
            best, settled = (here, True) if self._within_tol(here, best) else (best, False)

        if state.fallback and not best.sse < state.fallback.sse * (1 - 1e-9):
            return Refinement(state.fallback, state.history, may_rescue=False)
        # A proposal needs one read to be judged, and one more if it loses.
        if self.rescue and read.coreset and updates + 2 <= self.stop.max_iter:
            proposal = self.rescue(read.coreset.points(), best.centers, seed)
            if proposal is not None:
                return Refinement(proposal, state.history, fallback=best)
        if settled:
            last = _with_isolated_means(here, means, read) if reason == "tol" else best
            return _ended(state, last, totals, reason)
        return replace(state, next=best, fallback=None)

    def _on_band(
        self, band: HeldBlocks, frozen: Totals, here: Estimate, means: np.ndarray
    ) -> Estimate:
        """Lloyd on the band and the frozen sums. The SSE is an upper bound for all rows."""
        rest = Frozen(frozen, here.centers)
        [found] = lloyd(self.problem.on(band), [here.centers], self.stop.between_reads(), rest)
        # Should the last digit of a mean differ between the two ways to sum, the read's holds.
        centers = means if np.array_equal(found.centers, here.centers) else found.centers
        return Estimate(centers, found.objective, here.masses)

    def _within_tol(self, before: Estimate, after: Estimate) -> bool:
        shift = float(((after.centers - before.centers) ** 2).sum())
        return self.stop.is_met((before.sse, after.sse), shift)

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


def _with_isolated_means(here: Estimate, means: np.ndarray, read: Sifted) -> Estimate:
    """Put the centres that lie too far apart to trade a row at their exact means.

    A small far cluster hardly shows in the SSE, so `tol` would leave it where the sample put it.
    """
    reach = read.radius + np.linalg.norm(means - here.centers, axis=1).max()
    isolated = nearest(here.centers, Codebook(here.centers), exact=True).far > 2.001 * reach
    centers = np.where(isolated[:, None], means, here.centers)
    sse = precise_sse(read.everyone.sums, here.sse, here.centers, centers)
    return here if sse is None else replace(here, centers=centers, sse=sse)


def _ended(state: Refinement, last: Estimate, totals: Totals, reason: str) -> Refinement:
    history = state.history if last.sse == totals.sse else (*state.history, last.sse)
    n_iter = max(1, len(history) - 1)
    result = Clustering(last.centers, last.sse, totals.sums.sizes, history, n_iter, reason)
    return replace(state, history=history, result=result)
