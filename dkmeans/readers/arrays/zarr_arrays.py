"""Zarr arrays as grids."""

import os
from base64 import b64decode
from dataclasses import dataclass
from typing import Any

import numcodecs
import numpy as np
import zarr
from zarr.errors import BaseZarrError
from zarr.storage import FsspecStore, LocalStore

from dkmeans.errors import InputError
from dkmeans.readers.arrays.absent import check_zarr_chunks
from dkmeans.readers.arrays.binary import fetching
from dkmeans.readers.arrays.grids import Box, Grid, extents, inside, overlap, tiles
from dkmeans.readers.arrays.packing import Decoding, decoded
from dkmeans.readers.options import Options
from dkmeans.storage.failures import retrying
from dkmeans.storage.locations import Location, reading
from dkmeans.storage.records import Format

LABELS = Format("dkmeans-labels", 1)
_COMPRESSORS = ("zstd", "blosc", "lz4", "gzip", "zlib")
_MARK = np.frombuffer(b"\xa5not overwritten", np.uint8)


@dataclass(frozen=True, eq=False)
class ZarrGrid:
    """Any Zarr array, read by zarr-python."""

    array: zarr.Array
    location: Location

    @property
    def shape(self) -> tuple[int, ...]:
        return self.array.shape

    @property
    def dtype(self) -> np.dtype:
        return self.array.dtype

    @property
    def chunks(self) -> tuple[int, ...]:
        return tuple(max(1, min(pair)) for pair in zip(self.array.chunks, self.shape, strict=True))

    def __getitem__(self, box: Box) -> np.ndarray:
        with reading(self.location):
            return retrying(self._read, box)

    def _read(self, box: Box) -> np.ndarray:
        return np.asarray(self.array[box])


@dataclass(frozen=True, eq=False)
class PlainZarrGrid(ZarrGrid):
    """A local array with at most one compressor, decoded by the calling thread into the result.

    zarr-python would take a detour through its own threads, and make two more copies.
    """

    compressor: Any

    def _read(self, box: Box) -> np.ndarray:
        out, spare = np.empty(extents(box), self.dtype), None
        for index, tile in tiles(box, self.array.chunks):
            common = overlap(tile, box)
            target = out[inside(common, box)]
            if common == tile and target.flags.c_contiguous:
                self._decode(index, target)
            else:
                spare = np.empty(self.array.chunks, self.dtype) if spare is None else spare
                self._decode(index, spare)
                target[...] = spare[inside(common, tile)]
        return out

    def _decode(self, index: tuple[int, ...], into: np.ndarray) -> None:
        chunk = self.location / self.array.metadata.encode_chunk_key(index)
        flat = into.reshape(-1).view(np.uint8)
        try:
            size = os.path.getsize(chunk.url)
        except FileNotFoundError:
            if not os.path.isdir(self.location.url):
                raise
            into[...] = self.array.fill_value or 0
            return
        stored = flat if self.compressor is None else np.empty(size, np.uint8)
        with fetching(chunk) as fetch:
            fetch(0, stored)
        if self.compressor is None:
            return
        # A compressor does not tell if it fills only the start of its output, so mark the end.
        mark = flat[-len(_MARK) :]
        mark[:] = _MARK[: len(mark)]
        try:
            # Blosc trusts the length in its header, and would read on past the end.
            if self.compressor.codec_id == "blosc" and size < max(16, _blosc_length(stored)):
                raise EOFError("it is cut short")
            self.compressor.decode(stored, out=flat)
            if (mark == _MARK[: len(mark)]).all():
                flat[:] = np.frombuffer(self.compressor.decode(stored), np.uint8).reshape(
                    flat.shape
                )
        except (RuntimeError, ValueError, OSError, EOFError) as error:
            raise InputError(f"The chunk {chunk} is damaged ({error}). Write it again.") from None


def _blosc_length(stored: np.ndarray) -> int:
    return int.from_bytes(stored[12:16].tobytes(), "little")


def store_at(location: Location, *, read_only: bool = True) -> Any:
    """The Zarr store of a location."""
    if location.is_local:
        return LocalStore(location.url, read_only=read_only)
    location.fs.invalidate_cache()  # and refuses a protocol that is unknown or not installed
    return FsspecStore.from_url(location.url, location.options or None, read_only=read_only)


def open_node(location: Location) -> zarr.Array | zarr.Group:
    """The array or group at a location."""
    with reading(location):
        try:
            return retrying(zarr.open, store_at(location), mode="r")
        except BaseZarrError as error:
            raise InputError(f"{location} is no Zarr array or group: {error}") from None


def reopened(source: Any) -> tuple[zarr.Array | zarr.Group, Location | None]:
    """The user's array, group or store, with a path that does not depend on the working folder."""
    node = source if isinstance(source, zarr.Array | zarr.Group) else zarr.open(source, mode="r")
    location = _location_of(node)
    return (open_node(location) if location and location.is_local else node), location


def _location_of(node: zarr.Array | zarr.Group) -> Location | None:
    """Where an open array or group is stored, if a path or URL can say it."""
    store = node.store
    if isinstance(store, LocalStore):
        return Location.of(store.root / node.path)
    if isinstance(store, FsspecStore) and "s3" in store.fs.protocol:
        options = {k: v for k, v in store.fs.storage_options.items() if k != "asynchronous"}
        return Location.of(f"s3://{store.path}/{node.path}", options)
    return None


def dims_of(array: zarr.Array) -> tuple[str, ...] | None:
    """The names of an array's dimensions, if it has them all."""
    names: Any = getattr(array.metadata, "dimension_names", None)
    names = names or array.attrs.get("_ARRAY_DIMENSIONS") or ()
    return tuple(names) if len(names) == array.ndim and all(names) else None


def values_of(
    array: zarr.Array, location: Location | None, options: Options, nodata: tuple[Any, ...] = ()
) -> Grid:
    """An array's values, decoded as its attributes say."""
    check_zarr_chunks(array, location, strict=options.strict_chunks)
    if array.dtype.kind not in "iuf":
        return grid_of(array, location)
    attrs: dict[str, Any] = dict(array.attrs)
    if isinstance(packed := attrs.get("_FillValue"), str) and packed.endswith("="):
        attrs["_FillValue"] = np.frombuffer(b64decode(packed), "<f8")  # as xarray writes floats
    # In Zarr 2, xarray keeps _FillValue as the fill value, but 0 there is only Zarr's default.
    marked = "_ARRAY_DIMENSIONS" in attrs and array.fill_value
    decoding = Decoding.of(array.basename, attrs, [array.fill_value] if marked else [], nodata)
    return decoded(grid_of(array, location), decoding)


def check_labels(group: zarr.Array | zarr.Group, place: object) -> None:
    """Refuse labels of dkmeans that are too new or were not written to their end."""
    if group.attrs.get("format") == LABELS.name:
        LABELS.check(dict(group.attrs), str(place))
        if not group.attrs.get("complete"):
            raise InputError(f"{place} is unfinished. Run the command that wrote it again.")


def grid_of(array: zarr.Array, location: Location | None) -> ZarrGrid:
    """The fastest way to read an array."""
    if location is None:
        return ZarrGrid(array, Location("zarr://array"))
    names = _plain_codecs(array) if location.is_local and array.ndim else None
    if names is None or len(names) > 1 or not set(names) <= set(_COMPRESSORS):
        return ZarrGrid(array, location)
    return PlainZarrGrid(array, location, numcodecs.get_codec({"id": names[0]}) if names else None)


def _plain_codecs(array: zarr.Array) -> list[str] | None:
    """The names of the compressors, if what they hold is the chunk's numbers in C order."""
    if array.dtype.kind not in "biuf" or array.shards or array.filters:
        return None
    metadata: Any = array.metadata.to_dict()
    if metadata["zarr_format"] == 2:
        codecs: Any = array.compressors
        return [codec.codec_id for codec in codecs] if array.order == "C" else None
    first, *rest = metadata["codecs"]
    little = first.get("configuration", {}).get("endian", "little") == "little"
    same = array.dtype == array.dtype.newbyteorder("<" if little else ">")
    return [codec["name"] for codec in rest] if first["name"] == "bytes" and same else None
