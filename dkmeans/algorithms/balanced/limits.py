"""Limits on the number of rows in a cluster."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Limits:
    """For each cluster of so many rows in all. They can be met."""

    low: int
    high: int
    n_rows: int
    n_clusters: int

    def among(self, n_rows: int) -> "Limits":
        """The same shares of fewer rows, rounded outwards."""
        low, high = self.low * n_rows // self.n_rows, -(-self.high * n_rows // self.n_rows)
        return Limits(low, high, n_rows, self.n_clusters)

    @property
    def relative(self) -> tuple[float, float]:
        """To the mean size."""
        return self.low * self.n_clusters / self.n_rows, self.high * self.n_clusters / self.n_rows

    def surplus(self, sizes: np.ndarray) -> np.ndarray:
        """What each cluster gives away, or if negative takes, to meet them in the fewest moves."""
        wanted = np.clip(sizes, self.low, self.high)
        lacking = self.n_rows - int(wanted.sum())
        room = self.high - wanted if lacking > 0 else wanted - self.low
        shared = np.diff(np.minimum(np.cumsum(room), abs(lacking)), prepend=0)
        return sizes - wanted - np.sign(lacking) * shared

    def imbalance(self, sizes: np.ndarray) -> int:
        """How many rows must move."""
        return int(np.maximum(self.surplus(sizes), 0).sum())
