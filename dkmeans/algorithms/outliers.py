"""A sphere around the bulk of the rows, set by quantiles so that outliers cannot stretch it."""

from dataclasses import dataclass

import numpy as np

from dkmeans.algorithms.shared.problem import Problem
from dkmeans.algorithms.shared.samples import Sampling, affordable_rows, fetch
from dkmeans.engine.block import Block
from dkmeans.kernels.shared.plain_distances import scaled_table

_BULK = 0.9  # so up to a tenth of the weight may be outliers


@dataclass(frozen=True)
class Fence:
    """A row is inside if |(x - center) / scale| is at most `radius`."""

    center: np.ndarray
    scale: np.ndarray
    radius: float


def sample_size(n_features: int) -> int:
    """The rows that the quantiles are taken from."""
    return affordable_rows(100_000, n_features, 200)


def fence(problem: Problem, threshold: float, standardize: bool) -> Fence:
    """One read. The radius is `threshold` times the one that holds the bulk."""
    size = sample_size(problem.blocks.n_features)
    [sample] = fetch(problem, Sampling.of(problem, size, "fence"))
    weights, columns = sample.weigh(np.ones(len(sample))), sample.rows.T
    center = np.array([_quantile(column, weights, 0.5) for column in columns])
    scale = np.ones(len(center))
    if standardize:
        reaches = [
            _reach(np.abs(c - middle), weights) for c, middle in zip(columns, center, strict=True)
        ]
        scale = np.array([reach or 1.0 for reach in reaches])
    reach = _reach(_distances(sample.rows, center, scale), weights)
    return Fence(center, scale, threshold * reach)


def verdicts(block: Block, found: Fence) -> np.ndarray:
    """1 for a row inside, and -1 for one outside."""
    return np.where(_distances(block.rows, found.center, found.scale) <= found.radius, 1, -1)


def blanked(block: Block, found: Fence, aside: np.ndarray | None) -> np.ndarray:
    """The rows, with NaN for those outside, and again in the features that were set `aside`."""
    rows = block.rows.copy()
    if aside is not None:
        rows[:, aside] = np.nan
    rows[verdicts(block, found) < 0] = np.nan
    return rows


def _distances(rows: np.ndarray, center: np.ndarray, scale: np.ndarray) -> np.ndarray:
    return np.sqrt(scaled_table(rows, center[None], 1 / scale[None])[0, : len(rows)])


def _quantile(values: np.ndarray, weights: np.ndarray, share: float) -> float:
    return float(np.quantile(values, share, weights=weights, method="inverted_cdf"))


def _reach(distances: np.ndarray, weights: np.ndarray) -> float:
    """The distance that holds the bulk; if that is a single point, the bulk of the other rows."""
    reach, apart = _quantile(distances, weights, _BULK), distances > 0
    return (
        _quantile(distances[apart], weights[apart], _BULK) if apart.any() and not reach else reach
    )
