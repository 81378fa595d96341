"""The `PCA` step."""

from dataclasses import replace
from typing import Any, Literal

import numpy as np

from dkmeans.algorithms.components import Components, principal, project, whitening
from dkmeans.algorithms.shared.problem import Problem
from dkmeans.estimators.shared.describing import Fitted
from dkmeans.estimators.shared.parameters import check_flag, check_whole
from dkmeans.preprocessing.step import Projector


class PCA(Projector):
    """Principal components of all rows: in one read for up to 2,048 features, else in several.

    Parameters
    ----------
    n_components : int or float, optional
        How many to keep, or, between 0 and 1, the share of the variance to keep. By default all.
    whiten : bool, default False
        Give each component unit variance.
    standardize : bool, default False
        Scale features to unit variance first. Components and variances are in those units.
    missing, memory_limit, checkpoint, verbose
        As for `KMeans`.

    Attributes
    ----------
    components_ : array of shape (n_components_, n_features)
        Orthonormal rows, by falling variance, each with its largest entry positive.
    explained_variance_, explained_variance_ratio_ : array of shape (n_components_,)
    mean_ : array of shape (n_features,)
    n_components_, n_passes_, n_skipped_, n_features_in_, feature_names_in_
    """

    __module__ = "dkmeans.preprocessing"  # as pickles name it

    def __init__(
        self,
        n_components: int | float | None = None,
        *,
        whiten: bool = False,
        standardize: bool = False,
        missing: Literal["error", "skip"] = "error",
        memory_limit: int | str = "auto",
        checkpoint: Any = None,
        verbose: int = 0,
    ) -> None:
        self.n_components = n_components
        self.whiten = whiten
        self.standardize = standardize
        self.missing = missing
        self.memory_limit = memory_limit
        self.checkpoint = checkpoint
        self.verbose = verbose

    def _check_parameters(self) -> None:
        super()._check_parameters()
        check_flag("whiten", self.whiten)
        if self.n_components is not None and not self._by_share():
            check_whole("n_components, if not a share between 0 and 1,", self.n_components, 1)

    def _by_share(self) -> bool:
        return (
            isinstance(self.n_components, float | np.floating) and 0 < float(self.n_components) < 1
        )

    def _solve(self, problem: Problem) -> Components:
        found = principal(
            problem, self._count(problem.survey.n_weighted, problem.blocks.n_features)
        )
        if self._by_share():
            wanted = self.n_components * found.total_variance
            keep = slice(1 + int(np.searchsorted(found.variances.cumsum(), wanted)))
            found = replace(
                found, directions=found.directions[keep], variances=found.variances[keep]
            )
        if self.whiten:
            whitening(found)  # refuse now, rather than in `transform`
        return found

    def _expose(self, fitted: Fitted) -> None:
        super()._expose(fitted)
        self.explained_variance_ = np.array(fitted.result.variances)
        total = fitted.result.total_variance
        self.explained_variance_ratio_ = self.explained_variance_ / (total or 1)

    def _transforming(self) -> tuple[Any, ...]:
        found = self._fitted.result
        return project, found.mean, whitening(found) if self.whiten else found.directions
