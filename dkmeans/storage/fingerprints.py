"""Digests that change when files do.

A fingerprint is "CONTENTS-NAMES": a digest of the files' sizes and times or tags, and one of where
they are. Version 0.2.0 stored the first alone, so that must never be computed differently.
"""

import hashlib
import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from dkmeans.storage.failures import redact
from dkmeans.storage.listing import files_under, true_name
from dkmeans.storage.locations import Location

_MARKS = (
    *("ETag", "etag", "mtime", "LastModified", "created"),
    *("Content-MD5", "Digest", "Last-Modified", "last_modified", "updated", "modify"),
)
_known: ContextVar[dict[Any, str | None]] = ContextVar("fingerprints")


@contextmanager
def fingerprinting_once() -> Iterator[None]:
    """For the span of a job, since listing millions of chunks takes longer than reading them.

    Should the files change meanwhile, the next job finds another fingerprint all the same.
    """
    token = _known.set({})
    try:
        yield
    finally:
        _known.reset(token)


def fingerprint(locations: Iterable[Location], *extras: Any) -> str | None:
    """Of files and JSON-like `extras`. None if their storage cannot tell when they change."""
    known, files = _known.get({}), tuple(location.origin for location in locations)
    if (key := (files, _text(extras))) not in known:
        contents = _digest_files(*key)
        known[key] = contents and f"{contents}-{_digest_names(files)}"
    return known[key]


def digest_of(*extras: Any) -> str:
    """The CONTENTS of a fingerprint without files."""
    return hashlib.sha256(_text(extras).encode()).hexdigest()


def contents_of(fingerprint: str) -> str:
    """The part that version 0.2.0 knew."""
    return fingerprint.partition("-")[0]


def derived(fingerprint: str, digest: Callable[[str], str]) -> str:
    """A fingerprint with the same names, and `digest(contents)` as its contents."""
    contents, dash, names = fingerprint.partition("-")
    return digest(contents) + dash + names


def _text(extras: Any) -> str:
    return json.dumps(extras, default=repr, sort_keys=True)


def _digest_names(locations: Sequence[Location]) -> str:
    return digest_of(*(redact(true_name(location)) for location in locations))[:16]


def _digest_files(locations: Sequence[Location], extras: str) -> str | None:
    digest = hashlib.sha256(extras.encode())
    for location in dict.fromkeys(location.archive or location for location in locations):
        root = location.path
        for path, info in sorted(files_under(location).items()):
            mark = next((info[key] for key in _MARKS if info.get(key) is not None), None)
            # What a web server says of a folder holds for its index page alone.
            if mark is None or (location.is_web and "html" in str(info.get("mimetype"))):
                return None
            digest.update(repr((path.removeprefix(root), info["size"], str(mark))).encode())
    return digest.hexdigest()
