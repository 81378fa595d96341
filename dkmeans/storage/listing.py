"""The files that paths, folders and globs name: each once, and none left out unseen."""

import logging
import os
import re
import stat
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any
from urllib.parse import unquote

from dkmeans.errors import InputError
from dkmeans.storage.failures import retrying
from dkmeans.storage.locations import Location, reading

log = logging.getLogger(__name__)

_WILDCARD = re.compile(r"[*?\[]")
# What writers keep while they work, beyond names that begin with a dot or an underscore.
_UNFINISHED = re.compile(
    r"~\$.*|.*(~|_\$folder\$|\._COPYING_|\.(tmp|partial|inprogress|crdownload))"
    r"|cache-[0-9a-f]{16}.*\.arrow|tmp_[0-9a-f-]{36}"
)
_NOTES = re.compile(
    r"(?i)(readme|licen[cs]e|notice|manifest|thumbs\.db|desktop\.ini)(\.(txt|rst))?"
    r"|.*\.(md|json|ya?ml|toml|xml|html|pdf|crc|md5|sha\d*|lock|ovr|msk|tfw|prj)"
)
_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"


@dataclass(frozen=True)
class Part:
    """A file, or a folder that is read as one store."""

    location: Location
    marker: str | None = None  # of a store: the entry that shows it to be one
    named: bool = True  # unlike one that a folder or a glob gave


@dataclass(frozen=True)
class Listing:
    """What some paths name."""

    parts: tuple[Part, ...]
    description: str
    folders: tuple[Location, ...]  # those that were searched


@dataclass(frozen=True)
class Formats:
    """What listing must know of the readers."""

    markers: Collection[str]  # a folder that holds one of these is one store
    is_data: Callable[[Location], bool]  # going by its name
    check: Callable[[Location, str], None]  # refuses a folder that holds such a relative path


def list_inputs(
    paths: Iterable[Any], storage_options: dict[str, Any] | None, formats: Formats
) -> Listing:
    """In the order given; within a folder or a glob by name, with 2 before 10."""
    tops: list[Location] = []
    parts: list[Part] = []
    folders: list[Location] = []
    for given in (Location.of(path, storage_options) for path in paths):
        # A web server may have a store's files, and nothing at the store's own address.
        unlisted = given.is_web and not _WILDCARD.search(str(given)) and _marker(given, formats)
        for top, is_file in [(given, False)] if unlisted else _matches(given, formats.is_data):
            tops.append(top)
            if is_file:
                parts.append(Part(top, named=top is given))
            elif marker := unlisted or _marker(top, formats):
                parts.append(Part(top, marker, top is given))
            else:
                folders.append(top)
                parts += (Part(file, named=False) for file in _in_folder(top, formats))
    description = f"{tops[0]} and {len(tops) - 1:,} more" if tops[1:] else str(tops[0])
    if not parts:
        raise InputError(
            f"{description} holds no data files. Name a file, or a folder that has some."
        )
    return Listing(_each_once(parts), description, tuple(folders))


def expand(paths: Iterable[Any], storage_options: dict[str, Any] | None = None) -> list[Location]:
    """The files and folders that paths and globs name, without looking into the folders."""
    given = [Location.of(path, storage_options) for path in paths]
    return [
        top
        for one in given
        for top, _ in (
            _matches(one, lambda _: False)
            if _WILDCARD.search(str(one)) or not one.is_web
            else [(one, True)]
        )
    ]


def _matches(given: Location, is_data: Callable[[Location], bool]) -> list[tuple[Location, bool]]:
    """The outermost things that a path or a glob names, and whether each is a file."""
    with reading(given):
        given.fs.invalidate_cache()
        if _WILDCARD.search(str(given)) and given.info() is None:
            found = retrying(given.fs.glob, given.path, detail=True)
        else:
            return [(given, _is_file(given, retrying(given.fs.info, given.path)))]
    found = {path.rstrip("/"): info for path, info in found.items()}
    fixed = _WILDCARD.split(given.path)[0].rpartition("/")[0]
    asked = given.path.removeprefix(fixed).split("/")
    shown = {path for path in found if not _is_hidden(path.removeprefix(fixed), asked)}
    outermost = [path for path in shown if shown.isdisjoint(_above(path))]
    hidden = [path for path in found.keys() - shown if shown.isdisjoint(_above(path))]
    kept = [path for path in outermost if not _is_note(path)] or outermost
    if not kept:
        raise InputError(f"No file matches {given}, hidden ones aside. Check the pattern.")
    _tell_hidden(given, {*hidden, *outermost} - set(kept), fixed, is_data)
    places = ((given.at(path), found[path]) for path in sorted(kept, key=natural_order))
    return [(place, _is_file(place, info)) for place, info in places]


def _above(path: str) -> Iterator[str]:
    while path := path.rpartition("/")[0]:
        yield path


def _is_file(location: Location, info: dict[str, Any]) -> bool:
    if not location.is_local:
        return info["type"] != "directory"
    with reading(location):
        mode = retrying(os.stat, location.url).st_mode
    if not (stat.S_ISREG(mode) or stat.S_ISDIR(mode)):
        raise InputError(
            f"{location} is a pipe or a device, which cannot be read twice. Save it first."
        )
    return stat.S_ISREG(mode)


def _marker(folder: Location, formats: Formats) -> str | None:
    if folder.is_web and (formats.is_data(folder) or "?" in folder.url):
        return None
    # Some servers answer every path below a file, or every path at all.
    if folder.is_web and (folder / "dkmeans-no-such-file").exists():
        return None
    marker = next((name for name in formats.markers if (folder / name).exists()), None)
    if marker is None and folder.name.endswith(".zarr") and folder.exists():
        raise InputError(f"{folder} has no Zarr metadata: it is incomplete, or no store.")
    return marker


def _is_hidden(inner: str, asked: Sequence[str] = ()) -> bool:
    """Whether a relative path is a writer's own, unless a pattern's parts ask for just such."""
    begun = {part[:1] for part in asked}
    for name in filter(None, inner.split("/")):
        private = name[0] == "." or (name[0] == "_" and "=" not in name)
        if private and name[0] not in begun:
            return True
        if _UNFINISHED.fullmatch(name) and not any(map(_UNFINISHED.fullmatch, asked)):
            return True
    return False


def _is_note(path: str) -> bool:
    return bool(_NOTES.fullmatch(path.rpartition("/")[2]))


def _in_folder(folder: Location, formats: Formats) -> list[Location]:
    root = folder.path.rstrip("/")
    inner = {path: path.removeprefix(root).strip("/") for path in files_under(folder, broken=True)}
    inner = {path: name for path, name in inner.items() if name and not path.endswith("/")}
    for name in inner.values():
        if not _is_hidden("/".join(name.split("/")[:-2])):
            formats.check(folder, name)
    shown = [path for path, name in inner.items() if not _is_hidden(name)]
    shown = [path for path in shown if not _is_note(path)] or shown
    _tell_hidden(folder, inner.keys() - set(shown), root, formats.is_data)
    files = [folder.at(path) for path in sorted(shown, key=natural_order)]
    if not (data := list(filter(formats.is_data, files))):
        return files
    if others := [file for file in files if not formats.is_data(file)]:
        warnings.warn(
            f"{_some(others)} in the folder {'are' if others[1:] else 'is'} not named like "
            f"{data[0].name}, and so left out. To read other files, name them or give a pattern.",
            stacklevel=2,
        )
    return data


def _tell_hidden(
    top: Location, paths: Collection[str], root: str, is_data: Callable[[Location], bool]
) -> None:
    """Log what is left out. A data file that only its underscore hides may be wanted."""
    if not paths:
        return
    log.info("%s: leaving out hidden files and notes: %s.", top, _some(sorted(paths)))
    doubtful = [
        file
        for folder, _, name in (path.rpartition("/") for path in sorted(paths))
        if name[0] == "_" and not _is_hidden(folder.removeprefix(root))
        if is_data(file := top.at(f"{folder}/{name}".removeprefix("" if folder else "/")))
    ]
    if doubtful:
        warnings.warn(
            f'Leaving out {_some(doubtful)}, as a leading "_" marks a hidden file. To read such a '
            "file, name it.",
            stacklevel=2,
        )


def _some(files: Sequence[Any]) -> str:
    more = f" and {len(files) - 3:,} more" if files[3:] else ""
    return ", ".join(map(str, files[:3])) + more


def _each_once(parts: Sequence[Part]) -> tuple[Part, ...]:
    first: dict[str, Part] = {}
    again = [p.location for p in parts if first.setdefault(true_name(p.location), p) is not p]
    if again:
        warnings.warn(
            f"The input names a file twice, or through a link: {_some(again)}. It is read once.",
            stacklevel=2,
        )
    return tuple(first.values())


def true_name(location: Location) -> str:
    """A path without links, or the URL."""
    return os.path.realpath(location.url) if location.is_local else location.url


def natural_order(name: str) -> list[Any]:
    """A sort key that compares runs of digits as numbers."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"([0-9]+)", name))]


def partition_keys(file: Location, below: Sequence[Location] = ()) -> dict[str, str | None]:
    """The values that folders such as "year=2020" give a file's rows: all, or those `below`."""
    path = file.origin.path
    inner = next((path.removeprefix(r.path) for r in below if path.startswith(f"{r.path}/")), path)
    pairs = [folder.split("=", 1) for folder in inner.split("/")[:-1] if "=" in folder]
    return {unquote(k): None if v == _NULL_PARTITION else unquote(v) for k, v in pairs}


def files_under(location: Location, *, broken: bool = False) -> dict[str, dict[str, Any]]:
    """The size and the time or tag of the file here, or of all files below, by path.

    Links that lead nowhere count only if `broken`.
    """
    with reading(location):
        if location.is_local:
            return dict(retrying(lambda: list(_local_files(location.url, frozenset(), broken))))
        fs, path = location.fs, location.path
        fs.invalidate_cache()
        if (info := retrying(fs.info, path))["type"] != "directory":
            return {path: info}
        return retrying(fs.find, path, detail=True)


def _local_files(
    path: str, above: frozenset[int], broken: bool
) -> Iterator[tuple[str, dict[str, Any]]]:
    """Unlike fsspec's `find`, this follows links; and it is several times as fast."""
    try:
        info = os.stat(path)
    except FileNotFoundError:
        if not broken:
            raise
        info = os.lstat(path)
    if not stat.S_ISDIR(info.st_mode):
        yield path, {"size": info.st_size, "mtime": info.st_mtime}
    elif info.st_ino not in above:  # a link may lead back up
        for name in os.listdir(path):
            with suppress(FileNotFoundError):  # a writer's temporary file
                yield from _local_files(f"{path}/{name}", above | {info.st_ino}, broken)
