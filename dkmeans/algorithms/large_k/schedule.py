"""One training, a scan at a time, so that a killed job goes on from its last."""

from dataclasses import dataclass, field, replace

import numpy as np

from dkmeans.algorithms.large_k.cells import quickest
from dkmeans.algorithms.large_k.relocation import relocate
from dkmeans.algorithms.large_k.rounds import Outcome, Training
from dkmeans.algorithms.large_k.strays import among_strays
from dkmeans.algorithms.shared.tracking import Tracker
from dkmeans.kernels.codes.coding import ERROR
from dkmeans.kernels.shortlists.clusters import Clusters
from dkmeans.kernels.shortlists.tolls import Tolls

TOLERANCE = 1e-4  # the share of the SSE that a last round of moves may gain
_SCANS, _ROUNDS = 2, 2  # of all rows, at effort 1
_MOST_ROUNDS, _MOST_MENDINGS = 300, 40
_NOTABLE = 0.01  # of the SSE: a relocation that gains more is followed by another, at effort 0
_HEAT = 0.5  # the first temperature, in units of `Outcome.margin`


@dataclass(frozen=True)
class Progress:
    """With the rows' shortlists, all that one scan hands to the next."""

    scans: int = 0
    rounds: int = 0
    margin: float = 0.0
    clusters: tuple[np.ndarray, ...] = ()  # the fields of `Clusters`
    # At the end: the SSE, and the error of the coding up to a mean row's part of it, and beyond.
    errors: tuple[float, ...] = ()
    tolls: Tolls | None = field(default=None, metadata={"stored_if_given": True})

    @property
    def done(self) -> bool:
        return bool(self.errors)

    @property
    def objective(self) -> None:
        """The SSE of coded rows would mean nothing to a user."""


@dataclass(frozen=True)
class Schedule:
    """Scans, with rounds of moves and relocations between them, while the temperature falls."""

    effort: float
    given: np.ndarray | None = None  # centres in the frame of the codes, to be only refined

    def run(self, training: Training, tracker: Tracker) -> Progress:
        """To the end, from where the tracker's checkpoint left off."""

        def advance(state: Progress) -> Progress:
            if state.rounds != training.rounds:
                _restore(training, state, tracker)
            state = self._step(training, state)
            if not state.done and (sheet := tracker.new_sheet(1)):
                for span, batch in training.batches.numbered():
                    sheet.save(span, batch.lists + 1)  # unsigned, they take fewer bytes
            tolls = training.tolls if training.limits else None
            clusters = tuple(training.clusters)
            return replace(state, rounds=training.rounds, clusters=clusters, tolls=tolls)

        training.watched = True
        return tracker.iterate("scan", Progress(), advance, training.batches.n_rows)

    @property
    def _shares(self) -> list[float]:
        """Of the rows, in each scan. Part of them is enough to find where centres belong."""
        whole = max(1, round(_SCANS * self.effort**1.5))
        return [0.25, 0.5][: 1 + bool(self.effort)] + [1.0] * whole

    def _step(self, training: Training, state: Progress) -> Progress:
        left = len(self._shares) - state.scans - 1
        if self.given is not None and not state.scans:
            training.start_from(self.given, quickest)
            _fill_empty(training)
            last, more = _settle(training), True
        elif left >= 0 and self.given is None:
            last, more = self._anneal(training, state), left > 0
        else:
            training.round(search=quickest)
            last, more = training.round(), False
        if not more and self.given is None and left > -_MOST_MENDINGS:
            # Far rows, heavy rows and well-separated clusters may each still lack a centre.
            promised = relocate(training, last, among_strays(training, last), daring=1)
            more = promised > _NOTABLE / (1 + 50 * self.effort) * last.sse
        errors = () if more else _errors(training, _settle(training).sse)
        return Progress(state.scans + 1, margin=last.margin, errors=errors)

    def _anneal(self, training: Training, state: Progress) -> Outcome:
        shares, number = self._shares, state.scans
        rounds = max(1, round(_ROUNDS * self.effort**0.5))  # before a relocation, and after it
        left, heat = len(shares) - number, _HEAT * min(self.effort**0.5, 1.5)
        falling = np.linspace(left, left - 1, 2 * rounds + 1) / max(1, len(shares) - 2)
        heats, middle = (heat * np.minimum(falling, 1), rounds + 1) if number else ([0] * 3, 2)
        training.use(shares[number])
        last = training.round(heats[0] * state.margin, quickest)
        for turn in range(1, len(heats)):
            if turn == middle and left > 1:
                relocate(training, last, among_strays(training, last))
            last = training.round(heats[turn] * last.margin)
        return last


def _fill_empty(training: Training) -> None:
    """Move only the centres that have no rows, to the clusters that gain most by a split."""
    sizes, gained = training.clusters.sizes, 1.0
    while gained > 0 and not sizes.all():
        gained = relocate(training, Outcome(np.where(sizes > 0, np.inf, 0), np.arange(len(sizes))))


def _settle(training: Training) -> Outcome:
    """Rounds of moves, until they gain next to nothing."""
    for _ in range(_MOST_ROUNDS):
        last = training.round()
        if last.gained <= TOLERANCE * last.sse and not last.joined:
            break
    return last


def _restore(training: Training, state: Progress, tracker: Tracker) -> None:
    sheet = tracker.restored_sheet()
    assert sheet is not None
    for span, batch in training.batches.numbered():
        batch.lists[:] = sheet.read(span) - 1
    for ours, saved in zip(training.clusters, Clusters(*state.clusters), strict=True):
        ours[...] = saved
    training.rounds = state.rounds
    if state.tolls is not None:
        training.tolls = state.tolls._replace(prices=state.tolls.prices.copy())
    training.recode(np.arange(len(training.clusters.means)))


def _errors(training: Training, sse: float) -> tuple[float, ...]:
    typical, near, far = sse / training.batches.n_rows, 0.0, 0.0
    for batch in training.batches:
        errors = batch.weights * batch.facts[:, ERROR]
        near += float(np.minimum(errors, typical).sum())
        far += float(np.maximum(errors - typical, 0).sum())
    return sse, near, far
