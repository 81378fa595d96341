"""Open what paths, URLs and Zarr objects name, each format with its own reader."""

from typing import Any

from dkmeans.errors import InputError
from dkmeans.io.arrays import open_array
from dkmeans.io.dataset import Dataset
from dkmeans.io.flattening import Flattened, Layer
from dkmeans.io.formats import identify
from dkmeans.io.grids import Grid, Mosaic
from dkmeans.io.options import Options
from dkmeans.io.raw import open_npy
from dkmeans.io.storage import Location, expand
from dkmeans.io.vectors import WEIGHTS, library_of

_TABLES = ("parquet", "text")


def open_stored(source: Any, options: Options) -> Dataset:
    """The data at one or more paths, or of a Zarr array, group or store."""
    kind, parts, found = _find(source, options)
    if kind in _TABLES:
        return _open_table(kind, parts, found, options)
    description, files = _describe(found), tuple(_files(parts)) if found else ()
    if _is_plain(kind, parts):
        dims = _dims_of(parts[0][0]) if kind == "zarr" else None
        return open_array(_plain_grid(kind, parts, options), description, options, files, dims=dims)
    from dkmeans.io.cubefiles import open_files
    from dkmeans.io.cubes import CubeDataset

    return CubeDataset(open_files(kind, parts, options), description, options, files)


def stored_per_row(source: Any, role: str, storage_options: dict[str, Any] | None) -> Any:
    """The weights, classes or labels that are stored: a cube's Variable, or a flat Source."""
    options = Options(storage_options=storage_options)
    kind, parts, found = _find(source, options)
    if kind in _TABLES:
        return _column(_open_table(kind, parts, found, options), parts, role)
    if _is_plain(kind, parts):
        grid = _plain_grid(kind, parts, options)
        return Flattened(grid.shape, (Layer(grid, tuple(range(len(grid.shape)))),), vector=True)
    from dkmeans.io.cubefiles import open_files
    from dkmeans.io.variables import only_variable

    return only_variable(open_files(kind, parts, options), role, _describe(found))


def _column(data: Any, files: list[Location], role: str) -> Any:
    """A table's only column, or the one that is named after the role."""
    from dkmeans.io.tables.labels import LABEL, read_labels

    names = list(data.table.columns)
    if role == "labels" and LABEL in names and len(files) == 1:
        return read_labels(files[0])
    usual = [name for name in (["weight"] if role == WEIGHTS else [role, LABEL]) if name in names]
    if len(names) > 1 and not usual:
        raise InputError(
            f"Which column of {data.description} is the {role}? It has {', '.join(names[:30])}. "
            "Give a file with just that column."
        )
    return data.column((usual or names)[0], role)


def _dims_of(array: Any) -> tuple[str, ...] | None:
    from dkmeans.io.zarrs import dims_of

    return dims_of(array)


def _find(source: Any, options: Options) -> tuple[str, list[Any], list[Location]]:
    """The format; the files, or for Zarr (node, location) pairs; and what the user named."""
    if library_of(source) == "zarr":
        from dkmeans.io.zarrs import reopened

        node, location = reopened(source)
        return "zarr", [(node, location)], [location] if location else []
    paths = source if isinstance(source, list | tuple) else [source]
    found = expand(paths, options.storage_options)
    kind, files = identify(found)
    if kind != "zarr":
        return kind, files, found
    from dkmeans.io.zarrs import open_node

    return kind, [(open_node(file), file) for file in files], found


def _files(parts: list[Any]) -> list[Location]:
    return [part[1] if isinstance(part, tuple) else part for part in parts]


def _describe(found: list[Location]) -> str:
    if len(found) > 1:
        return f"{found[0]} and {len(found) - 1:,} more"
    return str(found[0]) if found else "the Zarr store"


def _is_plain(kind: str, parts: list[Any]) -> bool:
    return kind == "npy" or (kind == "zarr" and all(hasattr(node, "dtype") for node, _ in parts))


def _plain_grid(kind: str, parts: list[Any], options: Options) -> Grid:
    grids: list[Grid]
    if kind == "npy":
        grids = [open_npy(file) for file in parts]
    else:
        from dkmeans.io.zarrs import values_of

        grids = [values_of(array, location, options) for array, location in parts]
    if len(grids) == 1:
        return grids[0]
    for grid, file in zip(grids, _files(parts), strict=True):
        if not grid.shape or grid.shape[1:] != grids[0].shape[1:]:
            raise InputError(
                f"{file} has shape {grid.shape}, so its rows cannot follow those of "
                f"{_files(parts)[0]} with shape {grids[0].shape}. Name only files that match."
            )
    return Mosaic.stacked(grids)


def _open_table(kind: str, files: list[Location], found: list[Location], options: Options) -> Any:
    from dkmeans.io import tables

    options.refuse("a table", "feature_dims")
    if kind == "text":
        return tables.open_text(files, _describe(found), options)
    options.refuse("Parquet", "text")
    named = set(files)
    folders = [location for location in found if location not in named]
    return tables.open_parquet(files, _describe(found), options, folders)
