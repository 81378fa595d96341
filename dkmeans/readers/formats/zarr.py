"""Zarr arrays and groups, as stores or as open objects."""

from typing import Any

from dkmeans.readers.arrays.objects import library_of
from dkmeans.readers.formats.reader import Contents, Files, Reader
from dkmeans.readers.options import Options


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
        return source.stacked(grids, dims_of(nodes[0][0]))
    from dkmeans.readers.cubes.groups import open_zarr_group
    from dkmeans.readers.cubes.joining import joined

    cubes = [(store, open_zarr_group(group, store, options)) for group, store in nodes]
    return Contents("cube", joined(cubes), source.description, source.parts)


_MARKERS = ("zarr.json", ".zarray", ".zgroup")
ZARR = Reader("zarr", _open, lambda source: library_of(source) == "zarr", markers=_MARKERS)
