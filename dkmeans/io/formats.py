"""Tell what kind of data a file or folder holds, from its content where that says."""

import os
from typing import Literal

from dkmeans.errors import InputError
from dkmeans.io.storage import Location, files_under, natural_order, reading, retrying

Format = Literal["zarr", "npy", "netcdf", "parquet", "text"]

_ZARR_FILES = ("zarr.json", ".zarray", ".zgroup")
_HDF5 = b"\x89HDF\r\n\x1a\n"
_MAGIC: dict[bytes, Format] = {
    b"\x93NUMPY": "npy",
    b"PAR1\x15": "parquet",  # with the byte that follows, as a CSV header may begin with PAR1
    _HDF5: "netcdf",
    b"CDF\x01": "netcdf",
    b"CDF\x02": "netcdf",
    b"CDF\x05": "netcdf",
}
_SUFFIXES: dict[str, Format] = {
    "npy": "npy",
    **dict.fromkeys(("nc", "nc4", "cdf", "netcdf", "h5", "hdf5", "he5"), "netcdf"),
    **dict.fromkeys(("parquet", "pq", "parq"), "parquet"),
    **dict.fromkeys(("csv", "tsv", "tab"), "text"),
}
_COMPRESSED = ("gz", "bz2", "xz", "zst", "lz4", "zip")
_REFUSED = {
    ("xlsx", "xlsm", "xlsb", "xls", "ods", "numbers"): "a spreadsheet. Save the sheet as CSV",
    ("npz",): "a NumPy archive or a sparse matrix. Save one dense array with numpy.save",
    ("mtx", "svm", "libsvm", "svmlight"): "a sparse matrix. Save dense rows as .npy or Parquet",
    ("pkl", "pickle", "joblib", "pt"): "a pickle, which is not safe to load. Save it as .npy",
    ("tif", "tiff", "grib", "grib2", "grb"): "a raster. Open it with xarray, and pass that",
    ("json", "jsonl", "feather", "arrow", "orc"): "not read directly. Save it as Parquet or CSV",
}


def identify(found: list[Location]) -> tuple[Format, list[Location]]:
    """The one format of these files and folders, and the files or stores that hold the data."""
    parts = [part for location in found for part in _parts(location)]
    (kind, first), *_ = parts
    for other, location in parts:
        if other != kind:
            raise InputError(
                f"{first} is {kind} data, but {location} is {other} data. Name files of one "
                "format, for example with a pattern such as '*.parquet'."
            )
    return kind, [location for _, location in parts]


def _parts(location: Location) -> list[tuple[Format, Location]]:
    with reading(location):
        is_file = retrying(location.fs.isfile, location.path)
    if location.is_local and not is_file and not os.path.isdir(location.url):
        raise InputError(
            f"{location} is a pipe or a device, which cannot be read twice. Save it first."
        )
    if location.name.endswith(".zarr") or not is_file:
        if any((location / name).exists() for name in _ZARR_FILES):
            return [("zarr", location)]
        if location.name.endswith(".zarr"):
            raise InputError(f"{location} has no Zarr metadata: it is incomplete, or no store.")
    return [(_format_of(location), location)] if is_file else _in_folder(location)


def _in_folder(folder: Location) -> list[tuple[Format, Location]]:
    root, visible = folder.path, []
    for path, info in files_under(folder).items():
        inner = path.removeprefix(root).strip("/").split("/")
        if inner[-1] in _ZARR_FILES:
            raise InputError(f"{folder} holds Zarr stores, such as {inner[0]}. Name one of them.")
        # Writers keep their notes in files such as _SUCCESS and .crc.
        if info["size"] and not any(p[0] == "." or (p[0] == "_" and "=" not in p) for p in inner):
            visible.append(folder.at(path))
    visible.sort(key=lambda file: natural_order(file.url))
    if named := [(_SUFFIXES[_suffix(f)], f) for f in visible if _suffix(f) in _SUFFIXES]:
        return named
    if not visible:
        raise InputError(f"{folder} holds no data files. Name a file, or a folder that has some.")
    return [(_format_of(file), file) for file in visible]


def _suffix(location: Location) -> str:
    *_, before, last = ["", "", *location.name.lower().split(".")[1:]]
    return before if last in _COMPRESSED else last


def _format_of(file: Location) -> Format:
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
    for magic, kind in _MAGIC.items():
        if head.startswith(magic):
            return kind
    if head[512:] == _HDF5:  # after a user block, as MATLAB writes it
        return "netcdf"
    if head.startswith(b"PAR1") and _SUFFIXES.get(suffix) == "parquet":
        return "parquet"
    if (kind := _SUFFIXES.get(suffix, "text")) not in ("text", "netcdf"):
        raise InputError(f"{file} is named like {kind} data, but is damaged, compressed or other.")
    return kind
