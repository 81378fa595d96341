"""Arrays as Python objects: which can be clustered, and what to say of the others."""

from typing import Any

import dask.array as da
import numpy as np

from dkmeans.errors import InputError


class NotNumbers(InputError, TypeError):
    """An array holds objects that are no numbers; NumPy's users expect a TypeError for that."""


def as_numbers(values: Any) -> np.ndarray:
    """An array-like in memory as a NumPy array, with NaN for what is masked."""
    refuse_sparse(values)
    if np.ma.is_masked(values) and values.dtype.kind in "biuf":
        return np.ma.filled(values.astype(np.result_type(values, np.float32)), np.nan)
    try:
        array = np.asarray(values)
        return array.astype(np.float64) if array.dtype == object and array.ndim else array
    except (TypeError, ValueError) as error:
        kind = NotNumbers if isinstance(error, TypeError) else InputError
        raise kind(f"X must hold numbers only, in rows of equal length: {error}") from None


def check_real(dtype: np.dtype, description: str) -> None:
    """Refuse a type that is not a real number."""
    if dtype.kind == "c":
        raise InputError(
            f"Complex data not supported: split {description} into real and imaginary features."
        )
    if dtype.kind not in "biuf":
        remedy = "Pass pandas.DataFrame(X)." if dtype.names else "Convert or encode them."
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
            "Sparse input is not supported, as dkmeans works on dense rows. Convert it with "
            ".toarray() if it fits, or reduce it first with sklearn.decomposition.TruncatedSVD."
        )


def library_of(value: Any) -> str:
    """The well-known package that a value's class comes from, found without importing any."""
    homes = (kind.__module__.partition(".")[0] for kind in type(value).__mro__)
    return next((h for h in homes if h in ("xarray", "zarr", "pandas", "pyarrow", "dask")), "")
