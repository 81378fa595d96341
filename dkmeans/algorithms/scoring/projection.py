"""The plane in which a few rows spread most, for pictures."""

from dataclasses import dataclass

import numpy as np
from sklearn.utils.extmath import randomized_svd


@dataclass(frozen=True)
class Plane:
    """The first two principal components. The second is zero if the rows have just one."""

    origin: np.ndarray
    axes: np.ndarray  # (2, d)
    shares: np.ndarray  # (2,): of the rows' variance

    @classmethod
    def through(cls, rows: np.ndarray) -> "Plane":
        origin = rows.mean(axis=0, dtype=np.float64)
        centred, axes, shares = rows - origin, np.zeros((2, len(origin))), np.zeros(2)
        if reach := np.abs(centred).max():
            centred /= reach
            _, lengths, found = randomized_svd(centred, min(2, *rows.shape), random_state=0)
            axes[: len(found)] = found
            shares[: len(found)] = lengths**2 / np.einsum("ij,ij->", centred, centred)
        return cls(origin, axes, shares)

    def place(self, points: np.ndarray) -> np.ndarray:
        """Coordinates in the plane, along the last axis."""
        return (points - self.origin) @ self.axes.T
