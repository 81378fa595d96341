"""Chunks that were never written. They read as the fill value, which is not always right."""

import os
import warnings
from math import prod
from typing import TYPE_CHECKING, Any

import numpy as np
from dask.task_spec import Task

from dkmeans.engine.runner import Threads
from dkmeans.errors import InputError
from dkmeans.storage.failures import retrying
from dkmeans.storage.listing import files_under
from dkmeans.storage.locations import Location, reading

if TYPE_CHECKING:
    import zarr

_REQUESTS = 16  # at a time
_NO_CHUNK = np.iinfo(np.uint64).max  # the offset that a shard's index gives an absent chunk


def report_absent(absent: int, total: int, what: str, fill: Any, *, strict: bool) -> None:
    """Warn of absent chunks, or refuse them. `what` is such as "chunks of a.zarr"."""
    if absent <= 0:
        return
    found = f"{absent:,} of the {total:,} {what} are absent and read as the fill value {fill}."
    if strict:
        raise InputError(f"{found} Complete the store, or drop strict_chunks (--strict-chunks).")
    warnings.warn(
        f"{found} That is right if they hold nothing else, and wrong if a write or copy was cut "
        "short. strict_chunks=True (--strict-chunks) refuses such a store.",
        stacklevel=2,
    )


def check_zarr_chunks(array: "zarr.Array", location: Location | None, *, strict: bool) -> None:
    """Look for absent chunks or shards, and then for absent chunks inside the shards."""
    unit, place = "shards" if array.shards else "chunks", location or "the Zarr array"
    counts = _counts(array.shape, array.shards or array.chunks)
    if location is None:
        present = array.nchunks_initialized * prod(counts) // max(1, array.nchunks)
    elif location.is_web:  # a web server need not list its files
        present = sum(_each(Location.exists, [(file,) for _, file in _stored(array, location)]))
    else:
        present = sum(map(_is_chunk, files_under(location)))
    absent, total = prod(counts) - present, prod(counts)
    if array.shards and location is not None and absent <= 0:
        holes = _each(_holes, [(array, *shard) for shard in _stored(array, location)])
        unit, absent, total = "chunks", sum(holes), prod(_counts(array.shape, array.chunks))
    report_absent(absent, total, f"{unit} of {place}", array.fill_value, strict=strict)


def _counts(shape: tuple[int, ...], extents: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(-(-n // max(1, length)) for n, length in zip(shape, extents, strict=True))


def _is_chunk(path: str) -> bool:
    name = path.rpartition("/")[2]
    return name == "c" or name.removeprefix("c.").replace(".", "").isdigit()


def _stored(array: "zarr.Array", location: Location) -> list[tuple[tuple[int, ...], Location]]:
    indices = np.ndindex(_counts(array.shape, array.shards or array.chunks))
    return [(index, location / array.metadata.encode_chunk_key(index)) for index in indices]


def _each(function: Any, arguments: list[tuple[Any, ...]]) -> list[Any]:
    graph = {("look", i): Task(("look", i), function, *some) for i, some in enumerate(arguments)}
    return Threads(_REQUESTS).run(graph, list(graph))[0] if graph else []


def _holes(array: Any, index: tuple[int, ...], shard: Location) -> int:
    """The absent chunks of one shard, by its index of offsets and lengths."""
    how = array.metadata.codecs[0].to_dict()["configuration"]
    first, *checksums = how["index_codecs"]
    order = ">" if first.get("configuration", {}).get("endian") == "big" else "<"
    counts = _counts(array.shards, array.chunks)
    length = 16 * prod(counts) + 4 * len(checksums)
    with reading(shard):
        size = os.path.getsize(shard.url) if shard.is_local else (shard.info() or {})["size"]
        start = 0 if how.get("index_location") == "start" else size - length
        stored = retrying(shard.fs.cat_file, shard.path, start=start, end=start + length)
        offsets = np.frombuffer(stored, f"{order}u8", 2 * prod(counts))[::2].reshape(counts)
    rest = tuple(n - i * side for n, i, side in zip(array.shape, index, array.shards, strict=True))
    return int((offsets[tuple(map(slice, _counts(rest, array.chunks)))] == _NO_CHUNK).sum())
