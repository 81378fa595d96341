"""Parquet, Delta, Arrow, delimited text and dataframes."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

from dkmeans.errors import InputError
from dkmeans.readers.arrays.objects import library_of
from dkmeans.readers.formats.reader import Contents, Files, Reader
from dkmeans.readers.formats.refusals import check_table_format
from dkmeans.readers.options import Options
from dkmeans.storage.atomic import names_in
from dkmeans.storage.locations import Location, reading

_MOST_PROBED = 8  # folders, for the log of a table


def _open_parquet(files: Files, options: Options) -> Contents:
    from dkmeans.readers.tables.parquet.delta import open_delta
    from dkmeans.readers.tables.parquet.files import inspect_all
    from dkmeans.readers.tables.parquet.table import ParquetTable

    _refuse_for_typed(options, "Parquet")
    if root := None if files.are_named else _delta_table_around(files.parts):
        table = open_delta(root, files.description, files.parts)
    else:
        table = ParquetTable(inspect_all(files.parts), files.description, files.folders)
    return Contents("table", table, files=table.files)


def _delta_table_around(parts: Sequence[Location]) -> Location | None:
    """The Delta table that a pattern or a folder reaches into. Other table formats are refused."""
    folders = (
        re.sub(r"(/[^/]*=[^/]*)*/[^/]*$", "", part.origin.url)
        for part in parts
        if not part.origin.archive
    )
    for url in list(dict.fromkeys(folders))[:_MOST_PROBED]:
        folder, above = (replace(parts[0].origin, url=u) for u in (url, url.rpartition("/")[0]))
        with (
            reading(folder),
            suppress(PermissionError),
        ):  # what lies around the input need not be open to us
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
    from dkmeans.readers.tables.parquet.delta import open_delta

    _refuse_for_typed(options, "a Delta table")
    if files.parts[1:]:
        raise InputError(f"{files.description} are several Delta tables. Name one of them.")
    table = open_delta(files.parts[0], files.description)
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
    from dkmeans.readers.tables.text.table import TextTable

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
