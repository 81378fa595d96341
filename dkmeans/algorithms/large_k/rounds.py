"""A round visits every batch: its rows may renew their shortlists, and then move within them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from hashlib import blake2b
from itertools import pairwise
from math import ceil

import numpy as np

from dkmeans.algorithms.large_k.batches import Batches
from dkmeans.algorithms.large_k.searches import Everywhere, Search, renewal
from dkmeans.engine.runner import Threads
from dkmeans.events import TasksDone, emit
from dkmeans.kernels.codes.coding import ERROR, decode
from dkmeans.kernels.shared.hashing import stream, uniform
from dkmeans.kernels.shortlists import moves
from dkmeans.kernels.shortlists.clusters import LISTED, NONE, Batch, Clusters
from dkmeans.kernels.shortlists.tolls import FREE, Tolls

STRAYS_PER_CLUSTER, _STRAY_SHARE = 24, 0.08  # the most of either
_NARROWEST_MARGIN, _WIDEST_MARGIN = 0.05, 0.15  # of a typical error
_IMMOVABLE = 1e30  # a mass at which joining a cluster costs just the distance
_FEWEST_ROWS = 8  # for each cluster, in a round
_STIFFNESS = 2  # a toll rises by so many margins if a cluster doubles in size
_STRIP_ROWS = 4096  # that meet the centres together, so that each cell gets enough of them
_TASK_VALUES = 1 << 16  # fewer are not worth a task


@dataclass
class Outcome:
    """What a round saw of the rows that were in a cluster when their turn came."""

    losses: np.ndarray  # (k,): how the SSE would rise without each cluster
    heirs: np.ndarray  # (k,): a cluster that would take over some of its rows
    sse: float = 0.0  # less the error of the coding
    gained: float = 0.0
    joined: bool = False  # whether there were other rows, which found a cluster in this round
    margin: float = 0.0  # a quarter of the rows would pay less to leave for another cluster
    strays: list[tuple[np.ndarray, np.ndarray]] = field(default_factory=list)  # places and errors
    typical: float = 0.0  # error
    _cut: float = np.inf

    def note(self, batch: Batch, found: moves.Proposals, n_batches: int) -> None:
        """Take in the next batch. The first one sets the quantiles."""
        self.joined |= bool(((batch.lists[:, 0] == NONE) & found.wanted).any())
        self.sse += moves.tally(batch, found, self.losses, self.heirs)
        if not self.strays and (known := (batch.lists[:, 0] != NONE) & (found.slots > 0)).any():
            self.typical = float(np.median(found.errors[known]))
            # Between clusters that lie far apart, there is nothing to learn by trading rows.
            most = _WIDEST_MARGIN * self.typical
            self.margin = max(0, min(float(np.quantile(found.margins[known], 0.25)), most))
            share = min(
                STRAYS_PER_CLUSTER * len(self.losses) / (n_batches * len(known)), _STRAY_SHARE
            )
            self._cut = float(np.quantile(self._astray(found)[known], 1 - share))
        places = np.flatnonzero(self._astray(found) > self._cut)
        self.strays.append((places, found.errors[places]))

    def _astray(self, found: moves.Proposals) -> np.ndarray:
        """A row without a centre of its own lies far from the nearest, and as far from others."""
        return found.errors - np.minimum(2 * found.margins, self.typical / 2)


class Training:
    """Clusters of coded rows, from the first distinct rows in a random order."""

    def __init__(self, batches: Batches, clusters: Clusters, n_features: int, seed: int) -> None:
        self.batches, self.clusters, self.n_features = batches, clusters, n_features
        self.seed, self.threads, self.rounds = seed, Threads(), 0
        self.centers = moves.Centers.empty(*clusters.means.shape)
        self.tolls = FREE
        self.limits: tuple[float, float] | None = None  # on the sizes, relative to their mean
        self.watched = False  # whether rounds report their progress
        self._fewest = 0  # batches: those that hold the seeds, and some rows for each
        self.seeded = self._seed()
        self.recode(np.arange(len(clusters.means)))

    def recode(self, changed: np.ndarray) -> None:
        """Bring the coded centres up to date with these means."""
        self.centers.follow(self.clusters.means, changed)

    def use(self, share: float) -> None:
        """Work on this share of the batches. It must not fall, or rows would be left behind."""
        self.batches.in_use = max(self._fewest, ceil(share * len(self.batches)))

    def round(
        self, temperature: float = 0, search: Callable[["Training", Batch], Search] | None = None
    ) -> Outcome:
        """Make Hartigan's moves, and at a temperature also some that raise the SSE (Metropolis)."""
        k, self.rounds, done = len(self.clusters.means), self.rounds + 1, 0
        outcome, seed = Outcome(np.zeros(k), np.arange(k)), stream(self.seed, self.rounds)
        renew = None
        for number, batch in enumerate(self.batches):
            # At first the centres move fast, and a search goes stale.
            if search and (not number or (self.rounds == 1 and number in (1, 2, 6))):
                current = search(self, batch)
            if search:
                renew = self._renewal(current)
            proposals = self._proposals(batch, renew, (float(temperature), seed, done))
            outcome.note(batch, proposals, len(self.batches))
            outcome.gained += self.move(batch, np.flatnonzero(proposals.wanted), proposals)
            done += len(batch.weights)
            if self.watched:
                emit(TasksDone(number + 1, self.batches.in_use or len(self.batches)))
        if self.limits:
            # A crowded cluster's rows may know no other, and its price must not run away meanwhile.
            prices = self.tolls.at(np.minimum(self.clusters.sizes, int(2 * self.tolls.high)))
            margin = max(outcome.margin, _NARROWEST_MARGIN * outcome.typical)
            self.tolls = Tolls(prices, float(_STIFFNESS * margin / self.clusters.sizes.mean()))
            self._follow_sizes()
        return outcome

    def _follow_sizes(self) -> None:
        """The limits grow as rows join."""
        if self.limits:
            low, high = (limit * float(self.clusters.sizes.mean()) for limit in self.limits)
            self.tolls = self.tolls._replace(low=low, high=high)

    def _renewal(self, search: Search) -> Callable[[Batch], None]:
        masses, tolls = self.clusters.masses, self.tolls.at(self.clusters.sizes)
        return renewal(search, self.centers, masses, tolls, self.n_features)

    def start_from(self, means: np.ndarray, search: Callable[["Training", Batch], Search]) -> None:
        """Give each row to the nearest of these centres, which then become their rows' means."""
        given, width = self.clusters, self.clusters.means.shape[1]
        given.means[:, : self.n_features], given.masses[:] = means, _IMMOVABLE
        given.squares[:] = given.measured_like(given).squares
        self.recode(np.arange(len(means)))
        found, renew = Clusters.empty(len(means), width).measured_like(given), None
        for batch in self.batches:
            batch.lists[:] = NONE
            renew = renew or self._renewal(search(self, batch))
            proposals = self._proposals(batch, renew, (0.0, 0, 0))
            moves.move(batch, np.flatnonzero(proposals.wanted), proposals, found, FREE)
        found.means[found.sizes == 0] = given.means[found.sizes == 0]
        self.clusters = found.measured_like(given)
        self.recode(np.arange(len(means)))

    def move(self, batch: Batch, movers: np.ndarray, proposals: moves.Proposals) -> float:
        """Returns what the SSE fell by."""
        touched = np.zeros(len(self.clusters.means) + 1, bool)  # the last stands for NONE
        touched[batch.lists[movers, 0]] = True
        gained = moves.move(batch, movers, proposals, self.clusters, self.tolls)
        self._follow_sizes()
        touched[batch.lists[movers, 0]] = True
        self.recode(np.flatnonzero(touched[:-1]))
        return gained

    def share(self, work: Callable[[slice], None], count: int, n_values: int) -> None:
        """Let the threads work on parts of `range(count)`."""
        n_parts = max(1, min(self.threads.count, count, n_values // _TASK_VALUES))
        edges = [count * part // n_parts for part in range(n_parts + 1)]
        self.threads.together(work, [slice(*pair) for pair in pairwise(edges)])

    def _proposals(
        self, batch: Batch, renew: Callable[[Batch], None] | None, heat: tuple[float, int, int]
    ) -> moves.Proposals:
        out = moves.Proposals.empty(m := len(batch.weights))
        work = partial(self._propose, batch, renew, heat, out)
        self.share(work, m, batch.codes.size * (8 if renew else 1))
        return out

    def _propose(
        self,
        batch: Batch,
        renew: Callable[[Batch], None] | None,
        heat: tuple[float, int, int],
        out: moves.Proposals,
        rows: slice,
    ) -> None:
        step = _STRIP_ROWS if renew else rows.stop - rows.start
        for start in range(rows.start, rows.stop, step):
            strip = slice(start, min(start + step, rows.stop))
            part, here = batch.part(strip), (*heat[:2], heat[2] + start)
            if renew:
                renew(part)
            moves.propose(
                part,
                self.centers,
                self.clusters,
                self.tolls,
                here,
                np.empty(LISTED),
                out.part(strip),
            )

    def _seed(self) -> bool:
        """Returns whether there were enough distinct rows."""
        clusters, seen, n_rows = self.clusters, set[bytes](), 0
        k, seed = len(clusters.means), stream(self.seed, "seeds")
        self.batches.in_use = None
        for batch in self.batches:
            batch.lists[:], chosen = NONE, []
            self._fewest += len(seen) < k or n_rows < _FEWEST_ROWS * k
            n_rows += len(batch.weights)
            if len(seen) < k:
                waits = np.log(uniform(seed, np.arange(len(batch.weights)))) / -batch.weights
                for i in np.argsort(waits, kind="stable").tolist():
                    coded = batch.codes[i].tobytes() + batch.facts[i, :ERROR].tobytes()
                    key = blake2b(coded, digest_size=12).digest()
                    if key not in seen:
                        seen.add(key)
                        chosen.append(i)
                        if len(seen) == k:
                            break
                numbers = np.arange(len(seen) - len(chosen), len(seen))
                clusters.means[numbers] = decode(batch.coded.part(np.array(chosen, np.intp)))
                clusters.masses[numbers], batch.lists[chosen, 0] = batch.weights[chosen], numbers
        clusters.sizes[:] = 1
        clusters.squares[:] = clusters.measured_like(clusters).squares
        return len(seen) == k


def everywhere(training: Training, _: Batch) -> Search:
    """The search that leaves no centre out."""
    return Everywhere(len(training.clusters.means))
