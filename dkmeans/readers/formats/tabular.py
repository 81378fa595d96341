"""Parquet, delimited text and dataframes."""

from typing import Any

from dkmeans.errors import InputError
from dkmeans.readers.arrays.objects import library_of
from dkmeans.readers.formats.reader import Contents, Files, Reader
from dkmeans.readers.options import Options


def _open_parquet(files: Files, options: Options) -> Contents:
    from dkmeans.readers.tables.parquet import ParquetTable

    options.refuse("a table", "feature_dims")
    options.refuse("Parquet", "text")
    table = ParquetTable(files.parts, files.description, files.folders)
    return Contents("table", table, files=files.parts)


def _open_text(files: Files, options: Options) -> Contents:
    from dkmeans.readers.tables.text.table import TextTable

    options.refuse("a table", "feature_dims")
    return Contents("table", TextTable(files.parts, files.description, options), files=files.parts)


def _is_frame(source: Any) -> bool:
    home = library_of(source)
    return home == "dask" or bool(home and (hasattr(source, "iloc") or hasattr(source, "schema")))


def _open_frame(frame: Any, options: Options) -> Contents:
    from dkmeans.readers.tables.frames import DaskTable, FrameTable

    if (lazy := library_of(frame) == "dask") and not hasattr(kind := type(frame), "isna"):
        raise InputError(f"Cannot cluster a Dask {kind.__name__}. Make an array or a dataframe.")
    options.refuse("a dataframe", "feature_dims", "text")
    frame = frame.to_pandas() if hasattr(frame, "to_pandas") else frame
    frame = frame.to_frame() if frame.ndim == 1 else frame
    return Contents("table", (DaskTable if lazy else FrameTable)(frame))


PARQUET = Reader(
    "parquet",
    _open_parquet,
    # Under another name the byte that follows counts too, as a CSV header may begin with PAR1.
    recognises=lambda head, named: head.startswith(b"PAR1" if named else b"PAR1\x15"),
    suffixes=("parquet", "pq", "parq"),
)
TEXT = Reader("text", _open_text, recognises=lambda _, named: named, suffixes=("csv", "tsv", "tab"))
DATAFRAME = Reader("dataframe", _open_frame, _is_frame)
