"""Small files and whole trees of a run, on a disk or in an object store, never from a cache."""

import logging
import os
import shutil
from contextlib import suppress

from dkmeans.errors import InputError
from dkmeans.storage import atomic
from dkmeans.storage.failures import retrying
from dkmeans.storage.locations import Location

COMPLETE = "_SUCCESS"  # as Hadoop and Spark mark a folder
_VOUCHING = (COMPLETE, "zarr.json", ".zmetadata", ".zgroup", ".zarray")
log = logging.getLogger("dkmeans")


class NotDeleted(InputError):
    """A store kept files that it was told to delete."""


def exists(location: Location) -> bool:
    """Whether anything is here now."""
    location.fs.invalidate_cache()
    return location.info() is not None


def names_in(folder: Location) -> set[str]:
    """The entries of a folder; none if it is absent or a file."""
    try:
        return set(atomic.names_in(folder))
    except NotADirectoryError:
        return set()


def read(location: Location) -> bytes | None:
    """A file's content, or None if there is no such file."""
    location.fs.invalidate_cache()
    try:
        return atomic.read_whole(location)
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
        return None


def remove(location: Location) -> None:
    """Delete a file or a tree, or raise. What is left of a Zarr group never opens."""
    if not location.is_local:
        for batch in reversed(batches := _batches(location)):
            with suppress(FileNotFoundError):  # a retry finds that the first try worked
                retrying(location.fs.rm, batch)
        if batches and (left := _batches(location)):  # s3fs keeps quiet about refused deletes
            raise NotDeleted(
                f"{location.at(left[0][0])} could not be deleted, so old results would mix with "
                "new ones. Allow the job to delete there (s3:DeleteObject), or choose a new output."
            )
        if not location.fs.async_impl and exists(location):  # unlike object stores, it has folders
            retrying(location.fs.rm, location.path, recursive=True)
    elif os.path.isdir(location.path) and not os.path.islink(location.path):
        shutil.rmtree(location.path)
    else:
        with suppress(FileNotFoundError):
            os.unlink(location.path)


def tidy(location: Location) -> None:
    """Delete what is no longer needed, and does no harm if it stays."""
    try:
        remove(location)
    except NotDeleted:
        log.warning("%s could not be deleted. It is no longer needed.", location)


def copy(source: Location, target: Location) -> None:
    """Copy a file or a tree within one store. A Zarr group opens only once it is whole."""
    for batch in _batches(source):
        copies = [target.path + path.removeprefix(source.path) for path in batch]
        retrying(source.fs.copy, batch, copies, on_error="raise")


def _batches(location: Location) -> list[list[str]]:
    """The files here: first the data, then what vouches for it, from the leaves to the root."""
    location.fs.invalidate_cache()
    batches: dict[tuple[bool, int], list[str]] = {}
    for path in retrying(location.fs.find, location.path):
        describes = path.rpartition("/")[2] in _VOUCHING
        batches.setdefault((describes, -path.count("/") * describes), []).append(path)
    return [batches[key] for key in sorted(batches)]


def flush(location: Location) -> None:
    """Make a tree on a disk outlast a loss of power."""
    if not location.is_local or os.name != "posix":
        return
    for folder, _, names in os.walk(location.path, topdown=False):
        for path in (*(os.path.join(folder, name) for name in names), folder):
            descriptor = os.open(path, os.O_RDONLY)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)
