"""Open what paths, URLs and Zarr objects name, each format with its own reader."""

from typing import Any

from dkmeans.engine.source import Source
from dkmeans.errors import InputError
from dkmeans.io.arrays import open_array
from dkmeans.io.dataset import Dataset
from dkmeans.io.flattening import Flattened, Layer
from dkmeans.io.formats import identify
from dkmeans.io.grids import Grid, Mosaic
from dkmeans.io.options import Options
from dkmeans.io.raw import open_npy
from dkmeans.io.storage import Location, expand
from dkmeans.io.vectors import library_of


def open_stored(source: Any, options: Options) -> Dataset:
    """The data at one or more paths, or of a Zarr array, group or store."""
    kind, parts, found = _find(source, options)
    if kind in ("parquet", "text"):
        return _open_table(kind, parts, found, options)
    description, files = _describe(found), tuple(found) and tuple(_files(parts))
    if _is_plain(kind, parts):
        return open_array(_plain_grid(kind, parts, options), description, options, files=files)
    from dkmeans.io.cubes import CubeDataset

    return CubeDataset(_cube(kind, parts, options), description, options, files)


def stored_vector(source: Any, role: str, options: Options) -> Source:
    """The one variable or column that is stored, or the one that holds labels."""
    kind, parts, found = _find(source, options)
    if kind in ("parquet", "text"):
        return _open_table(kind, parts, found, options).vector(role)
    if not _is_plain(kind, parts):
        from dkmeans.io.cubes import cube_vector

        return cube_vector(_cube(kind, parts, options), role, _describe(found))
    grid = _plain_grid(kind, parts, options)
    return Flattened(grid.shape, (Layer(grid, tuple(range(len(grid.shape)))),), vector=True)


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
        from dkmeans.io.zarrs import check_chunks, grid_of

        grids = [grid_of(*part) for part in parts]
        for part in parts:
            check_chunks(*part, strict=options.strict_chunks)
    if len(grids) == 1:
        return grids[0]
    for grid, file in zip(grids, _files(parts), strict=True):
        if not grid.shape or grid.shape[1:] != grids[0].shape[1:]:
            raise InputError(
                f"{file} has shape {grid.shape}, so its rows cannot follow those of "
                f"{_files(parts)[0]} with shape {grids[0].shape}. Name only files that match."
            )
    return Mosaic.stacked(grids)


def _cube(kind: str, parts: list[Any], options: Options) -> Any:
    from dkmeans.io.cubes import open_files

    return open_files(kind, parts, options)


def _open_table(kind: str, files: list[Location], found: list[Location], options: Options) -> Any:
    from dkmeans.io import tables
    from dkmeans.io.tables.options import TextOptions

    options.refuse("a table", "feature_dims")
    fs, paths = files[0].fs, [file.path for file in files]
    shared = {
        "description": _describe(found),
        "columns": options.columns,
        "exclude": options.exclude,
        "nodata": options.nodata,
        "memory_limit": options.memory_limit,
    }
    if kind == "text":
        return tables.open_text(fs, paths, text=TextOptions(**options.text), **shared)
    options.refuse("Parquet", "text")
    root = found[0].path if len(found) == 1 and found != files else None
    return tables.open_parquet(fs, paths, root=root, **shared)
