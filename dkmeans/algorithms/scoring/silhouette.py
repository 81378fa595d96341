"""The silhouette (Rousseeuw, 1987) of rows in memory, under several clusterings at once."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from dkmeans.algorithms.scoring.spread import contrast
from dkmeans.engine.block import Block
from dkmeans.engine.runner import run_each
from dkmeans.kernels.any_rows import all_squared_distances
from dkmeans.kernels.nearest.codebook import Codebook

TILE_BYTES = 1 << 21
_GROUPS = 12  # left out in turn, for the standard error


@dataclass(frozen=True)
class Silhouette:
    """Of one clustering."""

    values: np.ndarray  # (m,)
    mean: float  # NaN unless there are two clusters
    error: float


def silhouettes(block: Block, labels: np.ndarray, sampled_share: float = 1.0) -> list[Silhouette]:
    """One for each column of `labels` (m, clusterings), which count from 0.

    If the rows are a share of the data, the standard error comes from a grouped jackknife. The
    spread of the values alone would miss that each is also measured against a sample.
    """
    if not len(block):
        return [Silhouette(np.empty(0), np.nan, np.nan)] * labels.shape[1]
    rows, weights = block.rows.astype(np.float64), block.weigh(np.ones(len(block)))
    n_groups = 1 if sampled_share >= 1 else min(_GROUPS, len(rows))
    tallies = [_Tally(column, weights, n_groups) for column in labels.T]
    step = max(8, TILE_BYTES // (8 * max(len(rows), n_groups * (int(labels.max()) + 1))))

    def of_tiles(starts: range) -> list[np.ndarray]:
        found = []
        for tile in (slice(start, start + step) for start in starts):
            distances = np.sqrt(all_squared_distances(rows, Codebook(rows[tile])))
            found.append([tally.values(distances, tile) for tally in tallies])
        return [np.concatenate(parts, axis=1) for parts in zip(*found, strict=True)]

    parts = run_each(of_tiles, _batches(range(0, len(rows), step)))
    return [
        tally.summary(np.concatenate(values, axis=1), sampled_share)
        for tally, values in zip(tallies, zip(*parts, strict=True), strict=True)
    ]


def _batches(starts: range) -> Iterator[range]:
    length = -(-len(starts) // 12)
    return (starts[i : i + length] for i in range(0, len(starts), length))


class _Tally:
    """One clustering. Version 0 has all rows, and version g + 1 lacks those of group g."""

    def __init__(self, labels: np.ndarray, weights: np.ndarray, n_groups: int) -> None:
        self._labels, self._weights, self._n_groups = labels, weights, n_groups
        every, k = np.arange(len(labels)), int(labels.max()) + 1
        self._groups = every % n_groups
        cells = self._groups * k + labels, every
        self._members = csr_array((weights, cells), shape=(n_groups * k, len(labels)))
        self._totals = self._versions(self._members @ np.ones((len(labels), 1)))

    def _versions(self, by_group: np.ndarray) -> np.ndarray:
        """(groups * k, t) sums as (versions, k, t)."""
        by_group = by_group.reshape(self._n_groups, -1, by_group.shape[1])
        whole = by_group.sum(axis=0, keepdims=True)
        return whole if self._n_groups == 1 else np.concatenate([whole, whole - by_group])

    def values(self, distances: np.ndarray, tile: slice) -> np.ndarray:
        """(versions, t) for the rows of a tile, from their (m, t) distances."""
        sums, labels = self._versions(self._members @ distances), self._labels[tile]
        own = slice(None), labels, np.arange(len(labels))
        company = self._totals[:, labels, 0] - self._weights[tile]
        with np.errstate(divide="ignore", invalid="ignore"):
            inside = np.where(company > 0, sums[own] / company, np.nan)
            sums /= self._totals  # NaN for a cluster without rows, which fmin passes over
        sums[own] = np.nan
        return contrast(inside, np.fmin.reduce(sums, axis=1))

    def summary(self, values: np.ndarray, sampled_share: float) -> Silhouette:
        if np.count_nonzero(self._totals[0]) < 2:
            return Silhouette(values[0], np.nan, np.nan)
        variance = 0.0
        if self._n_groups > 1:
            kept = (self._groups != np.arange(self._n_groups)[:, None]) * self._weights
            without = np.average(values[1:], axis=1, weights=kept)
            variance = (self._n_groups - 1) * without.var() * (1 - sampled_share)
        mean = float(np.average(values[0], weights=self._weights))
        return Silhouette(values[0].copy(), mean, float(np.sqrt(variance)))
