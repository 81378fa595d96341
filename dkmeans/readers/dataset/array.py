"""Arrays without names: NumPy and its look-alikes, Dask, Zarr and .npy."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from dkmeans.engine.chunks import checked
from dkmeans.engine.source import AnySource, Source
from dkmeans.errors import InputError
from dkmeans.readers.arrays.flattening import Flattened, Layer
from dkmeans.readers.arrays.grids import Indexed
from dkmeans.readers.arrays.objects import check_real
from dkmeans.readers.arrays.packing import Decoding, decoded
from dkmeans.readers.arrays.staging import held, staged_if_needed
from dkmeans.readers.dataset.base import Dataset
from dkmeans.readers.options import Options
from dkmeans.readers.per_row import lined_up
from dkmeans.readers.schema import Schema, check_shape, check_width, remembered
from dkmeans.readers.sparse.matrices import SparseMatrix
from dkmeans.storage.fingerprints import fingerprint
from dkmeans.storage.locations import Location
from dkmeans.storage.sharing import check_seen


@dataclass(eq=False, repr=False)
class ArrayDataset(Dataset):
    """A two-dimensional array, whose rows are the samples."""

    values: Any  # a NumPy array, a Dask array, a Grid or a SparseMatrix
    description: str
    options: Options
    files: tuple[Location, ...] = ()
    in_memory: bool = False

    def __post_init__(self) -> None:
        _check_array(self.values, self.description)
        self.sparse = isinstance(self.values, SparseMatrix)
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
        check_shape((n_rows, self.schema.n_features), self.description, sparse=self.sparse)

    @cached_property
    def rows(self) -> AnySource:  # type: ignore[override]
        values = self.values
        if self.sparse:
            return values.rows(self.options, self._picks, self._nodata)
        if isinstance(values, np.ndarray):
            if self._picks is None and not self._nodata:
                return values
            values = Indexed(values, (1, 1))
        check_seen(self.files)
        layer = Layer(decoded(values, Decoding(nodata=self._nodata)), (0,), (1,))
        cube = Flattened(values.shape[:1], (layer,), self._picks)
        if self.in_memory and not self.files:
            return held(cube)
        cube = staged_if_needed(cube, self.options, self.description)
        if not cube.lazy:
            return cube
        return layer.values if self._picks is None else checked(layer.values)[:, self._picks]

    def per_row(self, values: Any, role: str) -> Source:
        return lined_up(values, role, self.values.shape[0], self.options.storage_options)

    def matching(self, schema: Schema) -> Dataset:
        data = replace(self, options=replace(self.options, schema=schema))
        check_width(data.schema.n_features, schema, self.description)
        return self if data.schema == self.schema else data  # keeps what has been staged

    def fingerprint(self) -> str | None:
        if not self.files:
            return None
        part = [getattr(self.values, name, None) for name in ("shape", "offset", "strides")]
        return fingerprint(self.files, part, self.schema.details)


def _check_array(values: Any, description: str) -> None:
    shape = tuple(values.shape)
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
