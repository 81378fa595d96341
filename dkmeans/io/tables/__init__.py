"""Tables: dataframes, Parquet and delimited text."""

from collections.abc import Sequence
from typing import Any

from dkmeans.io.options import Options
from dkmeans.io.storage import Location
from dkmeans.io.tables.dataset import TableDataset

__all__ = ["TableDataset", "open_frame", "open_parquet", "open_text"]


def open_frame(frame: Any, options: Options) -> TableDataset:
    """A pandas or Dask dataframe or series, or an Arrow table."""
    from dkmeans.io.tables.frames import DaskTable, FrameTable

    if hasattr(frame, "to_pandas"):
        frame = frame.to_pandas()
    if frame.ndim == 1:
        frame = frame.to_frame()
    return TableDataset((DaskTable if hasattr(frame, "dask") else FrameTable)(frame), options)


def open_parquet(
    files: Sequence[Location], description: str, options: Options, roots: Sequence[Location] = ()
) -> TableDataset:
    """Parquet files. Their folders named key=value, below any of `roots`, give columns too."""
    from dkmeans.io.tables.parquet import ParquetTable

    return TableDataset(ParquetTable(files, description, roots), options)


def open_text(files: Sequence[Location], description: str, options: Options) -> TableDataset:
    """CSV files and their relatives, compressed or not."""
    from dkmeans.io.tables.text.table import TextTable

    return TableDataset(TextTable(files, description, options), options)
