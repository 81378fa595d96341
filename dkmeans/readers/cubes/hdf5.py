"""HDF5 files through h5py, which reads types and filters that the netCDF library does not."""

import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from importlib import import_module
from itertools import count
from math import prod
from typing import Any

import h5py
import numpy as np
import xarray as xr

from dkmeans.errors import InputError
from dkmeans.readers.arrays.absent import report_absent
from dkmeans.readers.arrays.binary import RawGrid, strides_of
from dkmeans.readers.arrays.flattening import as_dask
from dkmeans.readers.arrays.grids import Box, Grid, Indexed, unchunked, whole
from dkmeans.readers.arrays.packing import Decoding, decoded
from dkmeans.readers.cubes.annotated import is_annotated, stored_variables
from dkmeans.readers.cubes.groups import CHUNK_CACHE_BYTES, NamedGrid, in_groups
from dkmeans.readers.cubes.variables import Variables, placeholder
from dkmeans.readers.options import Options
from dkmeans.storage.locations import Location, reading

_BOOKKEEPING = ("CLASS", "NAME", "DIMENSION_LIST", "DIMENSION_LABELS", "REFERENCE_LIST")
_ONLY_A_DIMENSION = "This is a netCDF dimension but not a netCDF variable"


class Hdf5Grid(NamedGrid):
    """One dataset, as it is stored. No handle or chunk cache is left behind."""

    def _read(self, box: Box) -> np.ndarray:
        with h5py.File(self.file.url, "r", rdcc_nbytes=CHUNK_CACHE_BYTES) as file:
            _check_filters(dataset := file[self.name], self.file)  # a worker must load them too
            text = h5py.check_string_dtype(dataset.dtype)
            return np.asarray(
                (dataset.asstr(errors="replace") if text else dataset)[box], self.dtype
            )


def open_hdf5(file: Location, options: Options) -> Variables | None:
    """The datasets of a local file, or None if it is one for the netCDF library."""
    with reading(file):
        if not h5py.is_hdf5(file.url):
            return None
        with h5py.File(file.url, "r") as root:
            opener = partial(_values, file, options)
            if is_annotated(root):
                return stored_variables(partial(_node, file), opener, str(file))
            groups = dict(_groups(root, "", ()))
            datasets = {path: d for members in groups.values() for path, d in members.items()}
            if _is_netcdf(root, datasets) and not any(map(_is_foreign, datasets.values())):
                return None
            numbers = count()
            found = in_groups(
                {path: _described(file, members, numbers) for path, members in groups.items()},
                opener,
            )
            links = {path: _linked(dataset, file) for path, dataset in datasets.items()}
            return {path: replace(v, files=links.get(path, ())) for path, v in found.items()}


def values_of_open(dataset: h5py.Dataset, options: Options) -> Any:
    """The user's own dataset: by its path if that is sure to give the same, for workers too."""
    file = dataset.file
    with suppress(OSError):
        plain = file.mode == "r" and file.driver == "sec2"
        if plain and os.path.samestat(os.fstat(file.id.get_vfd_handle()), os.stat(file.filename)):
            return _values(Location.of(file.filename), options, dataset.name, ())
    grid = Indexed(dataset, _chunks(dataset))
    return decoded(grid, _decoding(dataset, ()))


def _groups(group: h5py.Group, path: str, above: tuple[Any, ...]) -> Iterator[tuple[str, Any]]:
    """Each group's datasets by path; inner groups first, as netCDF numbers their dimensions."""
    members = {f"{path}/{name}".lstrip("/"): group.get(name) for name in group}
    for inner, member in members.items():
        if isinstance(member, h5py.Group) and member not in (*above, group):
            yield from _groups(member, inner, (*above, group))
    datasets = {p: m for p, m in members.items() if isinstance(m, h5py.Dataset)}
    yield path, {p: dataset for p, dataset in datasets.items() if dataset.shape is not None}


def _is_netcdf(root: h5py.File, datasets: dict[str, h5py.Dataset]) -> bool:
    """Files from before netCDF 4.4.1 do not say so at their root."""
    marked = ("_Netcdf4Dimid" in dataset.attrs for dataset in datasets.values())
    return "_NCProperties" in root.attrs or any(marked)


def _is_foreign(dataset: h5py.Dataset) -> bool:
    """Whether the netCDF library may fail on it. float16 even crashes the process."""
    half = dataset.dtype.kind == "f" and dataset.dtype.itemsize not in (4, 8)
    return half or h5py.h5z.FILTER_LZF in _filters(dataset)


def _filters(dataset: h5py.Dataset) -> list[int]:
    plist = dataset.id.get_create_plist()
    return [plist.get_filter(i)[0] for i in range(plist.get_nfilters())]


def _check_filters(dataset: h5py.Dataset, file: Location) -> None:
    for number in _filters(dataset):
        if not h5py.h5z.filter_avail(number):
            with suppress(ImportError):
                import_module("hdf5plugin")
        if not h5py.h5z.filter_avail(number):
            raise InputError(
                f"{dataset.name} of {file} is compressed with HDF5 filter {number}. Install the "
                'usual ones with: pip install "dkmeans[hdf5]"'
            )


def _described(file: Location, members: dict[str, Any], numbers: Iterator[int]) -> xr.Dataset:
    """A group as xarray would open it undecoded, with values only where they are coordinates."""
    made_up: dict[str, Any] = {}
    attrs = {path: _attributes(dataset) for path, dataset in members.items()}
    named = {word for own in attrs.values() for word in str(own.get("coordinates", "")).split()}
    variables, coords = {}, {}
    for path, dataset in members.items():
        name, dims = path.rpartition("/")[2], _dims(dataset, made_up, numbers)
        if _ONLY_A_DIMENSION in str(dataset.attrs.get("NAME")):
            continue
        grid = _grid(file, path, dataset)
        if dims == (name,) or (dims and name in named):
            values = as_dask(grid) if grid.dtype.kind in "iuf" else grid[whole(grid.shape)]
            coords[name] = xr.Variable(dims, values, attrs[path])
        elif dims:
            variables[name] = xr.Variable(dims, placeholder(grid.shape, grid.dtype), attrs[path])
        elif grid.dtype.kind in "biuf":  # such as a CRS
            variables[name] = xr.Variable((), dataset[()], attrs[path])
    return xr.Dataset(variables, coords)


def _dims(dataset: Any, made_up: dict[str, Any], numbers: Iterator[int]) -> tuple[str, ...]:
    """The names of its scales; or as netCDF makes them up, sharing one for each length."""
    dims: list[str] = []
    for axis, extent in enumerate(dataset.shape):
        scales = [dataset] if dataset.is_scale and dataset.ndim == 1 else []
        with suppress(RuntimeError, KeyError):  # a scale that has been deleted
            scales = scales or list(dataset.dims[axis].values())
        if scales and scales[0].shape == (extent,):
            dims.append(scales[0].name.rpartition("/")[2])
            continue
        key = extent, dataset.maxshape[axis] is None
        free = (dim for dim, other in made_up.items() if other == key and dim not in dims)
        dims.append(next(free, None) or f"phony_dim_{next(numbers)}")
        made_up[dims[-1]] = key
    return tuple(dims)


def _attributes(node: Any) -> dict[str, Any]:
    found = {}
    for key in (key for key in node.attrs if key not in _BOOKKEEPING):
        with suppress(OSError, TypeError):  # of a type that NumPy lacks
            value = node.attrs[key]
            value = value.item() if np.shape(value) == (1,) and value.dtype.kind in "SO" else value
            if not isinstance(value, h5py.Empty) and not key.startswith("_Netcdf4"):
                found[key] = value.decode(errors="replace") if isinstance(value, bytes) else value
    return found


def _linked(dataset: h5py.Dataset, file: Location) -> tuple[Location, ...]:
    """The other files that hold its values."""
    home = dataset.file.filename
    names = [source.file_name for source in dataset.virtual_sources()] if dataset.is_virtual else []
    names += [name for name, *_ in dataset.external or ()]
    paths = [home, *(os.path.join(os.path.dirname(home), name) for name in names if name != ".")]
    return tuple(Location.of(path) for path in dict.fromkeys(paths) if path != file.url)


def _node(file: Location, path: str) -> tuple[dict[str, Any], Any]:
    """A member's attributes, and its undecoded grid or the names inside it."""
    with reading(file), h5py.File(file.url, "r") as root:
        node = root[path]
        inside = list(node) if isinstance(node, h5py.Group) else _grid(file, path, node)
        return _attributes(node), inside


def _chunks(dataset: h5py.Dataset) -> tuple[int, ...]:
    stored = dataset.chunks or unchunked(dataset.shape, dataset.dtype)
    return tuple(max(1, min(pair)) for pair in zip(stored, dataset.shape, strict=True))


def _grid(file: Location, path: str, dataset: h5py.Dataset) -> Grid:
    """Plain numbers in one piece are read from the file directly: h5py lets in one thread only."""
    shape, dtype = dataset.shape, dataset.dtype
    dtype = np.dtype((np.void, dtype.itemsize)) if dtype.shape else dtype  # an array in each cell
    if dtype.kind in "iuf" and shape and dataset.file.filename == file.url and not dataset.external:
        offset = dataset.id.get_offset() if dataset.id.get_storage_size() else None
        if offset is not None and dataset.id.get_type() == h5py.h5t.py_create(dtype):
            return RawGrid(file, shape, dtype, offset, strides_of(shape, dtype))
    dtype = np.dtype(object) if h5py.check_string_dtype(dtype) else dtype.newbyteorder("=")
    return Hdf5Grid(file, path, shape, dtype, _chunks(dataset))


def _values(file: Location, options: Options, path: str, nodata: tuple[float, ...]) -> Any:
    with reading(file), h5py.File(file.url, "r") as root:
        dataset = root[path]
        _check_filters(dataset, file)
        for other in _linked(dataset, file):
            if not other.exists():
                raise InputError(f"{path} of {file} has values in {other}, which does not exist.")
        total, present = 1, int(dataset.is_virtual or dataset.id.get_storage_size() > 0)
        if dataset.chunks:
            total = prod(
                -(-n // side) for n, side in zip(dataset.shape, dataset.chunks, strict=True)
            )
            present = dataset.id.get_num_chunks()
        if dataset.size:
            what, strict = f"chunks of {path} in {file}", options.strict_chunks
            report_absent(total - present, total, what, dataset.fillvalue, strict=strict)
        return decoded(_grid(file, path, dataset), _decoding(dataset, nodata))


def _decoding(dataset: h5py.Dataset, nodata: tuple[float, ...]) -> Decoding:
    if dataset.dtype.kind not in "iuf":
        return Decoding()
    # 0 is HDF5's default, and 1 and -1 are as likely the starting values of weights or signs.
    fills = [dataset.fillvalue] if dataset.fillvalue not in (0, 1, -1) else []
    return Decoding.of(dataset.name, _attributes(dataset), fills, nodata)
