"""A mixture of Gaussians, and the block functions that evaluate one."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import log, pi

import numpy as np
from scipy.linalg import solve_triangular

from dkmeans.engine.block import Block
from dkmeans.errors import InputError
from dkmeans.kernels.pairs import scaled_table

_NEGLIGIBLE = -40.0  # a share of exp(-40) no longer shows in a float64 sum that holds 1
_STRIP_VALUES = 1 << 15  # rows whose differences stay in the processor's cache
_TABLE_VALUES = 1 << 19
SCRATCH_BYTES = 24 * _TABLE_VALUES  # of a block function, however many its rows


@dataclass(frozen=True)
class Mixture:
    """Weights, means and covariances, in the blocks' coordinates."""

    weights: np.ndarray  # (k,)
    means: np.ndarray  # (k, d)
    covariances: np.ndarray  # (k, d, d), or (k, d) diagonals


@dataclass(frozen=True)
class Density:
    """A mixture made ready for rows: log p_j(x) = offsets[j] - |(x - means[j]) factors[j]|^2 / 2."""

    means: np.ndarray
    factors: np.ndarray  # (k, d, d) upper triangular, or (k, d) diagonals
    offsets: np.ndarray

    @classmethod
    def of(cls, mixture: Mixture, scale: np.ndarray | None) -> "Density":
        """`scale` is what standardising divided by; densities are per original unit."""
        factors = precision_factors(mixture.covariances)
        diagonals = factors if factors.ndim == 2 else np.diagonal(factors, axis1=1, axis2=2)
        unit = diagonals.shape[1] * log(2 * pi) / 2 + (0 if scale is None else np.log(scale).sum())
        with np.errstate(divide="ignore"):
            offsets = np.log(mixture.weights) + np.log(diagonals).sum(axis=1) - unit
        return cls(mixture.means, factors, offsets)

    def joint(self, rows: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """Strips of rows, each with its (k, rows) table of log p_j(x)."""
        (n, d), k = rows.shape, len(self.means)
        length = max(64, min(max(512, _STRIP_VALUES // d), _TABLE_VALUES // max(k, d)))
        for start in range(0, n, length):
            part = slice(start, min(start + length, n))
            table = self._squared_distances(rows[part])
            table *= -0.5
            table += self.offsets[:, None]
            yield part, table

    def _squared_distances(self, rows: np.ndarray) -> np.ndarray:
        if self.factors.ndim == 2:
            return scaled_table(rows, self.means, self.factors)
        columns = np.ascontiguousarray(rows.T, np.float64)
        table = np.empty((len(self.means), len(rows)))
        steps, white = np.empty_like(columns), np.empty_like(columns)
        for mean, factor, out in zip(self.means, self.factors, table, strict=True):
            np.subtract(columns, mean[:, None], out=steps)  # first, so an offset costs no digits
            np.matmul(factor.T, steps, out=white)
            np.einsum("fi,fi->i", white, white, out=out)
        return table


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


def soften(table: np.ndarray) -> np.ndarray:
    """Turn a table of log p_j(x) into each component's share, in place. Returns log p(x)."""
    top = table.max(axis=0)
    table -= top
    matters = table > _NEGLIGIBLE
    np.exp(table, out=table, where=matters)
    np.maximum(table, 0, out=table)
    total = table.sum(axis=0)
    table /= total
    return top + np.log(total)


def labels(block: Block, density: Density) -> np.ndarray:
    """Each row's most probable component."""
    out = np.empty(len(block), np.int32)
    for part, table in density.joint(block.rows):
        out[part] = table.argmax(axis=0)
    return out


def probabilities(block: Block, density: Density) -> np.ndarray:
    """The (m, k) probabilities of the components."""
    out = np.empty((len(block), len(density.means)))
    for part, table in density.joint(block.rows):
        soften(table)
        out[part] = table.T
    return out


def log_densities(block: Block, density: Density) -> np.ndarray:
    """log p(x) of each row."""
    out = np.empty(len(block))
    for part, table in density.joint(block.rows):
        out[part] = soften(table)
    return out


def partial_likelihood(block: Block, density: Density) -> np.ndarray:
    """The block's weighted log-likelihood, and its weight."""
    each = np.stack([log_densities(block, density), np.ones(len(block))])
    return block.weigh(each).sum(axis=1)
