"""Arrays as Python objects: which can be clustered, and what to say of the others."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from numbers import Real
from typing import Any

import dask.array as da
import numpy as np

from dkmeans.errors import InputError

_LIBRARIES = (
    *("xarray", "zarr", "pandas", "pyarrow", "dask"),
    *("polars", "anndata", "h5py", "netCDF4", "torch"),
)


class NotNumbers(InputError, TypeError):
    """An array holds objects that are no numbers; NumPy's users expect a TypeError for that."""


def as_numbers(values: Any) -> np.ndarray:
    """An array-like in memory as a NumPy array, with NaN for what is masked."""
    if library_of(values) == "netCDF4":
        values = values[...]  # NumPy's own conversion would drop the mask
    elif library_of(values) == "torch" and _is_small_float(values.dtype):
        values = values.float()
    if np.ma.is_masked(values) and values.dtype.kind in "biuf":
        return np.ma.filled(values.astype(np.result_type(values, np.float32)), np.nan)
    try:
        array = in_known_type(np.asarray(values))
        return array.astype(np.float64) if array.dtype == object and array.ndim else array
    except (TypeError, ValueError) as error:
        kind = NotNumbers if isinstance(error, TypeError) else InputError
        raise kind(f"X must hold numbers only, in rows of equal length: {error}") from None


def is_array_like(source: Any) -> bool:
    """Whether NumPy can make an array of it. Of an unknown sequence, one item is tried."""
    marks = "__array__", "__array_interface__"
    if isinstance(source, Sequence | Real) or any(hasattr(source, mark) for mark in marks):
        return True
    if isinstance(source, Mapping) or not hasattr(type(source), "__len__"):
        return False
    with suppress(Exception):
        return np.asarray(source[0]).dtype.kind in "biuf"
    return False


def in_known_type(values: Any) -> Any:
    """An array of bfloat16 or float8 as float32, which holds each of their values."""
    return values.astype(np.float32) if _is_small_float(values.dtype) else values


def _is_small_float(dtype: Any) -> bool:
    return "bfloat16" in str(dtype) or "float8" in str(dtype)


def check_real(dtype: np.dtype, description: str) -> None:
    """Refuse a type that is not a real number."""
    if dtype.kind == "c":
        raise InputError(
            f"Complex data not supported: split {description} into real and imaginary features."
        )
    if dtype.kind not in "biuf":
        remedy = "Pass pandas.DataFrame(X)." if dtype.names else "Convert or encode them."
        if dtype == np.dtype("V2"):
            remedy = "NumPy saves bfloat16 so. Save it as float32, or as .safetensors."
        raise InputError(f"{description} holds values of type {dtype}, not numbers. {remedy}")


def is_dask(values: Any) -> bool:
    """Whether it is a Dask array; one of sparse chunks is refused."""
    if isinstance(values, da.Array):
        refuse_sparse(da.utils.meta_from_array(values))
    return isinstance(values, da.Array)


def refuse_sparse(values: Any) -> None:
    """Refuse SciPy's and PyData's sparse arrays."""
    if hasattr(values, "nnz") and hasattr(values, "todense"):
        raise InputError(
            "Sparse values are not supported inside an xarray object. Pass the matrix itself, of "
            "shape (rows, features), as its .data."
        )


def library_of(value: Any) -> str:
    """The well-known package that a value's class comes from, found without importing any."""
    homes = (kind.__module__.partition(".")[0] for kind in type(value).__mro__)
    return next((h for h in homes if h in _LIBRARIES), "")
