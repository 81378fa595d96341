"""The `ICA` step."""

from dataclasses import replace
from typing import Any, Literal

import numpy as np

from dkmeans.algorithms.components import Components, independent, project
from dkmeans.algorithms.shared.problem import Problem
from dkmeans.algorithms.shared.samples import sample_bytes
from dkmeans.engine.budget import Needs
from dkmeans.estimators.shared.describing import Fitted
from dkmeans.estimators.shared.parameters import check_whole
from dkmeans.preprocessing.step import Projector


class ICA(Projector):
    """Independent components: undoes a linear mixing of sources that are not Gaussian.

    The whitening comes from all rows, and the rotation (FastICA) from a random sample.

    Parameters
    ----------
    n_components : int, optional
        By default as many as there are features.
    max_samples : int, default 50_000
        About how many rows the sample has; up to twice as many if weights are unequal.
    standardize, missing, memory_limit, checkpoint, random_state, verbose
        As for `KMeans`.

    Attributes
    ----------
    components_ : array of shape (n_components_, n_features)
        The unmixing matrix, after any scaling. Sources have unit variance, and are ordered by how
        much of the data's variance they account for.
    mixing_ : array of shape (n_features, n_components_)
    mean_ : array of shape (n_features,)
    n_components_, n_passes_, n_skipped_, n_features_in_, feature_names_in_
    """

    __module__ = "dkmeans.preprocessing"  # as pickles name it

    def __init__(
        self,
        n_components: int | None = None,
        *,
        max_samples: int = 50_000,
        standardize: bool = False,
        missing: Literal["error", "skip"] = "error",
        memory_limit: int | str = "auto",
        checkpoint: Any = None,
        random_state: Any = None,
        verbose: int = 0,
    ) -> None:
        self.n_components = n_components
        self.max_samples = max_samples
        self.standardize = standardize
        self.missing = missing
        self.memory_limit = memory_limit
        self.checkpoint = checkpoint
        self.random_state = random_state
        self.verbose = verbose

    def _check_parameters(self) -> None:
        super()._check_parameters()
        check_whole("max_samples", self.max_samples, 100)
        if self.n_components is not None:
            check_whole("n_components", self.n_components, 1)

    def _needs(self, n_rows: int, n_features: int) -> Needs:
        needs, count = super()._needs(n_rows, n_features), self._count(n_rows, n_features)
        sample = sample_bytes(self.max_samples, n_rows, max(n_features, 2 * count))
        return replace(needs, driver=needs.driver + sample, passes_again=True)

    def _solve(self, problem: Problem) -> Components:
        count = self._count(problem.survey.n_weighted - 1, problem.blocks.n_features)
        return problem.tracker.once(
            "ica", Components, lambda: independent(problem, max(1, count), self.max_samples)
        )

    def _expose(self, fitted: Fitted) -> None:
        super()._expose(fitted)
        self.mixing_ = np.linalg.pinv(self.components_)

    def _transforming(self) -> tuple[Any, ...]:
        return project, self._fitted.result.mean, self._fitted.result.directions
