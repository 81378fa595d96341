"""A function of the user's, called as scikit-learn calls one. One read."""

import logging
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from dkmeans.algorithms.seeding.request import Request, Seeds
from dkmeans.algorithms.shared.problem import Problem
from dkmeans.algorithms.shared.samples import Sampling, affordable_rows, fetch
from dkmeans.kernels.shared.hashing import stream
from dkmeans.kernels.sparse.rows import Rows, SparseRows

_log = logging.getLogger("dkmeans")


def rows_shown(n_clusters: int, n_features: int) -> int:
    """About the most rows that the function gets."""
    return affordable_rows(1 << 62, n_features, 8 * n_clusters)


def by_function(
    function: Callable[..., Any],
    check: Callable[[Any], np.ndarray],
    problem: Problem,
    request: Request,
) -> list[Rows]:
    """`function(rows, n_clusters, random_state=...)` for each restart, in the data's own units."""
    k, preparation = request.n_clusters, problem.preparation

    def call() -> Seeds:
        share = rows_shown(k, problem.extent.length) / problem.blocks.n_rows
        [some] = fetch(problem, replace(Sampling.of(problem, 1, "own function"), share=share))
        if len(some) < problem.survey.n_weighted:
            _log.warning("init is called with a random sample of %d rows.", len(some))
        rows, state = (
            preparation.backward(some.rows),
            np.random.RandomState(stream(problem.seed) % 2**32),
        )
        rows = rows.matrix if isinstance(rows, SparseRows) else rows
        found = (function(rows.copy(), k, random_state=state) for _ in range(request.n_runs))
        return Seeds(tuple(problem.as_centers(check(centers)) for centers in found))

    return list(problem.tracker.once("own-function", Seeds, call).centers)
