"""Clusters among the strays, the rows that no centre serves well.

With many features, a small cluster without a centre is shared out among many others, and splitting
any one of those does not find it.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from dkmeans.algorithms.large_k.nested import clustered
from dkmeans.algorithms.large_k.relocation import Newcomers
from dkmeans.algorithms.large_k.rounds import Outcome, Training
from dkmeans.kernels.codes.coding import Coded
from dkmeans.kernels.shared.hashing import stream
from dkmeans.kernels.shortlists import moves
from dkmeans.kernels.shortlists.clusters import LISTED

_ROWS_PER_CLUSTER = 16
_MOST_CLUSTERS = 4096


def among_strays(training: Training, last: Outcome) -> Newcomers | None:
    """Cluster them, and see what each such cluster would gain."""
    places, errors = zip(*last.strays, strict=True)
    codes, facts, weights, own = map(np.concatenate, zip(*_rows(training, places), strict=True))
    count = min(len(weights) // _ROWS_PER_CLUSTER, len(last.losses) // 4, _MOST_CLUSTERS)
    rows, seed = Coded(codes, facts), stream(training.seed, "strays", training.rounds)
    if count < 2 or not (found := clustered(rows, weights, count, training.n_features, seed)):
        return None
    labels, clusters = found
    clusters = clusters.measured_like(training.clusters)
    falls = np.concatenate(errors) - moves.errors_of(rows, weights, labels, clusters)
    gains = np.bincount(labels, weights * np.maximum(falls, 0), count)
    donors, order = np.zeros(count, np.intp), np.argsort(weights * falls, kind="stable")
    donors[labels[order]] = own[order]  # the last of a label stays
    return Newcomers(
        gains, donors, partial(_settle, training, places, np.where(falls > 0, labels, -1))
    )


def _rows(training: Training, places: tuple[np.ndarray, ...]) -> Iterator[tuple[np.ndarray, ...]]:
    for batch, some in zip(training.batches, places, strict=True):
        yield batch.codes[some], batch.facts[some], batch.weights[some], batch.lists[some, 0]


def _settle(
    training: Training, places: tuple[np.ndarray, ...], labels: np.ndarray, homes: np.ndarray
) -> None:
    """Move the strays that have a label into the cluster that `homes` gives for it, if any."""
    targets = np.append(homes, -1)[labels]
    by_batch = np.split(targets, np.cumsum([len(some) for some in places])[:-1])
    for batch, some, wanted in zip(training.batches, places, by_batch, strict=True):
        movers, orders = some[wanted >= 0], moves.Proposals.empty(len(batch.weights))
        batch.lists[movers, -1] = wanted[wanted >= 0]
        orders.slots[movers], orders.allowances[movers] = LISTED - 1, np.inf
        training.move(batch, movers, orders)
