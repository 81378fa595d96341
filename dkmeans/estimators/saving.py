"""Saving fitted models, and loading them."""

import json
from typing import TYPE_CHECKING, Any

import numpy as np

import dkmeans
from dkmeans.errors import InputError
from dkmeans.estimators.base import Estimator
from dkmeans.estimators.describing import describe, identity, revive
from dkmeans.io.models import RECORDS, damaged_model, read_model, write_model
from dkmeans.io.records import DamagedError
from dkmeans.io.storage import Location, is_path

if TYPE_CHECKING:
    import xarray

# What `xarray.open_zarr` shows of the attributes that a model has: the variable and its dimensions.
_SHOWN = {
    "cluster_centers_": ("centers", ("cluster", "feature")),
    "cluster_sizes_": ("sizes", ("cluster",)),
    "history_": ("history", ("iteration",)),
    "weights_": ("weights", ("cluster",)),
    "medoid_indices_": ("medoid_indices", ("cluster",)),
    "components_": ("components", ("component", "feature")),
    "explained_variance_": ("explained_variance", ("component",)),
    "mean_": ("mean", ("feature",)),
}
_BEFORE_MERGING = ("means_", "weights_", "medoid_indices_")  # so not one for each cluster
_NOTED = ("inertia_", "n_iter_", "n_passes_", "n_skipped_", "converged_", "stop_reason_")


def load(path: Any, *, storage_options: dict[str, Any] | None = None) -> Any:
    """Load a saved model. Nothing in the file is run as code.

    Parameters
    ----------
    path : path or URL
        What `save` wrote, or the output folder of `dkmeans fit`.
    storage_options : dict, optional
        Passed to fsspec, such as credentials.

    Returns
    -------
    estimator
        Fitted, of the class that was saved, with every attribute but `labels_`.
    """
    location = _location(path, storage_options)
    record = read_model(location)
    try:
        return revive(record)
    except InputError as error:
        raise InputError(f"{location}: {error}") from None
    except (DamagedError, LookupError, TypeError, ValueError, AttributeError) as error:
        raise damaged_model(location, error) from None


def save(model: Estimator, path: Any, *, overwrite: bool, storage_options: Any) -> None:
    """Store a fitted model."""
    location = _location(path, storage_options)
    write_model(location, describe(model), _view(model), overwrite=overwrite)


def _location(path: Any, storage_options: Any) -> Location:
    if not is_path(path):
        raise InputError(f"A model's place must be a path or a URL, not a {type(path).__name__}.")
    return Location.of(path, storage_options)


def _view(model: Estimator) -> "xarray.Dataset":
    import xarray

    from dkmeans.io.coordinates import feature_coords

    view, schema = xarray.Dataset(attrs=_attributes(model)), model._fitted.schema
    for name, (variable, dims) in _SHOWN.items():
        values = np.asarray(getattr(model, name, None))
        if values.ndim == len(dims) and (
            model._fitted.groups is None or name not in _BEFORE_MERGING
        ):
            view[variable] = dims, values
    if "cluster" in view.dims:
        view = view.assign_coords(cluster=np.arange(view.sizes["cluster"]))
    if view.sizes.get("feature") == schema.n_features:
        taken = {*view.variables, *view.dims, RECORDS} - {"feature"}
        coords = feature_coords(schema).items()
        view = view.assign_coords({k: v for k, v in coords if k.isidentifier() and k not in taken})
    return view


def _attributes(model: Estimator) -> dict[str, Any]:
    parameters = identity(model)
    noted = {name.rstrip("_"): getattr(model, name) for name in _NOTED if hasattr(model, name)}
    return {
        "dkmeans_version": dkmeans.__version__,
        "method": parameters.pop("method"),
        "parameters": json.dumps(parameters),  # as text, which netCDF can hold too
        "seed": model._fitted.seed,
        "n_rows": model._fitted.n_rows,
    } | {name: np.asarray(value).item() for name, value in noted.items()}
