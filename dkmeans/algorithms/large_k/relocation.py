"""Move centres that are cheap to lose to the clusters that gain most from a split."""

from functools import partial

import numpy as np

from dkmeans.algorithms.large_k.rounds import Outcome, Training
from dkmeans.kernels.shortlists.clusters import NONE, Batch, Clusters
from dkmeans.kernels.shortlists.halves import halve, renumber

_DARING = 0.7  # of the loss of a centre, which is overstated as its neighbours will close in
_MOST = 0.15  # of the centres at once


def relocate(training: Training, last: Outcome) -> None:
    """The rows of the centres that move join other clusters in the next round."""
    clusters, k = training.clusters, len(last.losses)
    origin = clusters.origin if len(clusters.origin) else None
    halves = Clusters.empty(2 * k, clusters.means.shape[1], origin)
    for batch in training.batches:
        training.share(partial(_halve, batch, halves), k, 2 * batch.codes.size)
    split, dissolved = _pairs(_gains(halves, clusters), _DARING * last.losses, last.heirs)
    for ours, theirs in zip(clusters, halves, strict=True):
        if len(ours) and ours is not clusters.origin:
            ours[split], ours[dissolved] = theirs[2 * split], theirs[2 * split + 1]
    twins, gone = np.full(k, NONE, np.int32), np.zeros(k, bool)
    twins[split], gone[dissolved] = dissolved, True
    for batch in training.batches if len(split) else ():
        renumber(batch, twins, gone)
    training.recode(np.concatenate([split, dissolved]))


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
        gains = first * second / whole.masses * np.einsum("ij,ij->i", apart, apart)
    return np.where(second > 0, gains, 0)


def _pairs(gains: np.ndarray, losses: np.ndarray, heirs: np.ndarray) -> tuple[np.ndarray, ...]:
    """The clusters to split, and those to dissolve. The heir of a dissolved one is spared."""
    k, split, dissolved = len(gains), list[int](), list[int]()
    used, spared = np.zeros(k, bool), np.zeros(k, bool)
    best = (i for i in np.argsort(-gains, kind="stable").tolist() if not used[i])
    for j in np.argsort(losses, kind="stable").tolist():
        if used[j] or spared[j]:
            continue
        used[j] = True
        i = next(best, None)
        if i is None or not gains[i] > max(losses[j], 0) or len(split) > _MOST * k:
            break
        used[i] = spared[heirs[j]] = True
        split.append(i)
        dissolved.append(j)
    return np.array(split, np.intp), np.array(dissolved, np.intp)
