"""A quick clustering of a few coded rows, such as the centres themselves."""

import numpy as np

from dkmeans.algorithms.large_k.batches import Batches
from dkmeans.algorithms.large_k.relocation import relocate
from dkmeans.algorithms.large_k.rounds import Training, everywhere
from dkmeans.engine.spill import Spill
from dkmeans.kernels.codes.coding import Coded
from dkmeans.kernels.shortlists.clusters import Clusters

_BATCHES = 3


def clustered(
    rows: Coded, weights: np.ndarray, count: int, n_features: int, seed: int
) -> tuple[np.ndarray, Clusters] | None:
    """Each row's label, and the clusters. None if too few rows are distinct."""
    batches, labels = Batches(Spill(1 << 62, None)), np.empty(len(weights), np.int32)
    for first in range(_BATCHES):
        some = np.arange(first, len(weights), _BATCHES)
        batches.add(rows.part(some), weights[some])
    training = Training(batches, Clusters.empty(count, rows.codes.shape[1]), n_features, seed)
    if not training.seeded:
        return None
    training.round(search=everywhere)
    relocate(training, training.round())
    training.round(search=everywhere)
    for first, batch in enumerate(batches):
        labels[first::_BATCHES] = batch.lists[:, 0]
    return labels, training.clusters
