"""netCDF and HDF5 files as grids."""

import logging
import os
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from math import prod
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends.locks import HDF5_LOCK, NETCDFC_LOCK, combine_locks

from dkmeans.errors import InputError
from dkmeans.readers.arrays.grids import Box, unchunked
from dkmeans.readers.arrays.packing import Decoding, decoded
from dkmeans.readers.cubes.groups import RAW, in_groups
from dkmeans.readers.cubes.joining import joined
from dkmeans.readers.cubes.variables import Variables
from dkmeans.readers.options import Options
from dkmeans.storage.locations import Location, reading, require, retrying
from dkmeans.storage.scratch import Scratch

log = logging.getLogger(__name__)

# The C libraries crash if two threads are inside them. These are the locks that xarray takes.
_LOCK = combine_locks([NETCDFC_LOCK, HDF5_LOCK])


@contextmanager
def _opened(path: str) -> Iterator[Any]:
    """A file, for one use: no handle or chunk cache is left behind to go stale or take memory."""
    library = require("netCDF4", "netcdf", "Reading netCDF and HDF5")
    with _LOCK, library.Dataset(path) as file:
        file.set_auto_maskandscale(False)
        yield file


@dataclass(frozen=True)
class NetcdfGrid:
    """One variable of a file, as it is stored."""

    file: Location
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    chunks: tuple[int, ...]
    download: Scratch | None  # holds `file`, if the user's is remote

    def __getitem__(self, box: Box) -> np.ndarray:
        with reading(self.file):
            return retrying(self._read, box)

    def _read(self, box: Box) -> np.ndarray:
        with _opened(self.file.url) as file:
            variable = file[self.name]
            if isinstance(variable.chunking(), list):
                variable.set_var_chunk_cache(size=0)  # no chunk is wanted twice
            return np.asarray(variable[box], self.dtype)


def open_netcdf(locations: Sequence[Location], options: Options) -> Variables:
    """The variables of the files and of their groups, joined by coordinates."""
    require("netCDF4", "netcdf", f"Reading {locations[0]}")
    download = None if all(file.is_local for file in locations) else _download_folder(options)
    return joined([(location, _variables(location, download)) for location in locations])


def _variables(location: Location, download: Scratch | None) -> Variables:
    file = location if download is None or location.is_local else _downloaded(location, download)
    with reading(location):
        _check_length(file)
        groups = xr.open_groups(file.url, engine="netcdf4", **RAW)
        try:
            return in_groups(groups, partial(_values, file, download))
        finally:
            for group in groups.values():
                group.close()


def _check_length(file: Location) -> None:
    """Unlike HDF5, a classic file that is cut short would read as zeros."""
    with _opened(file.url) as opened:
        classic = opened.data_model.startswith("NETCDF3")
        sizes = (prod(v.shape) * v.dtype.itemsize for v in opened.variables.values())
        needed = sum(sizes) if classic else 0
    if (size := os.path.getsize(file.url)) < needed:
        raise InputError(
            f"{file} is cut short: it has {size:,} bytes, and its values take {needed:,}. Copy it "
            "again."
        )


def _download_folder(options: Options) -> Scratch:
    """The netCDF library reads from disks only."""
    on_disk = options.scratch is not None and Location.of(options.scratch).is_local
    scratch = Scratch(options.scratch if on_disk else None)
    scratch.check_shared()
    return scratch


def _downloaded(location: Location, scratch: Scratch) -> Location:
    copy = scratch.location / f"{uuid.uuid4().hex[:8]}-{location.name}"
    log.info("Copying %s to %s.", location, scratch.location)
    with reading(location):
        scratch.check_space(retrying(location.fs.size, location.path) or 0)
        retrying(location.fs.get_file, location.path, copy.url)
    return copy


def _values(file: Location, download: Scratch | None, name: str, nodata: tuple[float, ...]) -> Any:
    default_fills = require("netCDF4", "netcdf", f"Reading {file}").default_fillvals
    with reading(file), _opened(file.url) as opened:
        variable = opened[name]
        shape, stored = variable.shape, variable.chunking()
        dtype = np.dtype(object if variable.dtype is str else variable.dtype).newbyteorder("=")
        attrs = {key: variable.getncattr(key) for key in variable.ncattrs()}
        plain_hdf5 = any(dim.startswith("phony_dim_") for dim in variable.dimensions)
    chunks = stored if isinstance(stored, list) else unchunked(shape, dtype)
    chunks = tuple(max(1, min(pair)) for pair in zip(chunks, shape, strict=True))
    grid = NetcdfGrid(file, name, shape, dtype, chunks, download)
    if dtype.kind not in "iuf":
        return grid
    # Cells that were never written hold a default, except that every value of a byte is real.
    implicit = "_FillValue" not in attrs and dtype.itemsize > 1 and not plain_hdf5
    fills = [default_fills[dtype.str[1:]]] if implicit else []
    return decoded(grid, Decoding.of(name, attrs, fills, nodata))
