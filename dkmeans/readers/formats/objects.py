"""Arrays that the user has open already: xarray, Dask, h5py and the like, and NumPy."""

from typing import Any

import dask.array as da

from dkmeans.engine.runner import with_known_chunks
from dkmeans.readers.arrays.binary import file_behind
from dkmeans.readers.arrays.objects import (
    as_numbers,
    in_known_type,
    is_array_like,
    is_dask,
    library_of,
)
from dkmeans.readers.formats.reader import Contents, Reader
from dkmeans.readers.formats.zarr import ZARR
from dkmeans.readers.options import Options


def _open_xarray(source: Any, _: Options) -> Contents:
    from dkmeans.readers.cubes.variables import variables_of

    return Contents("cube", variables_of(source))


def _open_anndata(source: Any, options: Options) -> Contents:
    from dkmeans.readers.cubes.annotated import held_variables

    def grid_of(array: Any) -> Any:
        return (HDF5_DATASET if HDF5_DATASET.takes(array) else ZARR).open(array, options).values

    return Contents("cube", held_variables(source, grid_of), "the AnnData object")


def _open_hdf5(dataset: Any, options: Options) -> Contents:
    from dkmeans.readers.cubes.hdf5 import values_of_open

    return Contents("array", values_of_open(dataset, options))


def _open_held(source: Any, _: Options) -> Contents:
    """A memmap is read from its file, so that no pages stay mapped."""
    if (grid := file_behind(values := as_numbers(source))) is None:
        return Contents("array", values, in_memory=True)
    return Contents("array", grid, files=(grid.location,), in_memory=True)


def _open_dask(array: da.Array, _: Options) -> Contents:
    return Contents("array", with_known_chunks(in_known_type(array)))


XARRAY = Reader("xarray", _open_xarray, lambda source: library_of(source) == "xarray")
ANNDATA = Reader(
    "AnnData",
    _open_anndata,
    lambda source: library_of(source) == "anndata" and hasattr(source, "obsm"),
)
DASK_ARRAY = Reader("dask", _open_dask, is_dask)
HDF5_DATASET = Reader(
    "h5py", _open_hdf5, lambda source: library_of(source) == "h5py" and hasattr(source, "chunks")
)
CHUNKED_ARRAY = Reader(
    "chunked array",
    lambda array, _: Contents("array", da.from_array(array, name=False, lock=True)),
    lambda source: hasattr(source, "chunks") and hasattr(source, "dtype"),
)
ARRAY = Reader("array", _open_held, is_array_like)
