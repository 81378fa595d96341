"""`choose_k`, and the dataset that it returns."""

import warnings
from collections.abc import Iterable
from itertools import islice
from typing import Any, Literal

import numpy as np
import xarray as xr
from sklearn.exceptions import ConvergenceWarning

from dkmeans.algorithms.scoring.projection import Plane
from dkmeans.errors import InputError
from dkmeans.estimators.shared.describing import Fitted
from dkmeans.estimators.shared.parameters import MOST_CLUSTERS, check_flag, check_whole
from dkmeans.kernels.sparse.rows import dense
from dkmeans.selection.rule import recommend
from dkmeans.selection.sweeping import Sweep, Swept

_MOST_VALUES = 1000


def choose_k(
    X: Any,
    ks: Iterable[int],
    *,
    sample_weight: Any = None,
    metric: Literal["euclidean", "cosine"] = "euclidean",
    standardize: bool = False,
    missing: Literal["error", "skip"] = "error",
    effort: float = 1,
    fixed_variance: bool = False,
    details: bool = False,
    sample_size: int | None = None,
    n_references: int = 10,
    memory_limit: int | str = "auto",
    working_set: int | str = "256MiB",
    random_state: Any = None,
    verbose: int = 0,
) -> xr.Dataset:
    """Cluster the data for each of `ks`, score every result, and recommend one k.

    All values of k share each read of the data, and the SSE never rises with k.

    Parameters
    ----------
    X : array, dataframe, xarray object, path, URL, glob, or the result of `open_data`
    ks : iterable of int
        Such as `range(2, 21)`.
    sample_weight, metric, standardize, missing, effort, memory_limit, working_set, random_state, \
verbose
        As for `KMeans`.
    fixed_variance : bool, default False
        Add `bic_fixed` and `aic_fixed`, which take the variance from the largest k.
    details : bool, default False
        Add `centers` and `cluster_sizes` for each k, and what `plots.clustergram` draws.
    sample_size : int, optional
        About how many random rows `silhouette` and `gap` see; smaller data is taken whole. By
        default 5,000 (fewer beyond 838 features), and at least ten for each cluster.
    n_references : int, default 10
        Sets of uniform noise that `gap` clusters.

    Returns
    -------
    xarray.Dataset
        The scores of `metrics.evaluate` over `k`. Its attributes hold the recommendation
        (`best_k`, which is 1 for data without cluster structure; `has_structure`; `at_edge`; and
        `verdict`, the same in words) and each criterion's pick, such as `best_k_elbow`.
    """
    check_flag("fixed_variance", fixed_variance)
    check_flag("details", details)
    sweep = Sweep(
        ks=rising(ks),
        metric=metric,
        standardize=standardize,
        missing=missing,
        effort=effort,
        sample_size=sample_size,
        n_references=n_references,
        memory_limit=memory_limit,
        working_set=working_set,
        random_state=random_state,
        verbose=verbose,
    )
    sweep.shown_centers = details * len(sweep.ks) * sweep.ks[-1]
    return swept_scores(sweep, X, sample_weight, fixed_variance=fixed_variance, details=details)


def swept_scores(
    sweep: Sweep, X: Any, sample_weight: Any, *, fixed_variance: bool, details: bool
) -> xr.Dataset:
    """What `choose_k` returns, for a sweep that may have a checkpoint."""
    fitted = sweep.fit(X, sample_weight=sample_weight)._fitted
    swept: Swept = fitted.result
    if short := [len(fit.centers) for fit in swept.fits if not fit.totals.sums.sizes.all()]:
        message = f"From k={short[0]} on, some clusters are empty: too few rows are distinct."
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    scores = _scores(swept, fixed_variance)
    result = scores.merge(_details(fitted)) if details else scores
    result = result.merge(_centers(fitted)) if sweep.shown_centers else result
    return result.assign_attrs(
        **recommend(scores.to_dataframe(), sweep.n_references),
        n_rows=fitted.n_rows,
        n_skipped=fitted.n_skipped,
        n_features=fitted.schema.n_features,
        n_passes=fitted.n_passes,
        sample_rows=len(swept.judged.sample),
        description=sweep.description,
        metric=sweep.metric,
        standardize=int(sweep.standardize),  # netCDF has no booleans
        seed=fitted.seed,
    )


def rising(ks: Iterable[int]) -> tuple[int, ...]:
    """The checked values of k."""
    if isinstance(ks, str) or not isinstance(ks, Iterable):
        raise InputError(f"ks must list the values of k, as range(2, 21) does, not be {ks!r}.")
    values = list(islice(ks, _MOST_VALUES + 1))
    if not 0 < len(values) <= _MOST_VALUES:
        raise InputError(f"ks must list from 1 to {_MOST_VALUES:,} values. Take larger steps.")
    for k in values:
        check_whole("Each k", k, 1, MOST_CLUSTERS)
    return tuple(sorted(set(map(int, values))))


def _scores(swept: Swept, fixed_variance: bool) -> xr.Dataset:
    columns = {name: [scores[name] for scores in swept.scores] for name in swept.scores[0]}
    columns["sse"] = [fit.totals.sse for fit in swept.fits]  # the very figures that never rise
    if fixed_variance:
        partitions = swept.judged.partitions
        variance = partitions[-1].variance()
        columns["bic_fixed"] = [partition.bic(variance) for partition in partitions]
        columns["aic_fixed"] = [partition.aic(variance) for partition in partitions]
    variables = {name: ("k", np.array(values)) for name, values in columns.items()}
    return xr.Dataset(variables, {"k": [len(fit.centers) for fit in swept.fits]})


def _details(fitted: Fitted) -> xr.Dataset:
    """What a clustergram needs. Clusters that a k lacks have size 0 and position NaN."""
    fits, judged = fitted.result.fits, fitted.result.judged
    shape, plane = (len(fits), len(fits[-1].centers)), Plane.through(judged.sample.rows)
    sizes, labels = np.zeros(shape, np.int64), np.empty(judged.labels.T.shape, np.int32)
    positions = np.full(shape, np.nan)
    for i, (fit, partition) in enumerate(zip(fits, judged.partitions, strict=True)):
        k = len(fit.centers)
        positions[i, :k], sizes[i, :k] = plane.place(fit.centers)[:, 0], fit.totals.sums.sizes
        labels[i] = partition.clusters.names[judged.labels[:, i]]
    return xr.Dataset(
        {
            "cluster_sizes": (("k", "cluster"), sizes),
            "position": (("k", "cluster"), positions),
            "sample_labels": (("k", "sample"), labels),
        }
    )


def _centers(fitted: Fitted) -> xr.Dataset:
    """NaN where a k lacks the cluster."""
    fits, names = fitted.result.fits, fitted.schema.names
    centers = np.full((len(fits), len(fits[-1].centers), fitted.schema.n_features), np.nan)
    for own, fit in zip(centers, fits, strict=True):
        own[: len(fit.centers)] = fitted.preparation.backward(dense(fit.centers))
    return xr.Dataset(
        {"centers": (("k", "cluster", "feature"), centers)},
        {} if names is None else {"feature": np.array(names, object)},
    )
