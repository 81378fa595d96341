"""Find the reader of an object or of paths, going by a file's content where that tells."""

import os
from typing import Any

from fsspec import FSMap

from dkmeans.errors import InputError
from dkmeans.readers.formats import READERS
from dkmeans.readers.formats.reader import Contents, Files, Reader
from dkmeans.readers.formats.tabular import TEXT
from dkmeans.readers.options import Options
from dkmeans.storage import locations
from dkmeans.storage.locations import Location, files_under, natural_order, reading, retrying

_SUFFIXES = {suffix: reader for reader in READERS for suffix in reader.suffixes}
_MARKERS = {marker: reader for reader in READERS for marker in reader.markers}
_COMPRESSED = ("gz", "bz2", "xz", "zst", "lz4", "zip")
_REFUSED = {
    ("xlsx", "xlsm", "xlsb", "xls", "ods", "numbers"): "a spreadsheet. Save the sheet as CSV",
    ("npz",): "a NumPy archive or a sparse matrix. Save one dense array with numpy.save",
    ("mtx", "svm", "libsvm", "svmlight"): "a sparse matrix. Save dense rows as .npy or Parquet",
    ("pkl", "pickle", "joblib", "pt"): "a pickle, which is not safe to load. Save it as .npy",
    ("tif", "tiff", "grib", "grib2", "grb"): "a raster. Open it with xarray, and pass that",
    ("json", "jsonl", "feather", "arrow", "orc"): "not read directly. Save it as Parquet or CSV",
}


def read(source: Any, options: Options) -> Contents:
    """What an object holds, or the files and folders at one or more paths."""
    if isinstance(source, FSMap):
        source = Location.of(source.fs.unstrip_protocol(source.root), source.fs.storage_options)
    paths = source if isinstance(source, list | tuple) and source else [source]
    if not all(map(locations.is_path, paths)):
        return next(reader for reader in READERS if reader.takes(source)).open(source, options)
    found = locations.expand(paths, options.storage_options)
    readers, parts = zip(*(part for location in found for part in _parts(location)), strict=True)
    for reader, part in zip(readers, parts, strict=True):
        if reader is not readers[0]:
            raise InputError(
                f"{parts[0]} is {readers[0].name} data, but {part} is {reader.name} data. Name "
                "files of one format, for example with a pattern such as '*.parquet'."
            )
    description = f"{found[0]} and {len(found) - 1:,} more" if found[1:] else str(found[0])
    files = set(parts)
    folders = tuple(location for location in found if location not in files)
    return readers[0].open(Files(parts, description, folders), options)


def _parts(location: Location) -> list[tuple[Reader, Location]]:
    with reading(location):
        is_file = retrying(location.fs.isfile, location.path)
    if location.is_local and not is_file and not os.path.isdir(location.url):
        raise InputError(
            f"{location} is a pipe or a device, which cannot be read twice. Save it first."
        )
    if location.name.endswith(".zarr") or not is_file:
        if marker := next((name for name in _MARKERS if (location / name).exists()), None):
            return [(_MARKERS[marker], location)]
        if location.name.endswith(".zarr"):
            raise InputError(f"{location} has no Zarr metadata: it is incomplete, or no store.")
    return [(_reader_of(location), location)] if is_file else _in_folder(location)


def _in_folder(folder: Location) -> list[tuple[Reader, Location]]:
    root, visible = folder.path, []
    for path, info in files_under(folder).items():
        inner = path.removeprefix(root).strip("/").split("/")
        if inner[-1] in _MARKERS:
            kind = _MARKERS[inner[-1]].name.title()
            raise InputError(f"{folder} holds {kind} stores, such as {inner[0]}. Name one of them.")
        # Writers keep their notes in files such as _SUCCESS and .crc.
        if info["size"] and not any(p[0] == "." or (p[0] == "_" and "=" not in p) for p in inner):
            visible.append(folder.at(path))
    visible.sort(key=lambda file: natural_order(file.url))
    if named := [(_SUFFIXES[_suffix(f)], f) for f in visible if _suffix(f) in _SUFFIXES]:
        return named
    if not visible:
        raise InputError(f"{folder} holds no data files. Name a file, or a folder that has some.")
    return [(_reader_of(file), file) for file in visible]


def _suffix(location: Location) -> str:
    *_, before, last = ["", "", *location.name.lower().split(".")[1:]]
    return before if last in _COMPRESSED else last


def _reader_of(file: Location) -> Reader:
    suffix = _suffix(file)
    for suffixes, what in _REFUSED.items():
        if suffix in suffixes:
            raise InputError(f"{file} is {what}.")
    with reading(file):
        head = retrying(file.fs.cat_file, file.path, start=0, end=520)
    if not head:
        raise InputError(f"{file} is empty.")
    if head.startswith(b"\xd0\xcf\x11\xe0") or b"[Content_Types].xml" in head:
        raise InputError(f"{file} is a spreadsheet. Save the sheet as CSV.")
    own = _SUFFIXES.get(suffix, TEXT)
    for reader in READERS:
        if reader.recognises(head, reader is own):
            return reader
    raise InputError(f"{file} is named like {own.name} data, but is damaged, compressed or other.")
