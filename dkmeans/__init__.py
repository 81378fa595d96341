"""K-means for data larger than memory, on a laptop or a Dask cluster."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dkmeans.errors import ClusterError as ClusterError
    from dkmeans.errors import InputError as InputError
    from dkmeans.estimators.kmeans import KMeans as KMeans
    from dkmeans.estimators.saving import load as load
    from dkmeans.io.opening import open_data as open_data

__version__ = "0.1.0"

# Names load on first use, so that `dkmeans --help` imports neither Numba nor Dask.
_HOMES = {
    "ClusterError": "errors",
    "InputError": "errors",
    "KMeans": "estimators.kmeans",
    "load": "estimators.saving",
    "open_data": "io.opening",
}
_MODULES = ("datasets", "metrics")

__all__ = [*_HOMES, *_MODULES]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"dkmeans.{name}")
    if name in _HOMES:
        return getattr(import_module(f"dkmeans.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'dkmeans' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
