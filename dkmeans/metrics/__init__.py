"""Scores of a clustering. All take chunked input, on threads or on the active Dask cluster."""

from dkmeans.metrics.agreement import accuracy, adjusted_rand, normalized_mutual_info
from dkmeans.metrics.counting import contingency
from dkmeans.metrics.quality import (
    aic,
    bic,
    calinski_harabasz,
    centroid_silhouette,
    davies_bouldin,
    evaluate,
    explained_variance,
    gap,
    silhouette,
    sse,
)

__all__ = [
    "accuracy",
    "adjusted_rand",
    "aic",
    "bic",
    "calinski_harabasz",
    "centroid_silhouette",
    "contingency",
    "davies_bouldin",
    "evaluate",
    "explained_variance",
    "gap",
    "normalized_mutual_info",
    "silhouette",
    "sse",
]
