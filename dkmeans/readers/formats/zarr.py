"""Zarr arrays and groups, as stores or as open objects."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

from dkmeans.errors import InputError
from dkmeans.readers.arrays.objects import library_of
from dkmeans.readers.formats.reader import Contents, Files, Reader
from dkmeans.readers.options import Options
from dkmeans.storage.locations import Location


def _open(source: Any, options: Options) -> Contents:
    from dkmeans.readers.arrays.zarr_arrays import dims_of, open_node, reopened, values_of

    nodes: list[Any]
    if isinstance(source, Files):
        nodes = [(open_node(store), store) for store in source.parts]
    else:
        [(_, store)] = nodes = [reopened(source)]
        source = Files((store,) if store else (), str(store or "the Zarr store"))
    if all(hasattr(node, "dtype") for node, _ in nodes):
        grids = [values_of(array, store, options) for array, store in nodes]
        contents = source.stacked(grids, dims_of(nodes[0][0]))
        store = nodes[0][1] if len(nodes) == 1 else None
        return replace(contents, in_group=partial(_in_group, store, options) if store else None)
    from dkmeans.readers.cubes.groups import open_zarr_group
    from dkmeans.readers.cubes.joining import joined

    cubes = [(store, open_zarr_group(group, store, options)) for group, store in nodes]
    return Contents("cube", joined(cubes), source.description, source.parts)


def _in_group(store: Location, options: Options) -> Any:
    """An array as its group sees it, if it is in one that can be read."""
    from dkmeans.readers.arrays.zarr_arrays import open_node
    from dkmeans.readers.cubes.groups import open_zarr_group

    above, _, name = store.url.rpartition("/")
    parent = replace(store, url=above or "/")
    with suppress(InputError):
        if any((parent / marker).exists() for marker in ("zarr.json", ".zgroup")):
            return open_zarr_group(open_node(parent), parent, options).get(name)
    return None


_MARKERS = ("zarr.json", ".zarray", ".zgroup")
ZARR = Reader("zarr", _open, lambda source: library_of(source) == "zarr", markers=_MARKERS)
