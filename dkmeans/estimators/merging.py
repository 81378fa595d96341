"""`merge_clusters`."""

from copy import copy
from dataclasses import replace
from typing import Any, Literal, TypeVar

import dask.array as da
import numpy as np
from sklearn.utils.validation import check_is_fitted

from dkmeans.algorithms.merging import group
from dkmeans.errors import InputError
from dkmeans.estimators.shared.clusterer import Clusterer
from dkmeans.estimators.shared.parameters import check_choice, check_whole

Model = TypeVar("Model", bound=Clusterer)
_MOST_CENTERS = 20_000  # single linkage holds all their distances, which is 1.6 GB here


def merge_clusters(
    model: Model, n_clusters: int, *, linkage: Literal["ward", "single"] = "ward"
) -> Model:
    """Merge a fitted model's clusters into fewer, which may then have any shape. Reads no data.

    Parameters
    ----------
    model : fitted KMeans, MiniBatchKMeans, KMedians, KMedoids or GaussianMixture
        It is left as it is.
    n_clusters : int
        How many clusters remain.
    linkage : {"ward", "single"}, default "ward"
        "ward" merges the two clusters that raise the SSE least, going by their centres and their
        numbers of rows. "single" merges the two with the nearest centres, and so follows chains.

    Returns
    -------
    estimator
        A copy that gives each row to one of the old centres, and reports that centre's group:
        `merged_labels_[old_label]`. `labels_`, `cluster_sizes_`, `cluster_centers_` (the groups'
        means) and `transform` (the distance to a group's nearest centre) describe the groups.
        `inertia_` and `score` stay as they were. Fitting it again undoes the merge.
    """
    if not isinstance(model, Clusterer):
        raise InputError(f"Only a dkmeans clusterer can be merged, not a {type(model).__name__}.")
    check_is_fitted(model)
    check_choice("linkage", linkage, ("ward", "single"))
    check_whole("n_clusters", n_clusters, 1)
    fitted = model._fitted
    if fitted.groups is not None:
        raise InputError(
            "This model is merged already. Merge the original one into fewer clusters."
        )
    if n_clusters > (live := np.count_nonzero(fitted.result.sizes)):
        raise InputError(
            f"Cannot merge {live:,} clusters that have rows into {n_clusters:,}. "
            "Fit with more clusters, or merge into fewer."
        )
    if live > _MOST_CENTERS:
        raise InputError(f"Cannot merge more than {_MOST_CENTERS:,} clusters. Fit with fewer.")
    result = replace(fitted.result, centers=model._parts().centers)
    metric = "cityblock" if model.metric == "manhattan" else "euclidean"
    groups = group(result.centers, result.sizes, n_clusters, linkage, metric)
    merged = copy(model)
    merged.__dict__.update(vars(model))  # also what pickling, and so copying, leaves out
    merged._adopt(replace(fitted, result=result, groups=groups))
    if hasattr(model, "labels_"):
        merged.labels_ = _relabelled(model.labels_, np.append(groups, np.int32(-1)))
    return merged


def _relabelled(labels: Any, table: np.ndarray) -> Any:
    """`table[labels]`, in the form of `labels` and as lazy."""
    if hasattr(labels, "dims"):
        return labels.copy(data=_relabelled(labels.data, table))
    if isinstance(labels, da.Array):
        return da.map_blocks(table.take, labels, meta=table[:0])
    return table[labels]
