"""Expectation-maximisation for a Gaussian mixture (Dempster, Laird and Rubin, 1977).

One read an iteration: blocks share their rows out among the components and add up moments, and the
caller turns the moments into the next mixture.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dkmeans.algorithms.gaussian_mixture.densities import Density, Mixture, strips
from dkmeans.algorithms.shared.assignment import nearest_labels
from dkmeans.algorithms.shared.problem import Clustering, Problem
from dkmeans.engine.block import Block
from dkmeans.engine.blocks import Blocks, pairwise
from dkmeans.errors import InputError
from dkmeans.kernels.gaussian_mixture import MomentSums, widened
from dkmeans.kernels.nearest.codebook import Codebook

_LEAST_WEIGHT = 10 * float(np.finfo(np.float64).eps)  # of a component, in rows
_ROWS_PER_FEATURE = 2  # the least that a component needs in a sample
_CLOSER = 0.05  # the tolerance on a sample, relative to that on all rows


@dataclass(frozen=True)
class Settings:
    """The kind of mixture, and when to stop."""

    covariance_type: str  # "full", "diag" or "spherical"
    reg_covar: float
    max_iter: int
    tol: float


@dataclass(frozen=True)
class MixtureFit(Clustering):
    """A result: `centers` are the means, and `objective` is minus the log-likelihood."""

    weights: np.ndarray
    covariances: np.ndarray
    total_weight: float


@dataclass(frozen=True)
class Rehearsal:
    """What a sample gave for each restart: centres, and mixtures if it had rows enough."""

    centers: tuple[np.ndarray, ...]
    mixtures: tuple[Mixture, ...] = ()


@dataclass(frozen=True)
class _Moments:
    """Sums of weight times share, about the current means, where they lose no digits."""

    weights: np.ndarray  # (k,)
    first: np.ndarray  # (k, d)
    second: np.ndarray  # (k, d, d), or (k, d) diagonals
    sizes: np.ndarray  # (k,) int64
    loss: float  # minus the log-likelihood

    def __add__(self, other: "_Moments") -> "_Moments":
        return _Moments(*pairwise(vars(self).values(), vars(other).values()))


@dataclass(frozen=True)
class _Run:
    mixture: Mixture
    history: tuple[float, ...] = ()
    result: MixtureFit | None = None


@dataclass(frozen=True)
class _Runs:
    runs: tuple[_Run, ...]

    @property
    def done(self) -> bool:
        return all(run.result for run in self.runs)

    @property
    def objective(self) -> float:
        return min(run.history[-1] for run in self.runs)


def from_centers(problem: Problem, starts: Sequence[np.ndarray], how: Settings) -> list[Mixture]:
    """One read: for each set of centres, the mixture of the rows nearest to each."""

    def describe() -> _Runs:
        books, full = [Codebook(centers) for centers in starts], how.covariance_type == "full"
        found = problem.blocks.fold(_hard_moments, books, full, merge=pairwise)
        each = zip(found, starts, strict=True)
        return _Runs(tuple(_Run(_maximise(problem, *pair, how)) for pair in each))

    return [run.mixture for run in problem.tracker.once("first-mixture", _Runs, describe).runs]


def expectation_maximisation(
    problem: Problem, starts: Sequence[Mixture], how: Settings
) -> list[MixtureFit]:
    """Iterate from each start, sharing the reads."""

    def advance(state: _Runs) -> _Runs:
        runs = list(state.runs)
        active = [i for i, run in enumerate(runs) if not run.result]
        densities = [Density.of(runs[i].mixture, problem.preparation.scale) for i in active]
        found = problem.blocks.fold(_expectations, densities, merge=pairwise)
        for i, moments in zip(active, found, strict=True):
            runs[i] = _update(problem, runs[i], moments, how)
        return _Runs(tuple(runs))

    state = problem.tracker.iterate("mixture", _Runs(tuple(map(_Run, starts))), advance)
    return [run.result for run in state.runs if run.result]


def rehearse(
    problem: Problem, sample: Blocks, centers: tuple[np.ndarray, ...], how: Settings
) -> Rehearsal:
    """Iterate on a sample, where it is cheap, so that few iterations on all rows are left."""
    share = sample.n_rows / problem.survey.n_rows
    enough = _ROWS_PER_FEATURE * (sample.n_features if how.covariance_type == "full" else 2)
    if not centers or share == 1 or sample.n_rows < 2 * enough * len(centers[0]):
        return Rehearsal(centers)
    # `tol` is taken relative to the weight of all rows, hence the share.
    on_sample, how = problem.on(sample), replace(how, tol=how.tol * share * _CLOSER)
    try:
        fits = expectation_maximisation(on_sample, from_centers(on_sample, centers, how), how)
    except InputError:  # a collapse on the sample says nothing of all rows
        return Rehearsal(centers)
    # With few rows a component shrinks onto them, and would never win others back.
    if min(fit.weights.min() for fit in fits) * sample.n_rows < enough:
        return Rehearsal(centers)
    return Rehearsal(centers, tuple(Mixture(f.weights, f.centers, f.covariances) for f in fits))


def _update(problem: Problem, run: _Run, moments: _Moments, how: Settings) -> _Run:
    """Move on, or end with the mixture that `moments` describe."""
    mixture, weight = run.mixture, problem.survey.weight
    history, updates = (*run.history, moments.loss), len(run.history)
    # As in scikit-learn, one more update follows the one that met the tolerance.
    met = updates >= 2 and abs(history[-2] - history[-3]) < how.tol * weight
    if not met and updates < how.max_iter:
        return _Run(_maximise(problem, moments, mixture.means, how), history)
    reason = "tol" if met else "max-iter"
    shared = mixture.means, moments.loss, moments.sizes, history, updates, reason
    return _Run(mixture, history, MixtureFit(*shared, mixture.weights, mixture.covariances, weight))


def _maximise(problem: Problem, moments: _Moments, means: np.ndarray, how: Settings) -> Mixture:
    weights = moments.weights + _LEAST_WEIGHT * problem.survey.weight / problem.survey.n_weighted
    steps = moments.first / weights[:, None]
    if how.covariance_type == "full":
        covariances = moments.second / weights[:, None, None] - steps[:, :, None] * steps[:, None]
        covariances = covariances + how.reg_covar * np.eye(means.shape[1])
    else:
        covariances = np.maximum(moments.second / weights[:, None] - steps**2, 0) + how.reg_covar
    if how.covariance_type == "spherical":
        covariances[:] = covariances.mean(axis=1, keepdims=True)
    return Mixture(weights / weights.sum(), means + steps, covariances)


def _expectations(block: Block, densities: Sequence[Density]) -> list[_Moments]:
    return [_expectation(block, density) for density in densities]


def _expectation(block: Block, density: Density) -> _Moments:
    k, sums = len(density.means), MomentSums(density.means, density.full)
    weights, sizes, loss = np.zeros(k), np.zeros(k, np.int64), 0.0
    for part in strips(len(block), density.means):
        shares, labels, logs = density.shares(block.rows[part])
        if block.weights is not None:
            shares, logs = shares * block.weights[part], logs * block.weights[part]
        sums.add(widened(block.rows[part]), shares)
        weights += shares.sum(axis=1)
        sizes += np.bincount(labels, minlength=k)
        loss -= float(logs.sum())
    return _Moments(weights, *sums.result(), sizes, loss)


def _hard_moments(block: Block, books: Sequence[Codebook], full: bool) -> list[_Moments]:
    found, weights = [], block.weigh(np.ones(len(block)))
    for book in books:
        k, sums, labels = len(book), MomentSums(book.centers, full), nearest_labels(block, book)
        for part in strips(len(block), book.centers):
            shares = np.zeros((k, length := len(labels[part])))
            shares[labels[part], np.arange(length)] = weights[part]
            sums.add(widened(block.rows[part]), shares)
        masses, sizes = np.bincount(labels, weights, k), np.bincount(labels, minlength=k)
        found.append(_Moments(masses, *sums.result(), sizes, 0.0))
    return found
