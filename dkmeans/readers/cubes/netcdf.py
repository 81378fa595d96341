"""netCDF files as grids."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends.locks import HDF5_LOCK, NETCDFC_LOCK, combine_locks

from dkmeans.readers.arrays.grids import Box, unchunked
from dkmeans.readers.arrays.packing import Decoding, decoded
from dkmeans.readers.cubes.groups import CHUNK_CACHE_BYTES, RAW, NamedGrid, in_groups
from dkmeans.readers.cubes.lengths import check_classic
from dkmeans.readers.cubes.variables import Variables
from dkmeans.storage.locations import Location, reading, require

# The C libraries crash if two threads are inside them. These are the locks that xarray takes.
_LOCK = combine_locks([NETCDFC_LOCK, HDF5_LOCK])


@contextmanager
def _opened(path: str) -> Iterator[Any]:
    """A file, for one use: no handle or chunk cache is left behind to go stale or take memory."""
    library = require("netCDF4", "netcdf", "Reading netCDF")
    with _LOCK, library.Dataset(path) as file:
        file.set_auto_maskandscale(False)
        yield file


class NetcdfGrid(NamedGrid):
    """One variable of a file, as it is stored."""

    def _read(self, box: Box) -> np.ndarray:
        with _opened(self.file.url) as file:
            variable = file[self.name]
            if isinstance(variable.chunking(), list):
                variable.set_var_chunk_cache(size=CHUNK_CACHE_BYTES)
            return np.asarray(variable[box], self.dtype)


def open_netcdf(file: Location) -> Variables:
    """The variables of a local file and of its groups."""
    require("netCDF4", "netcdf", f"Reading {file}")
    with reading(file):
        check_classic(file)
        groups = xr.open_groups(file.url, engine="netcdf4", **RAW)
        try:
            return in_groups(groups, partial(_values, file))
        finally:
            for group in groups.values():
                group.close()


def _values(file: Location, name: str, nodata: tuple[float, ...]) -> Any:
    default_fills = require("netCDF4", "netcdf", f"Reading {file}").default_fillvals
    with reading(file), _opened(file.url) as opened:
        variable = opened[name]
        shape, stored = variable.shape, variable.chunking()
        dtype = np.dtype(object if variable.dtype is str else variable.dtype).newbyteorder("=")
        attrs = {key: variable.getncattr(key) for key in variable.ncattrs()}
        plain_hdf5 = any(dim.startswith("phony_dim_") for dim in variable.dimensions)
    chunks = stored if isinstance(stored, list) else unchunked(shape, dtype)
    chunks = tuple(max(1, min(pair)) for pair in zip(chunks, shape, strict=True))
    grid = NetcdfGrid(file, name, shape, dtype, chunks)
    if dtype.kind not in "iuf":
        return grid
    # Cells that were never written hold a default, except that every value of a byte is real.
    implicit = (
        not attrs.keys() & {"_FillValue", "_Unsigned"} and dtype.itemsize > 1 and not plain_hdf5
    )
    fills = [default_fills[dtype.str[1:]]] if implicit else []
    return decoded(grid, Decoding.of(name, attrs, fills, nodata))
