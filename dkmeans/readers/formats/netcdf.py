"""netCDF and HDF5 files. A netCDF-4 file is an HDF5 file too, so one reader serves both."""

from contextlib import suppress
from importlib import import_module

from dkmeans.readers.formats.reader import Contents, Files, Reader
from dkmeans.readers.options import Options
from dkmeans.storage.copies import on_disk

_HDF5 = b"\x89HDF\r\n\x1a\n"  # MATLAB puts a user block of 512 bytes before it
_MAGIC = (_HDF5, b"CDF\x01", b"CDF\x02", b"CDF\x05")
_NETCDF_SUFFIXES = ("nc", "nc4", "cdf", "netcdf")
_HDF4 = b"\x0e\x03\x13\x01"


def _open(files: Files, options: Options) -> Contents:
    # Some pairs of wheels share half of HDF5, and then only the library that loads first is whole.
    if files.parts[0].name.lower().endswith(_NETCDF_SUFFIXES):
        with suppress(ImportError):
            import_module("netCDF4")
    from dkmeans.readers.cubes.hdf5 import open_hdf5
    from dkmeans.readers.cubes.joining import joined
    from dkmeans.readers.cubes.netcdf import open_netcdf

    parts = on_disk(files.parts, options.scratch)
    cubes = [(file, open_hdf5(file, options) or open_netcdf(file)) for file in parts]
    return Contents("cube", joined(cubes), files.description, parts)


def _recognises(head: bytes, named: bool) -> bool:
    """By its name too, since a user block may be longer."""
    other = head.startswith((_HDF4, b"\x1f\x8b", b"version https"))
    return (named and not other) or head.startswith(_MAGIC) or head[512:520] == _HDF5


NETCDF = Reader(
    "netcdf",
    _open,
    recognises=_recognises,
    suffixes=(*_NETCDF_SUFFIXES, "h5", "hdf5", "he5", "h5ad"),
)
