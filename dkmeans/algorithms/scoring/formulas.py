"""The scores that follow from sums over all rows."""

from dataclasses import dataclass
from math import log, nan, pi

import numpy as np

from dkmeans.algorithms.scoring.spread import Clusters, Spread
from dkmeans.kernels.any_rows import (
    all_squared_distances,
    is_sparse,
    mean_of,
    squared_errors,
    squared_shifts,
)
from dkmeans.kernels.nearest.codebook import Codebook
from dkmeans.kernels.sparse.rows import Rows, SparseRows


@dataclass(frozen=True)
class Partition:
    """One clustering of all rows. Weights are relative: as counts, they are scaled to sum to n."""

    clusters: Clusters
    spread: Spread
    centers: Rows | None = None  # by label, if rows were given to the nearest of these
    spherical: bool = False
    n_aside: int = 0  # features that take no part

    @property
    def shape(self) -> tuple[int, int, int]:
        """Rows, clusters and features."""
        k, d = self.clusters.means.shape
        return self.clusters.n_rows, k, d - self.n_aside

    @property
    def sse(self) -> float:
        """About the centres, or else about the means."""
        if self.centers is None:
            return self.spread.within
        means, centers = self.clusters.means, self.centers[self.clusters.names]
        apart = squared_shifts(means, SparseRows.of(centers) if is_sparse(means) else centers)
        return self.spread.within + float(self.clusters.weights @ apart)

    @property
    def between(self) -> float:
        """The scatter of the means about their own mean."""
        means, weights = self.clusters.means, self.clusters.weights
        middle, first = Codebook(mean_of(means, weights)), np.zeros(len(means), np.int32)
        return float(weights @ squared_errors(means, middle, first))

    def explained_variance(self) -> float:
        total = self.spread.within + self.between
        return 1 - self._residual / total if total else nan

    def calinski_harabasz(self) -> float:
        n, k, _ = self.shape
        if not 1 < k < n:
            return nan
        within = self.spread.within
        return self.between * (n - k) / (within * (k - 1)) if within else np.inf

    def davies_bouldin(self) -> float:
        means, radii = self.clusters.means, self.spread.distances / self.clusters.weights
        if len(means) < 2:
            return nan
        worst, step, book = [], max(1, (1 << 20) // len(means)), Codebook(means)
        for start in range(0, len(means), step):
            apart = np.sqrt(all_squared_distances(means[start : start + step], book))
            apart[apart == 0] = np.inf
            worst.append(((radii[start : start + step, None] + radii) / apart).max(axis=1))
        return float(np.concatenate(worst).mean())

    def centroid_silhouette(self) -> float:
        weights = self.clusters.weights
        return self.spread.silhouettes / float(weights.sum()) if len(weights) > 1 else nan

    def variance(self) -> float:
        """s2: what one feature varies by within a cluster."""
        n, k, d = self.shape
        return self._counted_residual / (d * (n - k)) if n > k else nan

    def bic(self, variance: float | None = None) -> float:
        n, k, d = self.shape
        return self._deviance(variance) + k * d * log(n)

    def aic(self, variance: float | None = None) -> float:
        _, k, d = self.shape
        return self._deviance(variance) + 2 * k * d

    def _deviance(self, variance: float | None) -> float:
        """-2 log likelihood of round Gaussians of one variance; less constants, if it is given."""
        if variance is not None:
            return self._counted_residual / variance if variance else nan
        (n, k, d), variance = self.shape, self.variance()
        if variance == 0:
            return -np.inf
        shares = self.clusters.weights / self.clusters.weights.sum()
        return d * (n - k) + n * d * log(2 * pi * variance) - 2 * n * float(shares @ np.log(shares))

    @property
    def _residual(self) -> float:
        # A centre of unit length is no mean, so its SSE is no part of the total variance.
        return self.spread.within if self.spherical else self.sse

    @property
    def _counted_residual(self) -> float:
        return self._residual * self.clusters.n_rows / float(self.clusters.weights.sum())
