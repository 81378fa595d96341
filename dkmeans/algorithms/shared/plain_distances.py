"""Block functions for the methods that sum plain distances: Manhattan, Euclidean or cosine."""

from dataclasses import dataclass

import numpy as np

from dkmeans.engine.block import Block
from dkmeans.kernels.shared.plain_distances import TwoNearest, distance_table, strips, two_nearest

BYTES_PER_ROW = 20  # the memo: a `TwoNearest`


@dataclass(frozen=True)
class Cost:
    """What one assignment of some rows adds up to."""

    objective: float
    sizes: np.ndarray  # (k,) int64
    weights: np.ndarray  # (k,)

    def __add__(self, other: "Cost") -> "Cost":
        return Cost(
            self.objective + other.objective, self.sizes + other.sizes, self.weights + other.weights
        )


def assigned(block: Block, centers: np.ndarray, metric: str) -> TwoNearest:
    """The block under these centres, remembered for the further passes of an iteration."""
    known, found = block.memo.pop(("nearby", metric), (None, None))
    if found is None or not np.array_equal(known, centers):
        found = two_nearest(block.rows, centers, metric)
    block.memo["nearby", metric] = centers.copy(), found
    return found


def partial_cost(block: Block, centers: np.ndarray, metric: str) -> Cost:
    """The block's weighted sum of distances, and its share of each cluster."""
    (labels, near, _), k = assigned(block, centers, metric), len(centers)
    sizes = np.bincount(labels, minlength=k)
    weights = sizes if block.weights is None else np.bincount(labels, block.weights, k)
    return Cost(float(block.weigh(near).sum()), sizes, weights.astype(np.float64))


def partial_objective(block: Block, centers: np.ndarray, metric: str) -> float:
    """The block's weighted sum of distances."""
    return partial_cost(block, centers, metric).objective


def labels(block: Block, centers: np.ndarray, metric: str) -> np.ndarray:
    """Each row's nearest centre."""
    return assigned(block, centers, metric).labels


def own_distances(block: Block, _: np.ndarray, centers: np.ndarray, metric: str) -> np.ndarray:
    """Each row's distance to the centre that `labels` gave it."""
    return assigned(block, centers, metric).near


def distances(block: Block, centers: np.ndarray, metric: str) -> np.ndarray:
    """The (m, k) distances."""
    out = np.empty((len(block), len(centers)))
    for part in strips(*out.shape):
        out[part] = distance_table(block.rows[part], centers, metric).T
    return out
