"""The lengths of files whose libraries read what is cut off as zeros, or pass over it.

The layouts are those of the NetCDF User's Guide ("File Format Specifications"), TIFF 6 and BigTIFF.
"""

import os
import struct
from math import prod
from typing import BinaryIO

import numpy as np

from dkmeans.errors import InputError
from dkmeans.storage.locations import Location, reading

_SIZES = dict(enumerate((1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8), 1))  # by the number of the type
_TAG_SIZES = {1: 1, 2: 1, 3: 2, 4: 4, 6: 1, 7: 1, 8: 2, 9: 4, 11: 4, 13: 4}  # other types take 8
_PIECES = (273, 279), (324, 325)  # the tags of the offsets and lengths of strips, and of tiles


def check_tiff(file: Location) -> None:
    """Refuse a TIFF that lacks part of its first image, or of its tags, such as that of nodata."""
    with reading(file), open(file.url, "rb") as stream:
        try:
            needed = _end_of_image(stream)
        except (struct.error, ValueError):
            raise InputError(f"{file} is cut short: it lacks some tags. Copy it again.") from None
    _check(file, needed)


def _end_of_image(stream: BinaryIO) -> int:
    head = stream.read(16)
    order, big = "<" if head[:2] == b"II" else ">", b"+" in head[2:4]
    word, count = (struct.Struct(order + code) for code in ("QQ" if big else "IH"))
    entry = struct.Struct(f"{order}HH{word.format[1]}{word.size}s")
    stream.seek(word.unpack_from(head, word.size)[0])
    tags = [
        entry.unpack(stream.read(entry.size)) for _ in range(*count.unpack(stream.read(count.size)))
    ]
    ends, found = [0], {}
    for tag, kind, n_values, stored in tags:
        size = _TAG_SIZES.get(kind, 8)
        if elsewhere := n_values * size > word.size:
            ends.append(stream.seek(*word.unpack(stored)) + n_values * size)
        if any(tag in pair for pair in _PIECES):
            stored = stream.read(n_values * size) if elsewhere else stored
            found[tag] = np.frombuffer(stored, f"{order}u{size}", n_values).astype(np.uint64)
    return max(*ends, *(int((found[a] + found[b]).max()) for a, b in _PIECES if b in found), 0)


def check_classic(file: Location) -> None:
    """Refuse a classic netCDF file that ends before its last value."""
    with open(file.url, "rb") as stream:
        magic = stream.read(4)
        needed = _Header(stream, magic[3]).end_of_values() if magic.startswith(b"CDF") else 0
    _check(file, needed)


def _check(file: Location, needed: int) -> None:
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
