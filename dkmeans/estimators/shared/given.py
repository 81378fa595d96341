"""Points that the user gives, such as starting centres, lined up with the data's features."""

import warnings
from typing import Any

import dask.array as da
import numpy as np

from dkmeans.engine.runner import computed
from dkmeans.errors import InputError
from dkmeans.kernels.sparse.tidying import is_sparse_matrix
from dkmeans.readers.arrays.objects import library_of
from dkmeans.readers.opening import as_dataset
from dkmeans.readers.schema import Schema


def points_of(given: Any, schema: Schema | None, role: str) -> Any:
    """An array-like or a model's centres, with any named columns in the order of the data's."""
    points = getattr(given, "cluster_centers_", given)
    if isinstance(points, da.Array):
        points = computed(points)
    if is_sparse_matrix(points):
        return points.tocsr().toarray()
    if schema is None:
        return points
    if hasattr(given, "_fitted"):  # its centres may be in components
        return _by_name(points, given._fitted.schema.names, schema, role)
    if library_of(points) == "xarray":
        return _on_dimensions(points, schema, role)
    names = getattr(given, "feature_names_in_", getattr(given, "column_names", None))
    return _by_name(
        points, getattr(given, "columns", None) if names is None else names, schema, role
    )


def _by_name(points: Any, columns: Any, schema: Schema, role: str) -> Any:
    if columns is None or schema.names is None or not any(isinstance(c, str) for c in columns):
        return points
    places = {str(name): j for j, name in enumerate(columns)}
    if not (lacking := [name for name in schema.names if name not in places]):
        return np.asarray(points)[:, [places[name] for name in schema.names]]
    if len(lacking) < len(schema.names):
        raise InputError(
            f"{role} has no column {lacking[0]!r}, which is a feature of the data. Add it, or pass "
            "a plain array to match the columns by position."
        )
    warnings.warn(
        f"No column of {role} is named as a feature of the data, so they are matched by position.",
        stacklevel=2,
    )
    return points


def _on_dimensions(points: Any, schema: Schema, role: str) -> Any:
    """A table of clusters by features, or centres in the form that `label_features` gives."""
    dims = set(schema.details.get("feature_dims", ()))
    if not (dims and dims <= set(points.dims)):
        table = points.to_dataarray("feature").T if hasattr(points, "data_vars") else points
        names = table.indexes.get(table.dims[-1]) if table.ndim == 2 else None
        return _by_name(table.values, names, schema, role)
    if not hasattr(points, "data_vars"):
        points = points.rename(schema.details["variables"][0]["name"])
    rows: Any = as_dataset(points.compute(), schema=schema).rows
    return rows if isinstance(rows, np.ndarray) else rows.read(0, rows.shape[0])
