"""Which parts of a text table an earlier try of this job has parsed.

They are a cache: only the same release uses them, and only while they pass their checksums.
"""

import json
import zlib
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from dkmeans.readers.options import Options
from dkmeans.readers.tables.staging import Parts
from dkmeans.storage.atomic import names_in, read_whole, remove, write_whole
from dkmeans.storage.locations import Location
from dkmeans.storage.records import digest
from dkmeans.version import __version__


@dataclass(frozen=True)
class Origin:
    """Where a staged part came from."""

    file: int  # among those of the table
    line: int
    n_rows: int


class Receipts:
    """The parts of one staging. Without `Options.kept_in`, none outlives the process."""

    def __init__(
        self, options: Options, text: str | None, request: object, kinds: list[str]
    ) -> None:
        """`text` is the files' fingerprint, and `kinds` the files that each part has."""
        self._kinds, self._present, name = kinds, set[str](), ""
        self._verified: dict[int, Origin | None] = {}
        self._lasting = options.kept_in is not None and text is not None
        if self._lasting:
            home, source = Location.of(options.kept_in), digest([text, __version__])[:16]
            name = f"{source}-{digest(repr(request))[:16]}"
            for other in names_in(home):
                if not other.startswith(source):
                    remove(home / other)
            self._present = set(names_in(home / name))
        self.parts = Parts(options, name)

    def of(self, part: int) -> Origin | None:
        """The origin of a part that is there and intact."""
        if part not in self._verified:
            self._verified[part] = self._verify(part)
        return self._verified[part]

    def _verify(self, part: int) -> Origin | None:
        if (file := self.parts.file("receipt", part)).name in self._present:
            with suppress(FileNotFoundError, ValueError, TypeError):
                *numbers, checksum = json.loads(read_whole(file))
                stored = (read_whole(self.parts.file(kind, part)) for kind in self._kinds)
                if checksum == _checksum(part, numbers, stored):
                    return Origin(*numbers)
        return None

    def of_all(self) -> list[Origin] | None:
        """Those of all parts, if the text need not be read at all."""
        ends = (name.removeprefix("end.") for name in self._present if name.startswith("end."))
        origins = [self.of(part) for part in range(int(next(ends, 0)))]
        return list(filter(None, origins)) if origins and all(origins) else None

    def write(self, part: int, origin: Origin, contents: list[Any]) -> None:
        """Store a part: a buffer of bytes for each kind."""
        for kind, content in zip(self._kinds, contents, strict=True):
            location = self.parts.file(kind, part)
            with location.fs.open(location.path, "wb") as file:
                file.write(content)
        if self._lasting:
            numbers = [origin.file, origin.line, origin.n_rows]
            content = json.dumps([*numbers, _checksum(part, numbers, contents)]).encode()
            write_whole(self.parts.file("receipt", part), content, durable=False)

    def note_end(self, n_parts: int) -> None:
        """There are no more."""
        if self._lasting:
            write_whole(self.parts.file("end", n_parts), b"", durable=False)


def _checksum(part: int, numbers: list[int], contents: Iterable[Any]) -> int:
    checksum = zlib.crc32(repr((part, numbers)).encode())
    for content in contents:
        checksum = zlib.crc32(content, checksum)
    return checksum
