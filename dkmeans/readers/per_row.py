"""Inputs with one value a row: weights, classes and labels."""

from numbers import Real
from typing import Any

import dask.array as da
import numpy as np

from dkmeans.engine.chunks import checked
from dkmeans.engine.runner import with_known_chunks
from dkmeans.engine.source import Source
from dkmeans.errors import InputError
from dkmeans.readers.arrays.binary import file_behind
from dkmeans.readers.arrays.flattening import Flattened, Layer
from dkmeans.readers.arrays.objects import library_of
from dkmeans.readers.detection import read
from dkmeans.readers.options import WEIGHTS, Options
from dkmeans.readers.sparse.matrices import SparseMatrix
from dkmeans.storage.locations import is_path
from dkmeans.storage.sharing import check_seen


def open_vector(values: Any, role: str, storage_options: dict[str, Any] | None = None) -> Source:
    """A one-dimensional source. `role` names it in errors; only "sample_weight" must be numbers.

    Labelled arrays and stored ones of a higher rank are flattened in C order, as their rows were.
    """
    if is_path(values) or library_of(values) == "zarr":
        stored = stored_per_row(values, role, storage_options)
        vector = stored.flat() if hasattr(stored, "template") else stored
    elif library_of(values) == "xarray":
        from dkmeans.readers.cubes.variables import only_variable, variables_of

        vector = only_variable(variables_of(values), role, role).flat()
    elif hasattr(values, "read") and hasattr(values, "row_chunks"):
        vector = values
    elif isinstance(values, da.Array) or hasattr(values, "to_dask_array"):
        array = values if isinstance(values, da.Array) else _as_dask_array(values)
        vector = _one_column(with_known_chunks(array), role)
    else:
        vector = _in_memory(values, role)
    if vector.dtype.kind in "cV" or (role == WEIGHTS and vector.dtype.kind not in "biuf"):
        wanted = "real numbers" if role == WEIGHTS else "real numbers or text"
        raise InputError(f"{role} must hold {wanted}, not values of type {vector.dtype}.")
    return vector


def stored_per_row(source: Any, role: str, storage_options: dict[str, Any] | None) -> Any:
    """The weights, classes or labels that are stored: a cube's Variable, or a flat Source."""
    found = read(source, options := Options(storage_options=storage_options))
    if found.kind == "table":
        from dkmeans.readers.tables.per_row import only_column

        return only_column(found.values, found.files, role, options)
    if found.kind == "svmlight" or isinstance(found.values, SparseMatrix):
        raise InputError(f"{role} cannot come from the sparse {found.description}. Give a vector.")
    check_seen(found.files)
    if found.kind == "cube":
        from dkmeans.readers.cubes.rasters import only_band
        from dkmeans.readers.cubes.variables import only_variable

        variable = only_variable(found.values, role, found.description)
        if variable.raster and variable.template.sizes["band"] == 1:
            return only_band(variable)
        return variable
    shape = found.values.shape
    return Flattened(shape, (Layer(found.values, tuple(range(len(shape)))),), vector=True)


def lined_up(
    values: Any, role: str, n_rows: int, storage_options: dict[str, Any] | None = None
) -> Source:
    """A vector with one value for each of so many rows. One number stands for equal weights."""
    if role == WEIGHTS and isinstance(values, Real):
        return np.broadcast_to(np.float64(values), n_rows)
    vector = open_vector(values, role, storage_options)
    if vector.shape[0] != n_rows:
        raise InputError(
            f"{role} has {vector.shape[0]:,} values, but the data has {n_rows:,} rows. Give one "
            "value for each row."
        )
    return vector


def _as_dask_array(series: Any) -> da.Array:
    """A nullable series would give objects."""
    kind = getattr(getattr(series, "dtype", None), "numpy_dtype", np.dtype(object)).kind
    return (series.astype(np.float64) if kind in "biuf" else series).to_dask_array()


def _one_column(array: Any, role: str) -> Any:
    if array.ndim == 2 and array.shape[1] == 1:
        return checked(array)[:, 0]
    if array.ndim != 1:
        raise InputError(
            f"{role} must be one-dimensional, with a value for each row, but has shape "
            f"{array.shape}."
        )
    return array


def _in_memory(values: Any, role: str) -> Source:
    try:
        array = np.asarray(values)
        if np.ma.is_masked(values):
            absent = np.array(np.nan if array.dtype.kind in "biuf" else None)
            array = np.where(values.mask, absent, array)
        if role == WEIGHTS and array.dtype == object:
            array = array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{role} cannot be read as an array of numbers: {error}") from None
    array = _one_column(array, role)
    if (grid := file_behind(array)) is not None:
        return Flattened(array.shape, (Layer(grid, (0,)),), vector=True)
    return array
