"""Find out what the user has given, and open it. Heavy libraries load only when they are needed."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

import dask.array as da
import numpy as np
from fsspec import FSMap

from dkmeans.errors import InputError
from dkmeans.io.arrays import as_numbers, is_dask, open_array, refuse_sparse
from dkmeans.io.dataset import Dataset, Schema
from dkmeans.io.options import Options
from dkmeans.io.raw import file_behind
from dkmeans.io.storage import Location, is_path
from dkmeans.io.vectors import library_of, open_vector, with_known_chunks

__all__ = ["as_dataset", "open_data", "open_vector", "open_with"]


def open_data(
    source: Any,
    *,
    columns: Sequence[str | int] | str | None = None,
    feature_dims: Sequence[str] | str | None = None,
    nodata: Sequence[float | str] | float | str | None = None,
    storage_options: dict[str, Any] | None = None,
    scratch: Any = None,
    strict_chunks: bool = False,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: int | str | None = None,
) -> Dataset:
    """Say how data is to be read. Estimators and metrics take the result in place of `X`.

    Parameters
    ----------
    source : array, dataframe, xarray object, path, URL, glob, or a list of paths
        Files may be Zarr, .npy, netCDF, HDF5, Parquet, CSV or TSV.
    columns : list of str, optional
        The table columns or dataset variables to cluster, or column numbers of a plain array.
    feature_dims : list of str, optional
        The dimensions of a cube that hold the features. All others are samples. The dimensions
        of a plain array are called "dim_0", "dim_1" and so on.
    nodata : float, str or list, optional
        Values that mean "missing", besides those that the file declares. Words are for tables.
    storage_options : dict, optional
        Passed to fsspec for URLs. They are never logged or saved.
    scratch : path or URL, optional
        Where to stage input that is slow to read repeatedly; by default the temporary folder.
        The workers of a cluster must see it too.
    strict_chunks : bool, default False
        Refuse a Zarr store with absent chunks, rather than warn.
    delimiter, decimal, encoding : str, optional
        How a text table is spelled, where that cannot be detected.
    header : int or "none", optional
        The line of a text table, counted from 1, that holds the column names.

    Returns
    -------
    Dataset
        The opened data. Only metadata has been read.
    """
    text = {"delimiter": delimiter, "decimal": decimal, "encoding": encoding, "header": header}
    options = Options(
        columns=_names("columns", columns),
        feature_dims=_names("feature_dims", feature_dims),
        nodata=_marks(nodata),
        storage_options=storage_options,
        scratch=scratch,
        strict_chunks=strict_chunks,
        text={name: value for name, value in text.items() if value is not None},
    )
    if options.columns == ():
        raise InputError("columns is empty. Name at least one, or leave it out.")
    if isinstance(source, Dataset) and options != Options():
        raise InputError("This data is open already. Give all options to the first open_data.")
    return open_with(source, options)


def as_dataset(
    X: Any,
    *,
    schema: Schema | None = None,
    exclude: Sequence[str] = (),
    memory_limit: int | None = None,
) -> Dataset:
    """Anything that `open_data` takes or returns, with the features of `schema` if given."""
    return open_with(X, Options(schema=schema, exclude=tuple(exclude), memory_limit=memory_limit))


def open_with(source: Any, options: Options) -> Dataset:
    """`open_data` and `as_dataset` in one step."""
    data = source if isinstance(source, Dataset) else _open(source, options)
    if options.exclude:
        data = data.excluding(options.exclude)
    if options.schema is not None:
        data = data.matching(options.schema)
    return data if options.memory_limit is None else data.within(options.memory_limit)


def _open(source: Any, options: Options) -> Dataset:
    library = library_of(source)
    if library == "dask" and not isinstance(source, da.Array) and not hasattr(type(source), "isna"):
        raise InputError(
            f"Cannot cluster a Dask {type(source).__name__}. Make an array or a dataframe."
        )
    refuse_sparse(source)
    if isinstance(source, FSMap):
        source = Location.of(source.fs.unstrip_protocol(source.root), source.fs.storage_options)
    listed = isinstance(source, list | tuple) and source and all(map(is_path, source))
    if listed or is_path(source) or library == "zarr":
        from dkmeans.io.stored import open_stored

        return open_stored(source, options)
    if library == "xarray":
        from dkmeans.io.cubes import CubeDataset
        from dkmeans.io.variables import variables_of

        return CubeDataset(variables_of(source), "X", options)
    if is_dask(source):
        return open_array(with_known_chunks(source), "X", options)
    if library == "dask" or (library and (hasattr(source, "iloc") or hasattr(source, "schema"))):
        from dkmeans.io.tables import open_frame

        options.refuse("a dataframe", "feature_dims", "text")
        return open_frame(source, options)
    if hasattr(source, "chunks") and hasattr(source, "dtype"):  # such as an h5py dataset
        return open_array(da.from_array(source, name=False, lock=True), "X", options)
    return _open_held(as_numbers(source), options)


def _open_held(values: np.ndarray, options: Options) -> Dataset:
    """An array of this process. A memmap is read from its file, so that no pages stay mapped."""
    if (grid := file_behind(values)) is None:
        return open_array(values, "X", options, in_memory=True)
    return open_array(grid, "X", options, (grid.location,), in_memory=True)


def _names(option: str, given: Any) -> tuple[Any, ...] | None:
    if given is None:
        return None
    names = (given,) if isinstance(given, str) or not isinstance(given, Iterable) else tuple(given)
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise InputError(f"{option} names {twice!r} twice. Name each only once.")
    return names


def _marks(nodata: Any) -> tuple[Any, ...]:
    """Numbers where they can be read as such, and otherwise words."""
    marks = []
    for value in () if nodata is None else np.ravel(np.array(nodata, object)):
        for kind in int, float, str:
            with suppress(ValueError):
                marks.append(kind(str(value)))
                break
    return tuple(marks)
