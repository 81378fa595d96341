"""The `KMedians` estimator."""

from dataclasses import replace
from typing import Any, Literal

from dkmeans.algorithms.lloyd import best_of
from dkmeans.algorithms.medians import k_medians, table_bytes
from dkmeans.algorithms.problem import Clustering, Problem
from dkmeans.algorithms.stopping import StopRule
from dkmeans.engine.budget import Needs
from dkmeans.estimators.robust import RobustClusterer


class KMedians(RobustClusterer):
    """Clustering by Manhattan distance, with exact coordinate-wise medians as centres.

    Where half of a cluster's weight lies on either side of a gap, the median is its middle.

    Parameters
    ----------
    n_clusters : int, default 8
    init : str, array or fitted model, default "clara"
        "clara" starts from the medoids of a random sample, which outliers do not attract.
        Everything that `KMeans` takes works too.
    n_init : int, default 1
        Under "clara", the samples to try; else restarts, one after another.
    max_iter : int, default 300
    tol : float, default 1e-4
        Stop when an iteration lowers the objective by this share or less. 0 runs until no centre
        moves.
    standardize, missing, memory_limit, checkpoint, random_state, verbose
        As for `KMeans`.

    Attributes
    ----------
    inertia_ : float
        The weighted sum of Manhattan distances to the nearest centre, after any scaling.
    cluster_centers_, labels_, cluster_sizes_, history_, n_iter_ and the rest
        As for `KMeans`.
    """

    _metrics = ("manhattan",)
    metric = "manhattan"

    def __init__(
        self,
        n_clusters: int = 8,
        *,
        init: Any = "clara",
        n_init: int = 1,
        max_iter: int = 300,
        tol: float = 1e-4,
        standardize: bool = False,
        missing: Literal["error", "skip"] = "error",
        memory_limit: int | str = "auto",
        checkpoint: Any = None,
        random_state: Any = None,
        verbose: int = 0,
    ) -> None:
        self.n_clusters = n_clusters
        self.init = init
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.standardize = standardize
        self.missing = missing
        self.memory_limit = memory_limit
        self.checkpoint = checkpoint
        self.random_state = random_state
        self.verbose = verbose

    def _needs(self, n_rows: int, n_features: int) -> Needs:
        needs = super()._needs(n_rows, n_features)
        table = table_bytes(n_rows, self.n_clusters, n_features)
        return replace(needs, result=max(needs.result, table), driver=needs.driver + 3 * table)

    def _solve(self, problem: Problem) -> Clustering:
        starts = [self._clara(problem).centers] if self._by_clara() else self._starts(problem)
        stop = StopRule(self.max_iter, self.tol)
        return best_of([k_medians(problem, start, stop) for start in starts])
