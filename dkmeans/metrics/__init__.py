"""Scores of a clustering. All take chunked input, on threads or on the active Dask cluster."""

from dkmeans.metrics.agreement import accuracy, adjusted_rand, normalized_mutual_info
from dkmeans.metrics.counting import contingency

__all__ = ["accuracy", "adjusted_rand", "contingency", "normalized_mutual_info"]
