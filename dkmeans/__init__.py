"""K-means for data larger than memory, on a laptop or a Dask cluster."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dkmeans import old_names
from dkmeans.version import __version__ as __version__

if TYPE_CHECKING:
    from dkmeans import datasets as datasets
    from dkmeans import metrics as metrics
    from dkmeans import plots as plots
    from dkmeans import preprocessing as preprocessing
    from dkmeans.errors import ClusterError as ClusterError
    from dkmeans.errors import InputError as InputError
    from dkmeans.estimators.balanced import BalancedKMeans as BalancedKMeans
    from dkmeans.estimators.kmeans import KMeans as KMeans
    from dkmeans.estimators.kmedians import KMedians as KMedians
    from dkmeans.estimators.kmedoids import KMedoids as KMedoids
    from dkmeans.estimators.loading import load as load
    from dkmeans.estimators.merging import merge_clusters as merge_clusters
    from dkmeans.estimators.minibatch import MiniBatchKMeans as MiniBatchKMeans
    from dkmeans.estimators.mixture import GaussianMixture as GaussianMixture
    from dkmeans.readers.opening import open_data as open_data
    from dkmeans.selection import choose_k as choose_k

# Names load on first use, so that `dkmeans --help` imports neither Numba nor Dask.
_HOMES = {
    "BalancedKMeans": "estimators.balanced",
    "ClusterError": "errors",
    "GaussianMixture": "estimators.mixture",
    "InputError": "errors",
    "KMeans": "estimators.kmeans",
    "KMedians": "estimators.kmedians",
    "KMedoids": "estimators.kmedoids",
    "MiniBatchKMeans": "estimators.minibatch",
    "choose_k": "selection",
    "load": "estimators.loading",
    "merge_clusters": "estimators.merging",
    "open_data": "readers.opening",
}
_MODULES = ("datasets", "metrics", "plots", "preprocessing")

__all__ = [*_HOMES, *_MODULES]
old_names.register()


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"dkmeans.{name}")
    if name in _HOMES:
        return getattr(import_module(f"dkmeans.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'dkmeans' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
