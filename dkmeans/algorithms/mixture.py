"""Expectation-maximisation for a Gaussian mixture (Dempster, Laird and Rubin, 1977).

One read an iteration: blocks share their rows out among the components and add up moments, and the
caller turns the moments into the next mixture.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dkmeans.algorithms.assignment import nearest_labels
from dkmeans.algorithms.gaussians import Density, Mixture, soften
from dkmeans.algorithms.problem import Clustering, Problem
from dkmeans.algorithms.stopping import best_position
from dkmeans.engine.block import Block
from dkmeans.engine.blocks import pairwise
from dkmeans.kernels.codebook import Codebook
from dkmeans.kernels.moments import moments_about
from dkmeans.kernels.pairs import strips

_LEAST_WEIGHT = 10 * float(np.finfo(np.float64).eps)  # of a component, in rows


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


@dataclass
class _Moments:
    """Sums of weight times share, about the current means, where they lose no digits."""

    weights: np.ndarray  # (k,)
    first: np.ndarray  # (k, d)
    second: np.ndarray  # (k, d, d), or (k, d) diagonals
    sizes: np.ndarray  # (k,) int64
    loss: float = 0.0  # minus the log-likelihood

    @classmethod
    def none(cls, k: int, d: int, full: bool) -> "_Moments":
        second = np.zeros((k, d, d) if full else (k, d))
        return cls(np.zeros(k), np.zeros((k, d)), second, np.zeros(k, np.int64))

    def __add__(self, other: "_Moments") -> "_Moments":
        return _Moments(*pairwise(vars(self).values(), vars(other).values()))

    def include(self, rows: np.ndarray, shares: np.ndarray, means: np.ndarray) -> None:
        """Add rows, given their (k, rows) weighted shares."""
        totals = shares.sum(axis=1)
        self.weights += totals
        for j in np.flatnonzero(totals):
            members = np.flatnonzero(shares[j] > 0)
            some, share = rows.take(members, axis=0), shares[j].take(members)
            if self.second.ndim == 2:
                first, second = moments_about(some, share, means[j])
            else:
                steps = some - means[j]
                first, second = share @ steps, (steps.T * share) @ steps
            self.first[j] += first
            self.second[j] += second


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
) -> MixtureFit:
    """Iterate from each start, sharing the reads, and return the most likely result."""

    def advance(state: _Runs) -> _Runs:
        runs = list(state.runs)
        active = [i for i, run in enumerate(runs) if not run.result]
        densities = [Density.of(runs[i].mixture, problem.preparation.scale) for i in active]
        found = problem.blocks.fold(_expectations, densities, merge=pairwise)
        for i, moments in zip(active, found, strict=True):
            runs[i] = _update(problem, runs[i], moments, how)
        return _Runs(tuple(runs))

    state = problem.tracker.iterate("mixture", _Runs(tuple(map(_Run, starts))), advance)
    results = [run.result for run in state.runs if run.result]
    return results[best_position([result.objective for result in results])]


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
        covariances = (covariances + covariances.mT) / 2 + how.reg_covar * np.eye(means.shape[1])
    else:
        covariances = np.maximum(moments.second / weights[:, None] - steps**2, 0) + how.reg_covar
    if how.covariance_type == "spherical":
        covariances[:] = covariances.mean(axis=1, keepdims=True)
    return Mixture(weights / weights.sum(), means + steps, covariances)


def _expectations(block: Block, densities: Sequence[Density]) -> list[_Moments]:
    return [_expectation(block, density) for density in densities]


def _expectation(block: Block, density: Density) -> _Moments:
    k, d = density.means.shape
    moments = _Moments.none(k, d, full=density.factors.ndim == 3)
    for part, shares in density.joint(block.rows):
        moments.sizes += np.bincount(shares.argmax(axis=0), minlength=k)
        logs = soften(shares)
        if block.weights is not None:
            shares *= block.weights[part]
            logs *= block.weights[part]
        moments.loss -= float(logs.sum())
        moments.include(block.rows[part], shares, density.means)
    return moments


def _hard_moments(block: Block, books: Sequence[Codebook], full: bool) -> list[_Moments]:
    found = []
    for book in books:
        k, d = book.centers.shape
        moments, labels = _Moments.none(k, d, full), nearest_labels(block, book)
        weights = block.weigh(np.ones(len(block)))
        for part in strips(len(block), max(k, d) // 8 + 1):
            shares = (labels[part] == np.arange(k)[:, None]) * weights[part]
            moments.include(block.rows[part], shares, book.centers)
        found.append(moments)
    return found
