"""One step of 2-means within every cluster."""

import numpy as np

from dkmeans.kernels.compiling import kernel
from dkmeans.kernels.shared.distance import frozen, squared_distance
from dkmeans.kernels.shared.sums import Sums, add_row, no_sums, weights_or_empty


def second_halves(
    rows: np.ndarray,
    weights: np.ndarray | None,
    labels: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
) -> Sums:
    """For each cluster j, the sums of its rows that are nearer to `second[j]` than `first[j]`."""
    sums = no_sums(*first.shape)
    halves = frozen(first), frozen(second)
    _add_nearer(frozen(rows), weights_or_empty(weights), frozen(labels), *halves, sums)
    return sums


@kernel
def _add_nearer(
    rows: np.ndarray,
    weights: np.ndarray,
    labels: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
    sums: Sums,
) -> None:
    for i in range(len(rows)):
        j = np.intp(labels[i])
        if squared_distance(rows, i, second, j) < squared_distance(rows, i, first, j):
            add_row(sums, j, rows, i, weights[i] if len(weights) else 1.0, 1, i + 1)
