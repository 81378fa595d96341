"""Principal and independent components, and the projection of rows onto them."""

import warnings
from dataclasses import dataclass

import numpy as np
from scipy import linalg
from sklearn.exceptions import ConvergenceWarning

from dkmeans.algorithms.shared.problem import Problem
from dkmeans.algorithms.shared.samples import Sampling, fetch
from dkmeans.algorithms.shared.stopping import steady
from dkmeans.engine.block import Block
from dkmeans.errors import InputError
from dkmeans.kernels.shared.hashing import stream
from dkmeans.kernels.shared.moments import centred_strips

ONE_READ_FEATURES = 2048  # up to here, the survey takes the whole covariance matrix
_MOST_READS = 40
_SETTLED = 1e-7  # the residual of an eigenvector, relative to the largest variance
_RANK = 1e-12  # a variance below this share of the largest is rounding


@dataclass(frozen=True)
class Components:
    """A linear map, in the blocks' coordinates: (x - mean) @ directions.T."""

    mean: np.ndarray  # (d,)
    directions: np.ndarray  # (m, d)
    variances: np.ndarray  # (m,): how much of the data's variance each component accounts for
    total_variance: float


@dataclass(frozen=True)
class _Subspace:
    """Estimates of the leading eigenvectors, as columns, and of their eigenvalues."""

    vectors: np.ndarray
    values: np.ndarray
    reads: int = 0
    settled: bool = False

    @property
    def done(self) -> bool:
        return self.settled or self.reads >= _MOST_READS

    @property
    def objective(self) -> float:
        return float(self.values.sum())


def subspace_width(count: int, n_features: int) -> int:
    """The directions that are followed to find `count`; the surplus speeds them up."""
    return min(n_features, 2 * count + 20)


def principal(problem: Problem, count: int) -> Components:
    """The `count` orthonormal directions of greatest variance."""
    found, d, scale = problem.survey, problem.blocks.n_features, problem.preparation.scale
    if found.n_weighted < max(2, count):
        raise InputError(
            f"{count} components need {max(2, count)} rows of positive weight, but there are "
            f"n_samples={found.n_weighted}. Ask for fewer, or give more rows."
        )
    mean = problem.preparation.forward(found.mean[None])[0]
    if found.products is None:
        values, vectors = _by_iteration(problem, mean, count)
    else:
        scatter = found.products if scale is None else found.products / np.outer(scale, scale)
        values, vectors = linalg.eigh(scatter, subset_by_index=(d - count, d - 1))
        values, vectors = values[::-1], vectors[:, ::-1]
    unbiased = found.n_weighted / (found.n_weighted - 1)
    variances = np.maximum(values, 0) * (unbiased / found.weight)
    return Components(mean, _signed(vectors.T), variances, problem.variance * d * unbiased)


def whitening(found: Components) -> np.ndarray:
    """Directions scaled to give unit variance."""
    if (rank := int((found.variances > _RANK * found.variances[0]).sum())) < len(found.variances):
        raise InputError(
            f"The data varies in only {rank} directions, so {len(found.variances)} cannot be given "
            "unit variance. Lower n_components, or standardize features of very unequal spread."
        )
    return found.directions / np.sqrt(found.variances)[:, None]


def independent(problem: Problem, count: int, n_samples: int) -> Components:
    """Whiten by all rows, then rotate by FastICA (Hyvärinen, 1999) on a sample."""
    from sklearn.decomposition import FastICA

    axes = principal(problem, count)
    white = whitening(axes)
    [sample] = fetch(problem, Sampling.of(problem, n_samples, "ica"))
    weights = sample.weigh(np.ones(len(sample)))
    weights = weights / weights.mean()

    def log_cosh(sources: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        slopes = np.tanh(sources)
        return slopes * weights, (1 - slopes**2) @ weights / len(weights)

    start = np.random.default_rng(stream(problem.seed, "rotation")).normal(size=(count, count))
    rotator = FastICA(whiten=False, fun=log_cosh, w_init=start, max_iter=500, tol=1e-6)
    # The iteration can magnify rounding, so its input must be free of the traces of chunking.
    middle = np.average(sample.rows, axis=0, weights=weights)
    rotation = rotator.fit(project(sample, middle, steady(white))).components_
    variances = rotation**2 @ axes.variances
    order = np.argsort(-variances, kind="stable")
    unmixing = _signed(rotation[order] @ white)
    return Components(axes.mean, unmixing, variances[order], axes.total_variance)


def project(block: Block, mean: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """The (rows, components) coordinates."""
    out = np.empty((len(block), len(directions)))
    for part, steps in centred_strips(block.rows, None, mean):
        np.matmul(steps, directions.T, out=out[part])
    return out


def _signed(directions: np.ndarray) -> np.ndarray:
    """Each with its largest entry positive; the first of them, if they differ only by rounding."""
    sizes = np.abs(directions)
    leading = (sizes >= sizes.max(axis=1, keepdims=True) * (1 - 1e-9)).argmax(axis=1)
    return directions * np.sign(directions[np.arange(len(directions)), leading])[:, None]


def _by_iteration(problem: Problem, mean: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Subspace iteration with Rayleigh-Ritz steps, for rows too long for their covariance."""

    def advance(state: _Subspace) -> _Subspace:
        basis = linalg.qr(state.vectors, mode="economic")[0]
        image = problem.blocks.fold(_scatter_times, mean, basis)
        values, turn = linalg.eigh(basis.T @ image)
        values, turn = values[::-1][:count], turn[:, ::-1]
        vectors, image = basis @ turn[:, :count], image @ turn
        residual = linalg.norm(image[:, :count] - vectors * values, axis=0).max()
        state = _Subspace(image, values, state.reads + 1, bool(residual <= _SETTLED * values[0]))
        return _Subspace(vectors, values, state.reads, state.settled) if state.done else state

    shape = len(mean), subspace_width(count, len(mean))
    start = np.random.default_rng(stream(problem.seed, "subspace")).normal(size=shape)
    state = problem.tracker.iterate("subspace", _Subspace(start, np.zeros(count)), advance)
    if not state.settled:
        message = (
            f"After {_MOST_READS} reads the last components are still approximate, because the "
            "next directions have nearly the same variance. Fewer components would settle sooner."
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return state.values, state.vectors


def _scatter_times(block: Block, mean: np.ndarray, basis: np.ndarray) -> np.ndarray:
    image = np.zeros(basis.shape)
    for _, steps in centred_strips(block.rows, block.weights, mean):
        image += steps.T @ (steps @ basis)
    return image
