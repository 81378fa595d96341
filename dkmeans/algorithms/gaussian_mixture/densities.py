"""A mixture of Gaussians, and the block functions that evaluate one."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import log, pi

import numpy as np
from scipy.linalg import solve_triangular

from dkmeans.engine.block import Block
from dkmeans.errors import InputError
from dkmeans.kernels.gaussian_mixture import Shares, mahalanobis, packed, share_out, widened
from dkmeans.kernels.shared.plain_distances import scaled_table

_STRIP_VALUES = 1 << 15  # rows that stay in the processor's cache while all components visit them
_TABLE_VALUES = 1 << 17
SCRATCH_BYTES = 32 * _TABLE_VALUES  # of a block function, however many its rows


@dataclass(frozen=True)
class Mixture:
    """Weights, means and covariances, in the blocks' coordinates."""

    weights: np.ndarray  # (k,)
    means: np.ndarray  # (k, d)
    covariances: np.ndarray  # (k, d, d), or (k, d) diagonals


@dataclass(frozen=True)
class Density:
    """Ready for rows: log p_j(x) = offsets[j] - |(x - means[j]) factors[j]|^2 / 2."""

    means: np.ndarray
    factors: np.ndarray  # `packed` triangles, or (k, d) diagonals
    offsets: np.ndarray

    @classmethod
    def of(cls, mixture: Mixture, scale: np.ndarray | None) -> "Density":
        """`scale` is what standardising divided by; densities are per original unit."""
        factors = precision_factors(mixture.covariances)
        diagonals = factors if factors.ndim == 2 else np.diagonal(factors, axis1=1, axis2=2)
        unit = diagonals.shape[1] * log(2 * pi) / 2 + (0 if scale is None else np.log(scale).sum())
        with np.errstate(divide="ignore"):
            offsets = np.log(mixture.weights) + np.log(diagonals).sum(axis=1) - unit
        return cls(mixture.means, factors if factors.ndim == 2 else packed(factors), offsets)

    @property
    def full(self) -> bool:
        """Whether covariances are matrices."""
        return self.factors.ndim > 2

    def shares(self, rows: np.ndarray) -> Shares:
        """Of a strip of rows."""
        if self.full:
            squares = mahalanobis(widened(rows), self.means, self.factors)
        else:
            squares = scaled_table(rows, self.means, self.factors)
        return share_out(squares, self.offsets, len(rows))


def strips(n_rows: int, means: np.ndarray) -> Iterator[slice]:
    """Runs of rows to work on together."""
    k, d = means.shape
    length = 16 * max(2, min(_STRIP_VALUES // (d + 4), _TABLE_VALUES // k) // 16) + 16
    return (slice(start, start + length) for start in range(0, n_rows, length))


def precision_factors(covariances: np.ndarray) -> np.ndarray:
    """For each covariance, the upper triangular U with U U' its inverse."""
    try:
        if covariances.ndim == 3:
            identity, roots = np.eye(covariances.shape[1]), np.linalg.cholesky(covariances)
            return np.array([solve_triangular(root, identity, lower=True).T for root in roots])
        if (covariances > 0).all():
            return 1 / np.sqrt(covariances)
    except np.linalg.LinAlgError:
        pass
    raise InputError(
        "A component has collapsed onto too few distinct rows, or onto features that depend on "
        "each other. Raise reg_covar, standardize the features, or ask for fewer components."
    )


def labels(block: Block, density: Density) -> np.ndarray:
    """Each row's most probable component."""
    out = np.empty(len(block), np.int32)
    for part in strips(len(block), density.means):
        out[part] = density.shares(block.rows[part]).labels
    return out


def probabilities(block: Block, density: Density) -> np.ndarray:
    """The (m, k) probabilities of the components."""
    out = np.empty((len(block), len(density.means)))
    for part in strips(len(block), density.means):
        out[part] = density.shares(block.rows[part]).table.T
    return out


def log_densities(block: Block, density: Density) -> np.ndarray:
    """log p(x) of each row."""
    out = np.empty(len(block))
    for part in strips(len(block), density.means):
        out[part] = density.shares(block.rows[part]).log_density
    return out


def partial_likelihood(block: Block, density: Density) -> np.ndarray:
    """The block's weighted log-likelihood, and its weight."""
    each = np.stack([log_densities(block, density), np.ones(len(block))])
    return block.weigh(each).sum(axis=1)
