"""NumPy's .npy files."""

import os
from math import prod

from numpy.lib import format as npy

from dkmeans.errors import InputError
from dkmeans.readers.arrays.binary import RawGrid, strides_of
from dkmeans.readers.formats.reader import Reader
from dkmeans.storage.locations import Location, reading


def _grid_of(location: Location) -> RawGrid:
    with reading(location), location.open(block_size=1 << 16) as file:
        major, _ = npy.read_magic(file)
        read_header = npy.read_array_header_1_0 if major == 1 else npy.read_array_header_2_0
        shape, fortran, dtype = read_header(file)
        offset, size = file.tell(), file.seek(0, os.SEEK_END)
    if dtype.hasobject:
        raise InputError(
            f"{location} holds pickled Python objects, which are not safe to load. Save it with a "
            "numeric or string dtype."
        )
    if size < (expected := offset + prod(shape) * dtype.itemsize):
        raise InputError(
            f"{location} is cut short: it has {size:,} of {expected:,} bytes. Copy it again."
        )
    strides = strides_of(shape[::-1], dtype)[::-1] if fortran else strides_of(shape, dtype)
    return RawGrid(location, shape, dtype, offset, strides)


NPY = Reader(
    "npy",
    lambda files, _: files.stacked([_grid_of(file) for file in files.parts]),
    recognises=lambda head, _: head.startswith(b"\x93NUMPY"),
    suffixes=("npy",),
)
