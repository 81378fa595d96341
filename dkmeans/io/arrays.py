"""Arrays without names: NumPy and its look-alikes, Dask, Zarr and .npy."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import dask.array as da
import numpy as np

from dkmeans.engine.runner import current_runner
from dkmeans.engine.source import Source
from dkmeans.errors import InputError
from dkmeans.io.dataset import Dataset, Schema, check_shape, check_width
from dkmeans.io.decoding import Decoding, decoded
from dkmeans.io.flattening import Flattened, Layer
from dkmeans.io.grids import Indexed
from dkmeans.io.options import Options, remembered
from dkmeans.io.staging import staged_if_needed
from dkmeans.io.storage import Location, fingerprint
from dkmeans.io.vectors import lined_up


class NotNumbers(InputError, TypeError):
    """An array holds objects that are no numbers; NumPy's users expect a TypeError for that."""


@dataclass(eq=False, repr=False)
class ArrayDataset(Dataset):
    """A two-dimensional array, whose rows are the samples."""

    values: Any  # a NumPy array, a Dask array or a Grid
    description: str
    options: Options
    files: tuple[Location, ...] = ()
    in_memory: bool = False

    def __post_init__(self) -> None:
        _check_array(self.values, self.description)
        n_rows, width = map(int, self.values.shape)
        columns, fitted = self.options.columns, self.options.schema
        if columns is None and fitted and fitted.details.get("array_width") == width:
            columns = tuple(fitted.details["array_columns"])
        self._picks = _positions(columns, width, self.description)
        self._nodata = self.options.numeric_nodata()
        details = remembered(self._nodata)
        if self._picks is not None:
            details |= {"array_width": width, "array_columns": self._picks.tolist()}
        self.schema = Schema(width if columns is None else len(columns), None, details)
        check_shape((n_rows, self.schema.n_features), self.description)

    @cached_property
    def rows(self) -> Source:  # type: ignore[override]
        values = self.values
        if isinstance(values, np.ndarray):
            if self._picks is None and not self._nodata:
                return values
            values = Indexed(values, (1, 1))
        layer = Layer(decoded(values, Decoding(nodata=self._nodata)), (0,), (1,))
        cube = Flattened(values.shape[:1], (layer,), self._picks)
        if isinstance(self.values, np.ndarray):
            return held(cube)
        cube = staged_if_needed(cube, self.options, self.description)
        if not cube.lazy:
            return cube
        return layer.values if self._picks is None else layer.values[:, self._picks]

    def per_row(self, values: Any, role: str) -> Source:
        return lined_up(values, role, self.values.shape[0], self.options.storage_options)

    def matching(self, schema: Schema) -> Dataset:
        data = replace(self, options=replace(self.options, schema=schema))
        check_width(data.schema.n_features, schema, self.description)
        return self if data.schema == self.schema else data  # keeps what has been staged

    def within(self, memory_limit: int | None) -> Dataset:
        self.options = replace(self.options, memory_limit=memory_limit)
        return self

    def fingerprint(self) -> str | None:
        if not self.files:
            return None
        part = [getattr(self.values, name, None) for name in ("shape", "offset", "strides")]
        return fingerprint(self.files, part, self.schema.details)


def open_array(
    values: Any,
    description: str,
    options: Options,
    files: tuple[Location, ...] = (),
    *,
    in_memory: bool = False,
    dims: tuple[str, ...] | None = None,
) -> Dataset:
    """A NumPy array, Dask array or Grid: a matrix, or a cube if feature dimensions are named."""
    options.refuse("an array", "text")
    fitted_on_cube = options.schema is not None and "variables" in options.schema.details
    if options.feature_dims is None and (len(values.shape) == 2 or not (fitted_on_cube or dims)):
        return ArrayDataset(values, description, options, files, in_memory)
    from dkmeans.io.cubes import open_unnamed

    return open_unnamed(values, description, options, files, in_memory=in_memory, dims=dims)


def held(cube: Flattened) -> Source:
    """The rows of arrays in memory: cut as they are needed, or all at once for a cluster."""
    return cube if current_runner().local else cube.read(0, cube.shape[0])


def as_numbers(values: Any) -> np.ndarray:
    """An array-like in memory as a NumPy array, with NaN for what is masked."""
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


def _check_array(values: Any, description: str) -> None:
    shape = tuple(values.shape)
    if not shape and values.dtype == object:
        raise InputError(
            f"Cannot cluster a {type(values.item()).__name__}. Pass an array, a dataframe, an "
            "xarray object, or a path."
        )
    check_real(values.dtype, description)
    if len(shape) < 2:
        raise InputError(
            f"Expected a 2D array, but {description} has shape {shape}. Reshape your data to "
            "(rows, features), or open it with feature_dims=[] if each value is a row."
        )
    if len(shape) > 2:
        dims = ", ".join(f"dim_{axis}" for axis in range(len(shape)))
        raise InputError(
            f"Expected a 2D array, but {description} has shape {shape}. Say which of its "
            f"dimensions ({dims}) hold the features with feature_dims (--feature-dims)."
        )


def _positions(columns: tuple[Any, ...] | None, width: int, description: str) -> np.ndarray | None:
    if columns is None:
        return None
    for column in columns:
        if not (str(column).isdecimal() and int(column) < width):
            raise InputError(
                f"{description} has no column {column!r}: its columns have no names, only the "
                f"numbers 0 to {width - 1}."
            )
    return np.array([int(column) for column in columns], np.intp)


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
