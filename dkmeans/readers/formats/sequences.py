"""A list of arrays or dataframes, whose rows follow one another."""

from collections.abc import Callable, Sequence
from typing import Any

import dask.array as da
import numpy as np

from dkmeans.engine.chunks import checked
from dkmeans.errors import InputError
from dkmeans.readers.arrays.flattening import as_dask
from dkmeans.readers.arrays.grids import Indexed, Mosaic
from dkmeans.readers.arrays.objects import check_real, library_of
from dkmeans.readers.formats.reader import Contents
from dkmeans.readers.options import Options
from dkmeans.readers.sparse.matrices import SparseMatrix, stacked


def is_list_of_parts(source: Any, options: Options) -> bool:
    """Whether each item is a table of rows. With `feature_dims`, images of one shape are rows."""
    if not isinstance(source, list | tuple) or not source:
        return False
    if not all(len(getattr(item, "shape", ())) >= 2 for item in source):
        return False
    cube = options.feature_dims is not None or (
        options.schema and "variables" in options.schema.details
    )
    return not (cube and len({item.shape[0] for item in source}) == 1)


def one_after_another(
    items: Sequence[Any], options: Options, read: Callable[[Any, Options], Contents]
) -> Contents:
    """The rows of all items. Arrays are not copied."""
    if all(library_of(item) == "pandas" for item in items):
        return read(_one_frame(items), options)
    parts = [read(item, options) for item in items]
    for number, part in enumerate(parts):
        if part.kind != "array":
            raise InputError(
                f"Item {number} of the list is a {type(items[number]).__name__}, whose names would "
                "be lost. Join the items with their own library's concat, and pass the result."
            )
        check_real(part.values.dtype, f"Item {number} of the list")
        if part.values.shape[1:] != parts[0].values.shape[1:]:
            raise InputError(
                f"Item {number} of the list has shape {part.values.shape}, so its rows cannot "
                f"follow those of shape {parts[0].values.shape}. Give arrays that match."
            )
    values = [part.values for part in parts]
    if any(sparse := [isinstance(v, SparseMatrix) for v in values]):
        if not all(sparse):
            raise InputError("Only some items of the list are sparse. Give them all one form.")
        return Contents("array", stacked(values), in_memory=all(p.in_memory for p in parts))
    grids = [Indexed(v, (1,) * v.ndim) if isinstance(v, np.ndarray) else v for v in values]
    if any(isinstance(grid, da.Array) for grid in grids):
        return Contents("array", da.concatenate([checked(as_dask(grid)) for grid in grids]))
    return Contents("array", Mosaic.stacked(grids), in_memory=all(p.in_memory for p in parts))


def _one_frame(frames: Sequence[Any]) -> Any:
    import pandas as pd

    for number, frame in enumerate(frames):
        if odd := set(frame.columns) ^ set(frames[0].columns):
            raise InputError(
                f"Only one of items 0 and {number} of the list has a column {odd.pop()!r}. Give "
                "dataframes with the same columns."
            )
    return pd.concat(frames)
