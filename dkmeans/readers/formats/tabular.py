"""Parquet, Delta, Arrow, delimited text and dataframes."""

import re
from contextlib import suppress
from functools import cache
from itertools import groupby
from typing import Any

from dkmeans.errors import InputError
from dkmeans.readers.arrays.objects import library_of
from dkmeans.readers.formats.reader import Contents, Files, Reader
from dkmeans.readers.formats.refusals import check_table_format
from dkmeans.readers.formats.sparse import SVMLIGHT
from dkmeans.readers.options import Options
from dkmeans.storage.atomic import names_in
from dkmeans.storage.locations import Location, reading


def _open_parquet(files: Files, options: Options) -> Contents:
    from dkmeans.readers.tables.parquet.delta import current_among
    from dkmeans.readers.tables.parquet.files import inspect_all
    from dkmeans.readers.tables.parquet.table import ParquetTable

    _refuse_for_typed(options, "Parquet")
    found, around = [], cache(_delta_table_at)
    for root, group in groupby(files.parts, lambda part: around(_table_folder(part.origin))):
        parts = list(group)
        found += inspect_all(parts) if root is None else current_among(root, parts)
    table = ParquetTable(found, files.description, files.folders)
    return Contents("table", table, files=table.files)


def _table_folder(file: Location) -> Location:
    """The folder above any partitions."""
    return file.at(re.sub(r"(/[^/]*=[^/]*)*/[^/]*$", "", f"/{file.path}")[1:])


def _delta_table_at(folder: Location) -> Location | None:
    """The Delta table that this folder's files belong to. Other table formats are refused."""
    if folder.is_web:
        return None
    above = folder.at(folder.path.rpartition("/")[0])
    # What lies around the input need not be open to us.
    with reading(folder), suppress(PermissionError):
        # Under column mapping, Delta's folders have random names of two characters.
        for root in (folder, above)[: 1 + (len(folder.name) == 2)]:
            if (root / "_delta_log").info():
                return root
        if (folder / ".hoodie").info():
            check_table_format(folder, ".hoodie")
        if folder.name == "data" and (above / "metadata").info():
            for name in names_in(above / "metadata"):
                check_table_format(above, f"metadata/{name}")
    return None


def _open_delta(files: Files, options: Options) -> Contents:
    from dkmeans.readers.tables.parquet.delta import current_files
    from dkmeans.readers.tables.parquet.table import ParquetTable

    _refuse_for_typed(options, "a Delta table")
    if files.parts[1:]:
        raise InputError(f"{files.description} are several Delta tables. Name one of them.")
    table = ParquetTable(current_files(files.parts[0]), files.description, files.parts)
    return Contents("table", table, files=table.files)


def _open_arrow_files(files: Files, options: Options) -> Contents:
    from dkmeans.readers.tables.arrow_files import ArrowFiles

    _refuse_for_typed(options, "an Arrow file")
    return Contents("table", ArrowFiles(files.parts, files.description), files=files.parts)


def _is_arrow(source: Any) -> bool:
    if library_of(source) == "polars" and hasattr(source, "collect"):
        return True
    marks = ["__arrow_c_stream__"]
    if library_of(source) == "pyarrow":
        marks += ["__arrow_c_array__", "to_batches", "iter_batches"]
    return any(hasattr(type(source), mark) for mark in marks)


def _open_arrow(source: Any, options: Options) -> Contents:
    from dkmeans.readers.tables.arrow import table_of

    _refuse_for_typed(options, "a dataframe")
    return Contents("table", table_of(source))


def _refuse_for_typed(options: Options, what: str) -> None:
    options.refuse("a table", "feature_dims")
    options.refuse(what, "text")


def _open_text(files: Files, options: Options) -> Contents:
    from dkmeans.readers.sparse.svmlight import looks_like_svmlight
    from dkmeans.readers.tables.text.table import TextTable

    if not (options.text or options.categorical) and looks_like_svmlight(files.parts[0]):
        return SVMLIGHT.open(files, options)
    options.refuse("a table", "feature_dims")
    return Contents("table", TextTable(files.parts, files.description, options), files=files.parts)


def _is_frame(source: Any) -> bool:
    home = library_of(source)
    return home == "dask" or (home == "pandas" and hasattr(source, "iloc"))


def _open_frame(frame: Any, options: Options) -> Contents:
    from dkmeans.readers.tables.frames import DaskTable, FrameTable

    if (lazy := library_of(frame) == "dask") and not hasattr(kind := type(frame), "isna"):
        raise InputError(f"Cannot cluster a Dask {kind.__name__}. Make an array or a dataframe.")
    options.refuse("a dataframe", "feature_dims", "text")
    frame = frame.to_frame() if frame.ndim == 1 else frame
    return Contents("table", (DaskTable if lazy else FrameTable)(frame))


PARQUET = Reader(
    "parquet",
    _open_parquet,
    # Under another name the byte that follows counts too, as a CSV header may begin with PAR1.
    recognises=lambda head, named: head.startswith(b"PAR1" if named else b"PAR1\x15"),
    suffixes=("parquet", "pq", "parq"),
)
DELTA = Reader("delta", _open_delta, markers=("_delta_log",))
ARROW_FILES = Reader(
    "arrow",
    _open_arrow_files,
    recognises=lambda head, named: (
        head.startswith(b"ARROW1\0") or (named and head[:4] == b"\xff" * 4)
    ),
    suffixes=("arrow", "arrows", "feather", "ipc"),
)
ARROW = Reader("arrow", _open_arrow, _is_arrow)
TEXT = Reader("text", _open_text, recognises=lambda _, named: named, suffixes=("csv", "tsv", "tab"))
DATAFRAME = Reader("dataframe", _open_frame, _is_frame)
