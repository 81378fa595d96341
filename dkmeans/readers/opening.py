"""Open what the user has given as a dataset. Heavy libraries load only when they are needed."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from dkmeans.errors import InputError
from dkmeans.readers.dataset.array import ArrayDataset
from dkmeans.readers.dataset.base import Dataset
from dkmeans.readers.detection import read
from dkmeans.readers.formats.reader import Contents
from dkmeans.readers.options import Options
from dkmeans.readers.schema import Schema
from dkmeans.readers.sparse.matrices import SparseMatrix


def open_data(
    source: Any,
    *,
    columns: Sequence[str | int] | str | None = None,
    categorical: Sequence[str | int] | str | None = None,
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
        Or a sparse matrix, an Arrow stream, an AnnData object, or a list of arrays. Files may be
        Zarr, .npy, .npz, vector files, netCDF, HDF5, GeoTIFF, Parquet, Delta, Arrow or text.
    columns : list of str, optional
        The table columns or dataset variables to cluster, or column numbers of a plain array.
    categorical : list of str, optional
        Table columns whose values are categories. They are features besides `columns`, one for
        each category, and a centre holds their shares. A difference adds 1 to a squared distance.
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
        Refuse a Zarr store or HDF5 dataset with absent chunks, rather than warn.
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
        categorical=_names("categorical", categorical) or (),
        feature_dims=_names("feature_dims", feature_dims),
        nodata=nodata_marks(nodata),
        storage_options=storage_options,
        scratch=scratch,
        strict_chunks=strict_chunks,
        text={name: value for name, value in text.items() if value is not None},
    )
    if options.columns == () and not options.categorical:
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
    data = source if isinstance(source, Dataset) else _dataset(read(source, options), options)
    if options.exclude:
        data = data.excluding(options.exclude)
    if options.schema is not None:
        data = data.matching(options.schema)
    return data if options.memory_limit is None else data.within(options.memory_limit)


def _dataset(found: Contents, options: Options) -> Dataset:
    values = found.values
    if found.kind == "table":
        from dkmeans.readers.dataset.table import TableDataset

        return TableDataset(values, options)
    if found.kind == "svmlight":
        from dkmeans.readers.dataset.svmlight import SvmlightDataset

        return SvmlightDataset(found.files, found.description, options)
    if isinstance(values, SparseMatrix):
        options.refuse("a sparse matrix", "text", "feature_dims", "categorical")
        return ArrayDataset(values, found.description, options, found.files, found.in_memory)
    if found.kind == "array":
        options.refuse("an array", "text", "categorical")
        named = found.dims or (options.schema and "variables" in options.schema.details)
        is_table = len(values.shape) == 2 and not (found.dims and _is_cube(found.dims, options))
        if options.feature_dims is None and is_table:
            return ArrayDataset(values, found.description, options, found.files, found.in_memory)
        placed = found.in_group() if found.in_group else None
        if options.feature_dims is None and not (named or (placed and placed.features)):
            return ArrayDataset(values, found.description, options, found.files, found.in_memory)
    from dkmeans.readers.cubes.variables import UNNAMED, bare
    from dkmeans.readers.dataset.cube import CubeDataset

    if found.kind == "array":
        variable = replace(bare(values, found.dims), in_memory=found.in_memory)
        if placed:
            variable = replace(variable, template=placed.template, features=placed.features)
        values = {UNNAMED: variable}
    return CubeDataset(values, found.description, options, found.files)


def _is_cube(dims: tuple[str, ...], options: Options) -> bool:
    """Whether two named dimensions are more than rows and features by position."""
    from dkmeans.readers.cubes.choice import MAP_AXES

    if options.schema is None:
        return all(map(MAP_AXES.fullmatch, dims)) and options.columns is None
    details = options.schema.details
    if len(details.get("variables", ())) != 1 or not set(details["feature_dims"]) <= set(dims):
        return False
    return bool(details["coords"]) or details["feature_dims"] != [dims[1]]


def _names(option: str, given: Any) -> tuple[Any, ...] | None:
    if given is None:
        return None
    names = (given,) if isinstance(given, str) or not isinstance(given, Iterable) else tuple(given)
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise InputError(f"{option} names {twice!r} twice. Name each only once.")
    return names


def nodata_marks(nodata: Any) -> tuple[Any, ...]:
    """Numbers where they can be read as such, and otherwise words."""
    marks = []
    for value in () if nodata is None else np.ravel(np.array(nodata, object)):
        for kind in int, float, str:
            with suppress(ValueError):
                marks.append(kind(str(value)))
                break
    return tuple(marks)
