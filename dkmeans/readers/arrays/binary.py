"""Uncompressed arrays in files: .npy, and what a memmap maps. No page of them stays mapped."""

import mmap
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from math import prod

import numpy as np

from dkmeans.errors import InputError
from dkmeans.readers.arrays.grids import Box, extents, inside, leading_tile, unchunked
from dkmeans.storage.failures import retrying
from dkmeans.storage.locations import Location, reading

_LOCAL_WASTE = 1 << 15  # unwanted bytes that cost less to read than one more call
_REMOTE_WASTE = 1 << 20
_SPARE_BYTES = 4 << 20  # the largest buffer besides the result

Fetch = Callable[[int, np.ndarray], None]


@dataclass(frozen=True)
class RawGrid:
    """An array whose element `index` is at byte `offset + index . strides` of a file."""

    location: Location
    shape: tuple[int, ...]
    dtype: np.dtype
    offset: int
    strides: tuple[int, ...]

    @property
    def chunks(self) -> tuple[int, ...]:
        order = np.argsort([-abs(stride) for stride in self.strides], kind="stable")
        shape = [self.shape[axis] for axis in order]
        if self.location.is_local:
            tile = unchunked(shape, self.dtype)
        else:
            tile = leading_tile(shape, _REMOTE_WASTE // self.dtype.itemsize)
        return tuple(tile[i] for i in np.argsort(order))

    def __getitem__(self, box: Box) -> np.ndarray:
        with reading(self.location):
            return retrying(self._read, box)

    def _read(self, box: Box) -> np.ndarray:
        fortran = len(box) > 1 and abs(self.strides[0]) < abs(self.strides[-1])
        out = np.empty(extents(box), self.dtype, "F" if fortran else "C")
        if out.size:
            with fetching(self.location) as fetch:
                self._fill(out, box, fetch)
        return out

    def _fill(self, out: np.ndarray, box: Box, fetch: Fetch) -> None:
        """Read one run of bytes if little of it is wasted, else halve the box."""
        corner = self.offset + sum(p.start * s for p, s in zip(box, self.strides, strict=True))
        reach = [(n - 1) * stride for n, stride in zip(out.shape, self.strides, strict=True)]
        before, size = -sum(min(0, r) for r in reach), sum(map(abs, reach)) + out.itemsize
        alike = all(
            a == b or not r for a, b, r in zip(out.strides, self.strides, reach, strict=True)
        )
        waste = _LOCAL_WASTE if self.location.is_local else _REMOTE_WASTE
        if alike and size == out.nbytes:
            fetch(corner, out.reshape(-1, order="A").view(np.uint8))
        elif size <= min(_SPARE_BYTES, 2 * out.nbytes + waste):
            run = np.empty(size, np.uint8)
            fetch(corner - before, run)
            out[...] = np.ndarray(out.shape, self.dtype, run.data, before, self.strides)
        else:
            axis = max(range(out.ndim), key=lambda a: abs(self.strides[a]) if reach[a] else 0)
            start, stop = box[axis].start, box[axis].stop
            for part in slice(start, (start + stop) // 2), slice((start + stop) // 2, stop):
                half = (*box[:axis], part, *box[axis + 1 :])
                self._fill(out[inside(half, box)], half, fetch)


@contextmanager
def fetching(location: Location) -> Iterator[Fetch]:
    """A function that fills a byte array from a position in the file."""

    def fetch(position: int, into: np.ndarray) -> None:
        file.seek(position)
        while into.size:
            if not (count := file.readinto(into.data)):
                raise InputError(f"{location} ends too early: it is cut short or was changed.")
            into = into[count:]

    with (
        open(location.url, "rb", 0)
        if location.is_local
        else location.open(cache_type="none") as file
    ):
        yield fetch


def strides_of(shape: tuple[int, ...], dtype: np.dtype) -> tuple[int, ...]:
    """The strides of C order."""
    return tuple(dtype.itemsize * prod(shape[axis + 1 :]) for axis in range(len(shape)))


def file_behind(array: np.ndarray) -> RawGrid | None:
    """The file that an array maps, if reading it gives the same values."""
    root = array
    while isinstance(root.base, np.ndarray):
        root = root.base
    if not (isinstance(root, np.memmap) and isinstance(root.base, mmap.mmap)):
        return None
    # A copy-on-write map may differ from its file, and a temporary one may have lost its name.
    if root.mode == "c" or (path := _mapped_path(root)) is None:
        return None
    offset = root.offset + array.ctypes.data - root.ctypes.data
    return RawGrid(Location.of(path), array.shape, array.dtype, offset, array.strides)


def _mapped_path(mapped: np.memmap) -> str | None:
    """The file's path, unless that may since have been given to another. Only Linux tells."""
    if mapped.filename is None or not os.path.isfile(path := os.fspath(mapped.filename)):
        return None
    try:
        with open("/proc/self/maps", errors="surrogateescape") as maps:
            for line in maps:
                start, _, stop = line.partition(" ")[0].partition("-")
                if int(start, 16) <= mapped.ctypes.data < int(stop, 16):
                    own = line.rstrip("\n").split(maxsplit=5)[-1]
                    return path if own == os.path.realpath(path) else None
    except OSError:
        pass
    return path if _begins_alike(mapped, path) else None


def _begins_alike(mapped: np.memmap, path: str) -> bool:
    ours = np.asarray(mapped).ravel("K")[:_LOCAL_WASTE].tobytes()
    with open(path, "rb") as file:
        file.seek(mapped.offset)
        same = file.read(len(ours)) == ours
    return same and os.path.getsize(path) >= mapped.offset + mapped.nbytes
