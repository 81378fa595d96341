"""netCDF and HDF5 files."""

from dkmeans.readers.formats.reader import Contents, Files, Reader
from dkmeans.readers.options import Options

_HDF5 = b"\x89HDF\r\n\x1a\n"  # MATLAB puts a user block of 512 bytes before it
_MAGIC = (_HDF5, b"CDF\x01", b"CDF\x02", b"CDF\x05")


def _open(files: Files, options: Options) -> Contents:
    from dkmeans.readers.cubes.netcdf import open_netcdf

    return Contents("cube", open_netcdf(files.parts, options), files.description, files.parts)


NETCDF = Reader(
    "netcdf",
    _open,
    recognises=lambda head, named: named or head.startswith(_MAGIC) or head[512:520] == _HDF5,
    suffixes=("nc", "nc4", "cdf", "netcdf", "h5", "hdf5", "he5"),
)
