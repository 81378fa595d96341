"""Paths and URLs: reaching them, and naming them safely."""

import errno
import importlib
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from types import ModuleType
from typing import Any

import fsspec
from fsspec.implementations.local import LocalFileSystem

from dkmeans.errors import InputError
from dkmeans.storage.failures import StorageError, cause_of, is_passing, redact, retrying

_ARCHIVE = re.compile(r"(zip|tar|libarchive)://.*?::(.+)")
_NO_SUCH_PATH = errno.ENOTDIR, errno.ENAMETOOLONG, errno.ELOOP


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
        if (found := _ARCHIVE.fullmatch(text)) and "://" not in found[2]:
            text = text[: found.start(2)] + cls.of(found[2]).url
        return cls(text if text.endswith("://") else text.rstrip("/"), dict(storage_options or {}))

    @property
    def is_local(self) -> bool:
        """Whether `url` is a path that the operating system opens."""
        return "://" not in self.url

    @property
    def is_web(self) -> bool:
        """Whether a web server has it, which need not list its folders."""
        return self.url.startswith(("http://", "https://"))

    @property
    def archive(self) -> "Location | None":
        """The archive that this is a member of."""
        if not (found := _ARCHIVE.fullmatch(self.url)):
            return None
        return Location.of(found[2], self.options.get(found[2].partition("://")[0]))

    @property
    def origin(self) -> "Location":
        """The file as the user named it, of which this may be a copy."""
        return self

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
        own = str(self).partition("::")[0] if self.origin.archive else str(self)
        return own.rstrip("/").rpartition("/")[2]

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
            return replace(self, url=path or "/")
        own = self.path.strip("/")
        if "::" not in self.url and self.url.endswith(own):  # keeps any user and host
            return replace(self, url=self.url.removesuffix(own) + path.lstrip("/"))
        _, chain, outer = self.url.partition("::")
        return replace(self, url=self.fs.unstrip_protocol(path) + chain + outer)

    def info(self) -> dict[str, Any] | None:
        """What fsspec knows of the file or folder here, or None if there is none.

        fsspec's own `exists` and `isfile` take any failure for "no".
        """
        try:
            return retrying(self.fs.info, self.path)
        except OSError as error:
            absent = isinstance(error, FileNotFoundError) or error.errno in _NO_SUCH_PATH
            if absent and not is_passing(error):
                return None
            raise

    def exists(self) -> bool:
        """Whether there is a file or folder here."""
        with reading(self):
            return self.info() is not None

    @contextmanager
    def open(self, **options: Any) -> Iterator[Any]:
        """The file, for reading. An archive closes as soon as nothing holds its file system."""
        fs, path = self._resolved()
        with fs.open(path, "rb", **options) as file:
            yield file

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
    if is_passing(error):
        failure = StorageError(f"Cannot reach {location} ({cause_of(error)}).")
        failure.retried = getattr(error, "retried", False)
        return failure
    if isinstance(error, FileNotFoundError) and getattr(error.__cause__, "status", 404) == 404:
        return InputError(f"{location} does not exist. Check the path.")
    return InputError(
        f"Cannot read {location} ({cause_of(error)}). Check that it is whole and open to you."
    )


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
