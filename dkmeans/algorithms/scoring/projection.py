"""The plane in which a few rows spread most, for pictures."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array
from sklearn.utils.extmath import randomized_svd

from dkmeans.kernels.any_rows import is_sparse, squared_lengths
from dkmeans.kernels.sparse.rows import Rows, SparseRows


@dataclass(frozen=True)
class Plane:
    """The first two principal components. The second is zero if the rows have just one."""

    origin: np.ndarray
    axes: np.ndarray  # (2, d)
    shares: np.ndarray  # (2,): of the rows' variance

    @classmethod
    def through(cls, rows: Rows) -> "Plane":
        if is_sparse(rows):
            places, directions = leading_components(rows, 16)
            inner, origin = cls.through(places), np.asarray(rows.matrix.mean(axis=0, dtype=float))
            total = squared_lengths(rows).mean() - origin @ origin
            kept = min(1.0, places.var(axis=0).sum() / total) if total > 0 else 0.0
            return cls(origin, inner.axes @ directions, inner.shares * kept)
        origin = rows.mean(axis=0, dtype=np.float64)
        centred, axes, shares = rows - origin, np.zeros((2, len(origin))), np.zeros(2)
        if reach := np.abs(centred).max():
            centred /= reach
            _, lengths, found = randomized_svd(centred, min(2, *rows.shape), random_state=0)
            axes[: len(found)] = found
            shares[: len(found)] = lengths**2 / np.einsum("ij,ij->", centred, centred)
        return cls(origin, axes, shares)

    def place(self, points: Rows) -> np.ndarray:
        """Coordinates in the plane, along the last axis."""
        if is_sparse(points):
            return points.matrix @ self.axes.T - self.origin @ self.axes.T
        return (points - self.origin) @ self.axes.T


def leading_components(rows: SparseRows, count: int) -> tuple[np.ndarray, csr_array]:
    """The rows' places along the directions that hold most of them, and those directions."""
    used = np.unique(rows.columns) if len(rows.columns) else np.zeros(1, np.int32)
    matrix = rows.astype(np.float64).matrix[:, used]
    found = np.eye(len(used)) if len(used) <= count else None
    if found is None:
        found = randomized_svd(matrix / rows.largest, min(count, len(rows)), random_state=0)[2]
    starts = np.arange(len(found) + 1) * len(used)
    parts = found.ravel(), np.tile(used, len(found)), starts
    return matrix @ found.T, csr_array(parts, (len(found), rows.width))
