"""The same for any number of rows, in a few reads.

A read labels all rows by distance and price, counts them, and lists the band: a row is in it with a
chance that falls with its gap to a second centre. So the band holds most rows on a border, and a
thin sample of the others. While many rows must move, a sample of the band gives better prices.
Once few must, the band is assigned exactly, and its rows that move become the rule's exceptions.
"""

import logging
from dataclasses import dataclass, replace

import numpy as np

from dkmeans.algorithms.balanced.limits import Limits
from dkmeans.algorithms.balanced.listing import FEW, Listing, Spares, list_options
from dkmeans.algorithms.balanced.rule import Balanced, Rule
from dkmeans.algorithms.lloyd import Frozen
from dkmeans.algorithms.shared.assignment import Totals, Touched, totals_under
from dkmeans.algorithms.shared.problem import Problem
from dkmeans.algorithms.shared.stopping import StopRule, steady
from dkmeans.engine.block import Block
from dkmeans.kernels.balanced.transport import taken, transport
from dkmeans.kernels.nearest.codebook import Codebook
from dkmeans.kernels.ranking.costs import Terms
from dkmeans.kernels.ranking.search import ranked
from dkmeans.kernels.shared.distance import frozen
from dkmeans.kernels.shared.hashing import stream, uniform

_log = logging.getLogger("dkmeans")
_FLOOR = 1 / 64  # of the mean error: narrower gaps count as this, or ties would fill the band
_MOVERS = 1 / 8  # of the band: with more, the cheapest rows to move may not be in it
_CHEAP = 1e-4  # of the SSE: moves that cost less are not worth another read
_ROUGH = 0.05  # of all rows: if more must move, their means say little
_STRIKES = 3  # reads that do not halve the imbalance; then the band must do as it is


@dataclass(frozen=True)
class Place:
    """Centres and prices, and once they have been read, how many rows must move."""

    centers: np.ndarray
    rule: Rule
    imbalance: int = 0


@dataclass(frozen=True)
class Step:
    """The state between reads."""

    next: Place
    number: int = 0
    history: tuple[float, ...] = ()  # the SSE before each move of the centres
    reason: str = ""  # why they have stopped, once they have
    evenest: Place | None = None  # of all that were read
    strikes: int = 0
    # If the band could not meet the limits: what each cluster has too many, and its size.
    mending: tuple[np.ndarray, np.ndarray] | None = None
    best: Balanced | None = None  # of the results within the limits
    result: Balanced | None = None

    @property
    def done(self) -> bool:
        return self.result is not None

    @property
    def objective(self) -> float | None:
        return self.history[-1] if self.history else None


@dataclass(frozen=True)
class _Odds:
    """A row's key is a random number, times its gap (at least `floor`) or its cluster's factor.

    The band is the rows with keys below `bar`, or the `most` with the lowest.
    """

    seed: int
    floor: float
    bar: float
    most: int
    by_cluster: np.ndarray | None = None


@dataclass(frozen=True)
class _Read:
    totals: Touched
    parts: list[tuple[Listing, np.ndarray]]  # of the band, with their keys
    most: int

    def __add__(self, other: "_Read") -> "_Read":
        both = _Read(self.totals + other.totals, self.parts + other.parts, self.most)
        crowded = 4 * sum(len(keys) for _, keys in both.parts) > 5 * self.most
        return both.trimmed() if crowded else both

    def trimmed(self) -> "_Read":
        keys = np.concatenate([keys for _, keys in self.parts])
        if len(keys) <= self.most:
            return self
        bar = np.partition(keys, self.most - 1)[self.most - 1]
        parts = [(some.take(keys <= bar), keys[keys <= bar]) for some, keys in self.parts]
        return replace(self, parts=parts)


@dataclass(frozen=True)
class ByBand:
    """The method's settings."""

    problem: Problem
    limits: Limits
    stop: StopRule
    band_rows: int

    def solve(self, centers: np.ndarray, rule: Rule) -> Balanced:
        """From these centres and prices."""
        state = Step(Place(centers, rule))
        result = self.problem.tracker.iterate("balance", state, self._advance).result
        assert result is not None
        return result

    def _advance(self, state: Step) -> Step:
        book, (odds, spares) = Codebook(state.next.centers), self._draws(state)
        read = self.problem.blocks.fold(_read, book, state.next.rule, odds, spares).trimmed()
        totals, band = read.totals.among(len(book)), Listing.joined([p for p, _ in read.parts])
        bar = max(keys.max(initial=0) for _, keys in read.parts)
        del read
        here = replace(state.next, imbalance=self.limits.imbalance(totals.sums.sizes))
        state = replace(state, next=here, number=state.number + 1)
        if state.strikes >= _STRIKES:
            return self._settled(state, totals, band, here.rule.prices)
        prices, regret = self._repriced(here, totals.sums.sizes, band, bar, odds)
        few, cheap = _MOVERS * self.band_rows, max(self.stop.tol, _CHEAP) * steady(totals.sse)
        if here.imbalance <= few and regret <= cheap + here.imbalance * here.rule.jitter:
            return self._settled(state, totals, band, prices)
        if state.best:  # the move of the centres has upset the prices, as it does where rows tie
            return _ended(replace(state, reason="tol"))
        evenest = state.evenest or here
        if state.evenest and 2 * here.imbalance > evenest.imbalance:
            state = replace(state, strikes=state.strikes + 1)
        if here.imbalance > evenest.imbalance:
            return replace(state, next=evenest, reason=state.reason or "tol")
        state = replace(state, evenest=here)
        if state.strikes >= _STRIKES:
            return self._settled(state, totals, band, prices)
        state = replace(state, next=replace(here, rule=replace(here.rule, prices=prices)))
        rough = here.imbalance > _ROUGH * self.limits.n_rows
        return state if rough or state.reason else self._moved(state, totals)

    def _repriced(
        self, here: Place, sizes: np.ndarray, band: Listing, bar: float, odds: _Odds
    ) -> tuple[np.ndarray, float]:
        """Prices that should meet the limits, and about what the band's moves would cost instead.

        Of the rows whose random number is below a share, the band has all with gaps up to
        `bar / share`. So the share falls until the rows that move are among those.
        """
        numbers, rule = uniform(odds.seed, band.ids), here.rule
        share = min(1.0, bar / odds.floor, _MOVERS * self.band_rows / max(1, here.imbalance))
        while True:
            some = band.take(numbers < share)
            slots, prices = self._assigned(some, rule, sizes, share)
            priced = some.costs + rule.prices[some.labels]
            gaps = (taken(priced, slots) - priced[:, 0])[slots > 0]
            if len(gaps) < 8 * len(sizes) or np.quantile(gaps, 0.95) * share <= bar:
                return prices, rule.mean_weight * float(gaps.sum()) / share**2
            share /= 2

    def _moved(self, state: Step, totals: Totals) -> Step:
        """Move the centres to the means, or note why they stay."""
        centers = state.next.centers
        means = totals.centers(centers, self.problem.spherical)
        sse, after = steady(np.array([totals.sse, Frozen(totals, centers).under(means).sse]))
        if sse - after <= self.stop.tol * sse or state.strikes >= _STRIKES:
            return replace(state, reason="tol")
        if len(state.history) >= self.stop.max_iter:
            return replace(state, reason="max-iter")
        history = (*state.history, totals.sse)
        return replace(state, next=replace(state.next, centers=means), history=history)

    def _settled(self, state: Step, totals: Totals, band: Listing, prices: np.ndarray) -> Step:
        """Assign the band. If that does not meet the limits, its moves stay and another follows."""
        (centers, rule), k = (state.next.centers, state.next.rule), self.limits.n_clusters
        slots = self._assigned(band, rule, totals.sums.sizes, 1.0)[0]
        labels = taken(band.labels, slots)
        sizes = np.bincount(labels, minlength=k) - np.bincount(band.present, minlength=k)
        sizes += totals.sums.sizes
        moved = replace(
            rule, exceptions=rule.exceptions.updated(band.ids, labels, band.labels[:, 0])
        )
        rise = (taken(band.costs, slots) - taken(band.costs, band.own)).sum()
        sse = totals.sse and max(0.0, totals.sse + rule.mean_weight * float(rise))
        surplus = self.limits.surplus(sizes)
        if state.best and (surplus.any() or steady(sse) >= steady(state.best.objective)):
            return _ended(replace(state, reason="tol"))
        if surplus.any():
            if not state.mending:
                _log.warning(
                    "Prices do not meet the limits. Moving rows regardless, at a cost in SSE."
                )
            mending = surplus, sizes
            return replace(state, next=Place(centers, moved), mending=mending, strikes=_STRIKES)
        best = Balanced(centers, sse, sizes, (*state.history, sse), 0, "", moved)
        state = replace(state, next=Place(centers, replace(rule, prices=prices)), best=best)
        state = state if state.reason else self._moved(state, totals)
        return _ended(state) if state.reason else state

    def _assigned(
        self, band: Listing, rule: Rule, sizes: np.ndarray, share: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Slots and prices with which these rows make up `share` of what the sizes are off by."""
        counts = np.bincount(band.present, minlength=len(sizes))
        low, high = (
            counts + np.diff(np.rint(share * np.cumsum(limit - sizes)), prepend=0).astype(np.int64)
            for limit in (self.limits.low, self.limits.high)
        )
        return transport(band.labels, band.costs, rule.prices, low, np.maximum(high, low.clip(0)))

    def _draws(self, state: Step) -> tuple[_Odds, Spares]:
        seed, k = stream(self.problem.seed, "band", state.number), self.limits.n_clusters
        if state.mending:  # from the clusters that have too many, to those that have too few
            surplus, sizes = state.mending
            with np.errstate(divide="ignore", invalid="ignore"):
                costs = np.where(surplus > 0, sizes / surplus, np.inf)
            bar = max(16.0, self.band_rows / surplus.clip(0).sum())
            edges = np.cumsum((-surplus).clip(0), dtype=np.float64)
            return _Odds(seed, 1.0, bar, self.band_rows, costs), Spares(stream(seed, 1), edges)
        book, rule = Codebook(state.next.centers), state.next.rule
        labels, costs = ranked(self.problem.preview(), book, min(2, k), Terms(frozen(rule.prices)))
        priced = costs + rule.prices[labels]
        floor = max(_FLOOR * float(costs[:, 0].sum()) / max(1, len(costs)), rule.jitter)
        rates = np.append(1 / np.maximum(priced[:, -1] - priced[:, 0], floor), 1 / floor)
        bar = self.band_rows / self.limits.n_rows / float(rates.mean())
        spares = Spares(stream(seed, 1), np.arange(1.0, k + 1))
        return _Odds(seed, floor, bar, self.band_rows), spares


def _ended(state: Step) -> Step:
    assert state.best is not None
    n_iter = max(1, len(state.best.history) - 1)
    result = replace(state.best, n_iter=n_iter, stop_reason=state.reason)
    return replace(state, history=result.history, best=None, result=result)


def _read(block: Block, book: Codebook, rule: Rule, odds: _Odds, spares: Spares) -> _Read:
    labels, costs = ranked(block.rows, book, min(2, len(book)), rule.terms(block))
    present, keys = rule.exceptions.over(block, labels[:, 0]), uniform(odds.seed, block.ids)
    if odds.by_cluster is None:
        costs += rule.prices[labels]
        keys *= np.maximum(costs[:, -1] - costs[:, 0], odds.floor)
    else:
        keys *= odds.by_cluster[present]
    inside = np.flatnonzero(keys < odds.bar)
    band = list_options(block.take(inside), book, rule, min(FEW, len(book)), spares)
    return _Read(totals_under(block, book.centers, present), [(band, keys[inside])], odds.most)
