"""The length of a classic netCDF file. The library reads what is cut off as zeros.

The header's grammar is in the NetCDF User's Guide, under "File Format Specifications".
"""

import os
from math import prod
from typing import BinaryIO

from dkmeans.errors import InputError
from dkmeans.storage.locations import Location

_SIZES = dict(enumerate((1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8), 1))  # by the number of the type


def check_length(file: Location) -> None:
    """Refuse a classic file that ends before its last value."""
    with open(file.url, "rb") as stream:
        magic = stream.read(4)
        needed = _Header(stream, magic[3]).end_of_values() if magic.startswith(b"CDF") else 0
    if (size := os.path.getsize(file.url)) < needed:
        raise InputError(
            f"{file} is cut short: it has {size:,} of {needed:,} bytes. Copy it again."
        )


class _Header:
    def __init__(self, stream: BinaryIO, version: int) -> None:
        self._stream, self._version = stream, version

    def end_of_values(self) -> int:
        n_records = self._count()
        lengths = []
        for _ in self._list():
            self._skip(self._count())  # a name
            lengths.append(self._count())
        self._skip_attributes()
        fixed, recorded = [0], []
        for _ in self._list():
            self._skip(self._count())
            shape = [lengths[self._count()] for _ in range(self._count())]
            self._skip_attributes()
            size = _SIZES[self._number(4)] * prod(filter(None, shape))
            self._count()  # the size again, padded, and too narrow for a large variable
            start = self._number(4 if self._version == 1 else 8)
            if shape[:1] == [0]:
                recorded.append((start, size))
            else:
                fixed.append(start + size)
        if not recorded or n_records in (0, 2**32 - 1, 2**64 - 1):  # the latter: not yet known
            return max(fixed)
        record = sum(size + -size % 4 for _, size in recorded) if recorded[1:] else recorded[0][1]
        return max(*fixed, *(start + (n_records - 1) * record + size for start, size in recorded))

    def _number(self, width: int) -> int:
        if len(stored := self._stream.read(width)) < width:
            raise EOFError("it is cut short")
        return int.from_bytes(stored, "big")

    def _count(self) -> int:
        return self._number(8 if self._version == 5 else 4)

    def _list(self) -> range:
        self._number(4)  # what it is a list of
        return range(self._count())

    def _skip(self, size: int) -> None:
        self._stream.seek(size + -size % 4, os.SEEK_CUR)

    def _skip_attributes(self) -> None:
        for _ in self._list():
            self._skip(self._count())
            self._skip(_SIZES[self._number(4)] * self._count())
