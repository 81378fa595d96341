"""Move centres that are cheap to lose to where they gain most, such as by a split."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import islice
from math import ceil

import numpy as np

from dkmeans.algorithms.large_k.rounds import Outcome, Training
from dkmeans.kernels.shortlists.clusters import NONE, Batch, Clusters
from dkmeans.kernels.shortlists.halves import halve, renumber

_DARING = 0.6  # of the loss of a centre, which is overstated as its neighbours will close in
_MOST = 0.15  # of the centres at once


@dataclass(frozen=True)
class Newcomers:
    """Clusters that could be founded, other than by a split."""

    gains: np.ndarray
    donors: np.ndarray  # the cluster that each would relieve most, which then is not split as well
    settle: Callable[[np.ndarray], None]  # fills the empty cluster that each is given, unless NONE


def relocate(
    training: Training, last: Outcome, newcomers: Newcomers | None = None, daring: float = _DARING
) -> float:
    """Returns the gain to expect. Rows that lose their centre join others in the next round."""
    clusters, k = training.clusters, len(last.losses)
    origin = clusters.origin if len(clusters.origin) else None
    halves = Clusters.empty(2 * k, clusters.means.shape[1], origin)
    for batch in training.batches:
        training.share(partial(_halve, batch, halves), k, 2 * batch.codes.size)
    # A cluster that a limit holds back is not given up, nor is one split that is short of rows.
    tolls = training.tolls.at(clusters.sizes)
    splits, losses = _gains(halves, clusters), np.where(tolls, np.inf, last.losses)
    gains = np.append(np.where(tolls < 0, 0, splits), newcomers.gains if newcomers else [])
    donors = np.append(np.arange(k), newcomers.donors) if newcomers else np.arange(k)
    homes = _homes(gains, donors, daring * losses, last.heirs)
    twins, gone = homes[:k], np.zeros(k, bool)
    split, gone[homes[homes != NONE]] = np.flatnonzero(twins != NONE), True
    clusters.masses[gone] = clusters.sizes[gone] = 0
    for ours, theirs in zip(clusters, halves, strict=True):
        if len(ours) and ours is not clusters.origin:
            ours[split], ours[twins[split]] = theirs[2 * split], theirs[2 * split + 1]
    if len(prices := training.tolls.prices):
        prices[twins[split]] = prices[split]
    for batch in training.batches if gone.any() else ():
        renumber(batch, twins, gone)
    training.recode(np.concatenate([split, twins[split]]))
    if newcomers and (homes[k:] != NONE).any():
        newcomers.settle(homes[k:])
    return float(gains[homes != NONE].sum() - losses[gone].sum())


def _halve(batch: Batch, halves: Clusters, clusters: slice) -> None:
    """Each thread has clusters of its own, and sees their rows in order."""
    own = batch.lists[:, 0]
    halve(batch, np.flatnonzero((own >= clusters.start) & (own < clusters.stop)), halves)


def _gains(halves: Clusters, whole: Clusters) -> np.ndarray:
    first, second = halves.masses[::2], halves.masses[1::2]
    if len(halves.squares):
        lengths = halves.masses * np.sqrt(halves.squares)
        gains = 2 * (lengths[::2] + lengths[1::2] - whole.masses * np.sqrt(whole.squares))
    else:
        apart = halves.means[::2] - halves.means[1::2]
        gains = (
            first * second / np.maximum(whole.masses, 1e-300) * np.einsum("ij,ij->i", apart, apart)
        )
    return np.where(second > 0, gains, 0)


def _homes(
    gains: np.ndarray, donors: np.ndarray, losses: np.ndarray, heirs: np.ndarray
) -> np.ndarray:
    """For each gain, the cluster to dissolve for it, or NONE. That one's heir is spared."""
    homes, k = np.full(len(gains), NONE, np.int32), len(losses)
    used, spared = np.zeros(k, bool), np.zeros(k, bool)
    best = (i for i in np.argsort(-gains, kind="stable").tolist() if not used[donors[i]])
    cheapest = (j for j in np.argsort(losses, kind="stable").tolist() if not (used[j] or spared[j]))
    for j in islice(cheapest, ceil(_MOST * k)):
        used[j] = True
        if (i := next(best, None)) is None or not gains[i] > max(losses[j], 0):
            break
        homes[i], used[donors[i]], spared[heirs[j]] = j, True, True
    return homes
