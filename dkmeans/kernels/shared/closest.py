"""The few members of each cluster that lie nearest to its centre."""

from dataclasses import dataclass

import numpy as np

from dkmeans.kernels.compiling import kernel
from dkmeans.kernels.shared.distance import frozen


@dataclass(frozen=True)
class Closest:
    """Each (k, n), the nearest first, and of equally near rows the earlier."""

    distances: np.ndarray  # infinite where there is no row
    rows: np.ndarray  # int64 global numbers, or -1

    @classmethod
    def none(cls, n_clusters: int, n: int) -> "Closest":
        return cls(np.full((n_clusters, n), np.inf), np.full((n_clusters, n), -1, np.int64))

    def enter(self, labels: np.ndarray, distances: np.ndarray, rows: np.ndarray) -> None:
        """Take in more rows. Those of label -1 are passed over."""
        _enter(frozen(labels), frozen(distances), frozen(rows), self.distances, self.rows)

    def __add__(self, other: "Closest") -> "Closest":
        both, (k, n) = Closest(self.distances.copy(), self.rows.copy()), self.rows.shape
        labels = np.repeat(np.arange(k, dtype=np.int32), n)
        both.enter(labels, other.distances.ravel(), other.rows.ravel())
        return both


@kernel
def _enter(
    labels: np.ndarray, distances: np.ndarray, rows: np.ndarray, least: np.ndarray, out: np.ndarray
) -> None:
    n = out.shape[1]
    for i in range(len(labels)):
        j, at = labels[i], n if labels[i] >= 0 and rows[i] >= 0 else 0
        while at and (distances[i], rows[i]) < (least[j, at - 1], out[j, at - 1]):
            if at < n:
                least[j, at], out[j, at] = least[j, at - 1], out[j, at - 1]
            at -= 1
            least[j, at], out[j, at] = distances[i], rows[i]
