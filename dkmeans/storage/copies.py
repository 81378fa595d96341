"""Copies on a disk, of files that cannot be read in pieces where they are."""

import logging
import shutil
import uuid
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from dkmeans.storage.failures import retrying
from dkmeans.storage.locations import Location, reading
from dkmeans.storage.scratch import Scratch

log = logging.getLogger(__name__)

_PIECE_BYTES = 8 << 20


@dataclass(frozen=True, repr=False, kw_only=True)
class Copy(Location):
    """A local file that goes by the name of its source, and lasts as long as this object."""

    source: Location
    folder: Scratch = field(compare=False)

    @property
    def origin(self) -> Location:
        return self.source

    def __str__(self) -> str:
        return str(self.source)


def on_disk(
    files: Sequence[Location], scratch: Any, beside: Sequence[str] = ()
) -> tuple[Location, ...]:
    """The files, with a copy for each remote one. `beside` are the endings of its side files."""
    if all(file.is_local for file in files):
        return tuple(files)
    folder = Scratch(scratch if scratch is not None and Location.of(scratch).is_local else None)
    folder.check_shared()
    return tuple(file if file.is_local else _copied(file, folder, beside) for file in files)


def _copied(file: Location, folder: Scratch, beside: Sequence[str]) -> Copy:
    path = (folder.location / f"{uuid.uuid4().hex[:8]}-{file.name}").url
    log.info("Copying %s to %s.", file, folder.location)
    with reading(file):
        folder.check_space((file.info() or {}).get("size") or 0)
        retrying(fetch, file, path)
        for ending in () if file.is_web else beside:
            if (side := file.at(file.path + ending)).exists():
                retrying(fetch, side, path + ending)
    return Copy(path, source=file, folder=folder)


def fetch(file: Location, path: str) -> None:
    """Copy one file to a path of this machine."""
    if not file.archive:
        file.fs.get_file(file.path, path)
        return
    with file.open() as source, open(path, "wb") as target:
        shutil.copyfileobj(source, target, _PIECE_BYTES)
