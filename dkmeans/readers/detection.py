"""Find the reader of an object or of paths, going by a file's content where that tells."""

import os
from dataclasses import replace
from typing import Any

from fsspec import FSMap

from dkmeans.errors import InputError
from dkmeans.readers.formats import READERS, refusals
from dkmeans.readers.formats.reader import Contents, Files, Reader
from dkmeans.readers.formats.sequences import is_list_of_parts, one_after_another
from dkmeans.readers.formats.tabular import TEXT
from dkmeans.readers.options import Options
from dkmeans.storage.copies import on_disk
from dkmeans.storage.failures import retrying
from dkmeans.storage.listing import Formats, Listing, Part, list_inputs
from dkmeans.storage.locations import Location, is_path, reading

_SUFFIXES = {suffix: reader for reader in READERS for suffix in reader.suffixes}
_MARKERS = {marker: reader for reader in READERS for marker in reader.markers}
_COMPRESSED = ("gz", "bz2", "xz", "zst", "lz4", "zip")
_HEAD_BYTES = 520


def read(source: Any, options: Options) -> Contents:
    """What an object holds, or the files and folders at one or more paths."""
    if isinstance(source, FSMap):
        source = Location.of(source.fs.unstrip_protocol(source.root), source.fs.storage_options)
    paths = source if isinstance(source, list | tuple) and source else [source]
    if all(map(is_path, paths)):
        formats = Formats(_MARKERS, lambda file: _suffix(file) in _SUFFIXES, _check_entry)
        return retrying(_open, list_inputs(paths, options.storage_options, formats), options)
    if is_list_of_parts(source, options):
        return one_after_another(source, options, read)
    if reader := next((reader for reader in READERS if reader.takes(source)), None):
        return reader.open(source, options)
    raise refusals.of_object(source)


def _open(listing: Listing, options: Options) -> Contents:
    found = [(reader, part.location) for part in listing.parts if (reader := _reader_of(part))]
    if not found:
        raise InputError(f"{listing.description} holds no data files, only empty ones.")
    readers, parts = zip(*found, strict=True)
    for reader, part in found:
        if reader is not readers[0]:
            raise InputError(
                f"{parts[0]} is {readers[0].name} data, but {part} is {reader.name} data. Name "
                "files of one format, for example with a pattern such as '*.parquet'."
            )
    if parts[0].archive and readers[0] is not TEXT and not readers[0].markers:
        parts = on_disk(parts, options.scratch)  # a packed member can only be read from its start
    contents = readers[0].open(Files(parts, listing.description, listing.folders), options)
    # The chunks of a store on a web server cannot be listed, so nothing vouches for them.
    return replace(contents, files=()) if parts[0].is_web and readers[0].markers else contents


def _check_entry(folder: Location, inner: str) -> None:
    """Refuse a folder in which the files are not simply the data."""
    names = inner.split("/")
    if marker := next((name for name in names if name in _MARKERS), None):
        store = folder / "/".join(names[: names.index(marker)])
        kind = _MARKERS[marker].name.title()
        raise InputError(f"{folder} holds {kind} stores, such as {store}. Name one of them.")
    refusals.check_table_format(folder, inner)


def _suffix(location: Location) -> str:
    *_, before, last = ["", "", *location.name.lower().split(".")[1:]]
    return before if last in _COMPRESSED else last


def _reader_of(part: Part) -> Reader | None:
    """None for an empty part of a text table, which writers leave for an empty partition."""
    if part.marker:
        return _MARKERS[part.marker]
    file, own = part.location, _SUFFIXES.get(suffix := _suffix(part.location), TEXT)
    if file.is_local and not os.path.exists(file.url) and os.path.islink(file.url):
        raise InputError(f"{file} is a link that leads nowhere. Restore its target, or remove it.")
    with reading(file):
        head = retrying(_head, file)
    if not head and own is TEXT and not part.named:
        return None
    if not head:
        raise InputError(f"{file} is empty.")
    reader = next((r for r in READERS if r.recognises(head, r is own)), None)
    if reader is None or reader is TEXT:
        refusals.check_file(file, suffix, head)
    if reader is None:
        packed = file.name.lower().endswith(_COMPRESSED)
        raise InputError(
            f"{file} is compressed as a whole, so it cannot be read in pieces. Unpack it first."
            if packed
            else f"{file} is named like {own.name} data, but does not begin as such a file does. "
            "Check that it is whole, or give it the suffix of its format."
        )
    return reader


def _head(file: Location) -> bytes:
    if not file.archive:
        return file.fs.cat_file(file.path, start=0, end=_HEAD_BYTES)
    with file.open() as stream:
        return stream.read(_HEAD_BYTES)
