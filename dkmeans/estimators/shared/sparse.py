"""What changes for estimators when rows are sparse."""

from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
from dask.utils import format_bytes

from dkmeans.errors import InputError

_COPIES = 4  # of dense centres: the record's, the attribute, and two while a model is saved


def dense_centers(n_clusters: int, n_features: int, limit: int) -> int:
    """The bytes that they take at the end of a fit. Centres that would not fit are refused."""
    size = 8 * n_clusters * n_features
    if _COPIES * size > limit:
        raise InputError(
            f"{n_clusters:,} centres of {n_features:,} features take {format_bytes(size)}, "
            f"and up to {_COPIES} copies are held, but the memory limit leaves "
            f"{format_bytes(limit)}. Ask for at most {limit // (_COPIES * size // n_clusters):,} "
            "clusters, use fewer features (min_df or max_features of a vectorizer, highly "
            "variable genes, or columns), or raise the limit."
        )
    return 2 * size


def centring(model: Any) -> str | None:
    """What would make sparse rows dense, if the model does that."""
    centred = model.standardize and model.metric == "cosine"
    return 'standardize with metric="cosine", which needs the mean subtracted,' if centred else None


def uncentred(model: Any) -> Any:
    """A model of standardised dense rows, as the same model of rows that are only scaled."""
    fitted, twin = model._fitted, copy(model)
    how = fitted.preparation
    result = replace(fitted.result, centers=fitted.result.centers + how.shift / how.scale)
    twin._fitted = replace(
        fitted, preparation=replace(how, shift=np.zeros_like(how.shift)), result=result
    )
    return twin
