"""The vector files of nearest-neighbour benchmarks, which only their names identify.

In .fvecs and its kin (TEXMEX), each row begins with its length as an int32. In .fbin and its kin
(Big ANN), the file begins with the numbers of rows and features as uint32. All are little-endian.
"""

import os
from dataclasses import dataclass

import numpy as np

from dkmeans.errors import InputError
from dkmeans.readers.arrays.binary import RawGrid, strides_of
from dkmeans.readers.arrays.grids import Box, Grid
from dkmeans.readers.formats.reader import Reader
from dkmeans.storage.locations import Location, reading

_PREFIXED = {"fvecs": "<f4", "ivecs": "<i4", "bvecs": "u1"}
_HEADED = {"fbin": "<f4", "f16bin": "<f2", "ibin": "<i4", "u8bin": "u1", "i8bin": "i1"}


@dataclass(frozen=True)
class _PrefixedGrid:
    """Rows without the length before each, which is checked as they are read."""

    records: RawGrid

    @property
    def _skipped(self) -> int:
        return 4 // self.dtype.itemsize

    @property
    def shape(self) -> tuple[int, ...]:
        return self.records.shape[0], self.records.shape[1] - self._skipped

    @property
    def dtype(self) -> np.dtype:
        return self.records.dtype

    @property
    def chunks(self) -> tuple[int, ...]:
        return self.records.chunks[0], self.shape[1]

    def __getitem__(self, box: Box) -> np.ndarray:
        records = self.records[box[0], slice(0, self.records.shape[1])]
        lengths = np.ascontiguousarray(records[:, : self._skipped]).view("<i4").ravel()
        if (odd := lengths != self.shape[1]).any():
            raise InputError(
                f"{self.records.location}, row {box[0].start + odd.argmax()}: this vector does not "
                f"have the {self.shape[1]:,} values of the first. Write the file again."
            )
        return np.ascontiguousarray(records[:, self._skipped :][:, box[1]])


def _grid_of(file: Location) -> Grid:
    suffix = file.name.lower().rpartition(".")[2]
    if suffix not in _PREFIXED | _HEADED:
        raise InputError(f"{file} is compressed, so it cannot be read in pieces. Unpack it first.")
    with reading(file), file.open(block_size=1 << 16) as stream:
        first, second = map(int, np.frombuffer(stream.read(8).ljust(8, b"\0"), "<u4"))
        size = stream.seek(0, os.SEEK_END)
    if suffix in _PREFIXED:
        dtype = np.dtype(_PREFIXED[suffix])
        n_rows, rest = divmod(size, record := 4 + first * dtype.itemsize)
        if rest or not first:
            raise InputError(
                f"{file} is cut short, or no .{suffix} file: its {size:,} bytes are not whole rows "
                f"of {first:,} values. Copy it again."
            )
        shape = n_rows, record // dtype.itemsize
        return _PrefixedGrid(RawGrid(file, shape, dtype, 0, strides_of(shape, dtype)))
    dtype, shape = np.dtype(_HEADED[suffix]), (first, second)
    if size != (expected := 8 + first * second * dtype.itemsize):
        raise InputError(
            f"{file} is {'cut short' if size < expected else 'too long'}: it has {size:,} bytes, "
            f"but its header says {first:,} rows of {second:,} {dtype} values, which take "
            f"{expected:,}. Copy it again, or correct the header or the suffix."
        )
    return RawGrid(file, shape, dtype, 8, strides_of(shape, dtype))


VECTORS = Reader(
    "vector",
    lambda files, _: files.stacked([_grid_of(file) for file in files.parts]),
    recognises=lambda head, named: named and not head.startswith(b"version https"),
    suffixes=(*_PREFIXED, *_HEADED),
)
