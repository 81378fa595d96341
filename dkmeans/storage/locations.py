"""Paths and URLs: finding them, naming them safely, and surviving flaky storage."""

import hashlib
import importlib
import json
import logging
import os
import re
import stat
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from types import ModuleType
from typing import Any, TypeVar

import fsspec
from fsspec.implementations.local import LocalFileSystem

from dkmeans.errors import InputError

T = TypeVar("T")
log = logging.getLogger(__name__)

RETRY_SECONDS = (0.2, 1.0, 4.0, 10.0)
_PASSING_ERRNOS = {5, 11, 16, 104, 110, 116, 121}  # I/O error, busy, reset, timeout, stale handle
_PASSING_NAMES = re.compile("Timeout|Connection|Disconnect|Incomplete|Payload|Stream|HTTPClient")
_USERINFO = re.compile(r"(?<=://)[^/\s]*@")
_QUERY = re.compile(r"(://[^\s?]*)\?[^\s'\"]*=[^\s'\"]*")
_WILDCARD = re.compile(r"[*?\[]")
_fingerprints: ContextVar[dict[Any, str]] = ContextVar("fingerprints")


@dataclass(frozen=True, repr=False)
class Location:
    """An absolute path or a URL, with what it takes to reach it. It pickles, for workers."""

    url: str
    options: dict[str, Any] = field(default_factory=dict, hash=False)

    @classmethod
    def of(cls, path: Any, storage_options: dict[str, Any] | None = None) -> "Location":
        """The location of a user's path, which need not exist."""
        if isinstance(path, Location):
            return path
        text = os.fsdecode(path).removeprefix("file://")
        if not text or "\0" in text:
            raise InputError(f"{text!r} is not a path. Name a file, a folder or a URL.")
        if "://" not in text:
            return cls(os.path.abspath(os.path.expanduser(text)))
        return cls(text if text.endswith("://") else text.rstrip("/"), dict(storage_options or {}))

    @property
    def is_local(self) -> bool:
        """Whether `url` is a path that the operating system opens."""
        return "://" not in self.url

    @property
    def fs(self) -> fsspec.AbstractFileSystem:
        """The file system, on which this is `path`."""
        return self._resolved()[0]

    @property
    def path(self) -> str:
        """The path on `fs`."""
        return self._resolved()[1]

    @property
    def name(self) -> str:
        """The last part of the path."""
        return str(self).rstrip("/").rpartition("/")[2]

    def _resolved(self) -> tuple[fsspec.AbstractFileSystem, str]:
        if self.is_local:
            return LocalFileSystem(), self.url
        try:
            return fsspec.url_to_fs(self.url, **self.options)
        except ImportError as error:
            if re.search(r"\bs3a?://", self.url):
                require("s3fs", "s3", f"Reaching {self}")
            raise InputError(f"Cannot reach {self}: {redact(str(error))}") from None
        except (ValueError, TypeError) as error:
            raise InputError(
                f"Cannot reach {self}: {redact(str(error))}. Check the URL and storage_options."
            ) from None

    def at(self, path: str) -> "Location":
        """The location of another path of `fs`, as its `glob`, `find` and `ls` return them."""
        if self.is_local or "://" in path:
            return replace(self, url=path)
        own = self.path.strip("/")
        if "::" not in self.url and self.url.endswith(own):  # keeps any user and host
            return replace(self, url=self.url.removesuffix(own) + path.lstrip("/"))
        _, chain, outer = self.url.partition("::")
        return replace(self, url=self.fs.unstrip_protocol(path) + chain + outer)

    def exists(self) -> bool:
        """Whether there is a file or folder here."""
        with reading(self):
            return bool(retrying(self.fs.exists, self.path))

    def __truediv__(self, name: str) -> "Location":
        inner, chain, outer = (self.url, "", "") if self.is_local else self.url.partition("::")
        base, mark, query = inner.partition("?") if inner.startswith("http") else (inner, "", "")
        return replace(self, url=f"{base.removesuffix('/')}/{name}{mark}{query}{chain}{outer}")

    def __str__(self) -> str:
        return redact(self.url)

    __repr__ = __str__


def is_path(source: Any) -> bool:
    """Whether this is one path, URL or glob."""
    return isinstance(source, str | os.PathLike | Location)


def redact(text: str) -> str:
    """The text without the user names, passwords and signed queries of its URLs."""
    return _QUERY.sub(r"\1", _USERINFO.sub("", text))


def expand(paths: Iterable[Any], storage_options: dict[str, Any] | None = None) -> list[Location]:
    """What paths and globs name, as given; a glob's matches are sorted, with 2 before 10."""
    found = []
    for location in (Location.of(path, storage_options) for path in paths):
        with reading(location):
            location.fs.invalidate_cache()
            if location.exists():
                found.append(location)
            elif not _WILDCARD.search(str(location)):
                retrying(location.fs.info, location.path)  # raises, and tells why
                found.append(location)
            elif matches := retrying(location.fs.glob, location.path):
                found += map(location.at, sorted(matches, key=natural_order))
            else:
                raise InputError(f"No file matches {location}. Check the pattern.")
    return found


def natural_order(name: str) -> list[Any]:
    """A sort key that compares runs of digits as numbers."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"([0-9]+)", name))]


def files_under(location: Location) -> dict[str, dict[str, Any]]:
    """The size and the time or tag of the file here, or of all files below, by path."""
    with reading(location):
        if location.is_local:
            return dict(retrying(lambda: list(_local_files(location.url, frozenset()))))
        fs, path = location.fs, location.path
        fs.invalidate_cache()
        if (info := retrying(fs.info, path))["type"] != "directory":
            return {path: info}
        return retrying(fs.find, path, detail=True)


def _local_files(path: str, above: frozenset[int]) -> Iterator[tuple[str, dict[str, Any]]]:
    """Unlike fsspec's `find`, this follows links; and it is several times as fast."""
    info = os.stat(path)
    if not stat.S_ISDIR(info.st_mode):
        yield path, {"size": info.st_size, "mtime": info.st_mtime}
    elif info.st_ino not in above:  # a link may lead back up
        for name in os.listdir(path):
            with suppress(FileNotFoundError):  # a broken link, or a writer's temporary file
                yield from _local_files(f"{path}/{name}", above | {info.st_ino})


@contextmanager
def fingerprinting_once() -> Iterator[None]:
    """For the span of a job, since listing millions of chunks takes longer than reading them.

    Should the files change meanwhile, the next job finds another fingerprint all the same.
    """
    token = _fingerprints.set({})
    try:
        yield
    finally:
        _fingerprints.reset(token)


def fingerprint(locations: Iterable[Location], *extras: Any) -> str:
    """A digest of the files' names, sizes and times or tags, and of JSON-like `extras`."""
    known = _fingerprints.get({})
    key = tuple(locations), json.dumps(extras, default=repr, sort_keys=True)
    if key not in known:
        known[key] = _digest_files(*key)
    return known[key]


def _digest_files(locations: Iterable[Location], extras: str) -> str:
    digest = hashlib.sha256(extras.encode())
    for location in locations:
        root = location.path
        for path, info in sorted(files_under(location).items()):
            marks = [info.get(key) for key in ("ETag", "etag", "mtime", "LastModified", "created")]
            mark = next((mark for mark in marks if mark is not None), None)
            digest.update(repr((path.removeprefix(root), info["size"], str(mark))).encode())
    return digest.hexdigest()


def retrying(function: Callable[..., T], *args: Any, **kwargs: Any) -> T:
    """Call a function that is safe to repeat, waiting out storage errors that tend to pass."""
    for seconds in RETRY_SECONDS:
        try:
            return function(*args, **kwargs)
        except Exception as error:
            if not is_passing(error):
                raise
            log.warning("Storage failed (%s); trying again in %g s.", _cause(error), seconds)
            time.sleep(seconds)
    return function(*args, **kwargs)


def is_passing(error: BaseException) -> bool:
    """Whether a storage error may well not happen again."""
    status = getattr(error, "status", None)
    return (
        (isinstance(error, OSError) and error.errno in _PASSING_ERRNOS)
        or status in (408, 429, 500, 502, 503, 504)
        or any(_PASSING_NAMES.search(kind.__name__) for kind in type(error).__mro__)
    )


@contextmanager
def reading(location: Location) -> Iterator[None]:
    """Put a failure to read into words: an InputError, or a ConnectionError if it may pass."""
    try:
        yield
    except (InputError, MemoryError, StorageError, Warning):
        raise
    except Exception as error:
        worded = _in_words(error, location)
        try:
            raise worded from None
        finally:
            # Dask pickles the context too, and the errors of HTTP clients do not pickle.
            if type(error).__module__ != "builtins" or error.__context__ or error.__cause__:
                worded.__context__ = None


def _in_words(error: Exception, location: Location) -> Exception:
    if isinstance(error, FileNotFoundError):
        return InputError(f"{location} does not exist. Check the path.")
    if is_passing(error):
        return StorageError(f"Cannot reach {location} ({_cause(error)}).")
    return InputError(
        f"Cannot read {location} ({_cause(error)}). Check that it is whole and open to you."
    )


class StorageError(ConnectionError):
    """Storage kept failing in a way that may pass; the same job may succeed later."""


def _cause(error: BaseException) -> str:
    return redact(f"{type(error).__name__}: {error}")


def check_apart(inputs: Iterable[Location], output: Location) -> None:
    """Refuse an output that is an input, lies inside one, or holds one."""
    written = _canonical(output)
    for source in inputs:
        read = _canonical(source)
        if read.startswith(written) or written.startswith(read):
            raise InputError(
                f"The output {output} and the input {source} overlap, so writing could destroy "
                "data. Choose an output path outside the input."
            )


def _canonical(location: Location) -> str:
    location = Location.of(location.url.rpartition("::")[2], location.options)  # an archive itself
    if location.is_local:
        return os.path.join(os.path.realpath(location.url), "")
    return location.fs.unstrip_protocol(location.path).rstrip("/") + "/"


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """An optional dependency, or an error with the command that installs it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f'{purpose} needs {module}. Install it with: pip install "dkmeans[{extra}]"'
        ) from None
