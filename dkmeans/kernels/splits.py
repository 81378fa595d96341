"""What each cluster would gain from being cut in two."""

import numpy as np

from dkmeans.kernels.compiling import kernel
from dkmeans.kernels.distance import frozen, squared_distance


def halves_of(
    points: np.ndarray, weights: np.ndarray, labels: np.ndarray, halves: np.ndarray, rounds: int
) -> np.ndarray:
    """Run 2-means in every cluster j from `halves[2j : 2j + 2]`, in place. Returns the gains."""
    sums, masses = np.empty_like(halves), np.empty(len(halves))
    for _ in range(rounds):
        sums[:], masses[:] = 0, 0
        _offsets(frozen(points), frozen(weights), frozen(labels), frozen(halves), sums, masses)
        halves += sums / np.where(masses > 0, masses, 1)[:, None]
    first, second, apart = masses[::2], masses[1::2], halves[::2] - halves[1::2]
    harmonic = first * (second / np.where(first + second > 0, first + second, 1))
    return harmonic * (apart * apart).sum(axis=1)


@kernel
def _offsets(
    points: np.ndarray,
    weights: np.ndarray,
    labels: np.ndarray,
    halves: np.ndarray,
    sums: np.ndarray,
    masses: np.ndarray,
) -> None:
    for i in range(len(points)):
        j = 2 * np.intp(labels[i])
        j += squared_distance(points, i, halves, j + 1) < squared_distance(points, i, halves, j)
        half, weight = np.uintp(j), weights[i]
        masses[half] += weight
        for f in range(points.shape[1]):
            sums[half, f] += weight * (points[i, f] - halves[half, f])
