"""Dataframes: pandas in memory, and Dask."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import accumulate
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import pyarrow as pa
from dask.task_spec import Task, TaskRef

from dkmeans.engine.chunks import culled, futures_among
from dkmeans.engine.graphs import Graph, unique_name
from dkmeans.engine.runner import runner_of
from dkmeans.engine.source import Source
from dkmeans.errors import InputError
from dkmeans.readers.options import Options
from dkmeans.readers.schema import check_shape
from dkmeans.readers.tables.columns import SAMPLE_ROWS, Column, describe_typed, distinct, quoted
from dkmeans.readers.tables.conversion import Conversion, Features, converted
from dkmeans.readers.tables.table import Table

_BATCH_ROWS = 1 << 18


class FrameTable(Table):
    """A pandas dataframe. Its named index levels are columns too, but no features by default."""

    in_memory = True
    description = "the dataframe"

    def __init__(self, frame: pd.DataFrame) -> None:
        self._frame, self.named = _with_text_names(frame), _is_named(frame)
        self.columns = _describe(self._frame)

    def convert(self, conversion: Conversion, options: Options) -> Source:
        frame = self._frame
        if isinstance(conversion, Features) and not (conversion.nodata or conversion.categorical):
            kinds = frame.dtypes.reindex(conversion.names)
            if all(isinstance(kind, np.dtype) and kind.kind in "biuf" for kind in kinds):
                return frame[conversion.names].to_numpy(conversion.dtype)
        return converted(self.batches(conversion.names, options), conversion, len(frame))

    def batches(self, names: Sequence[str], options: Options) -> Iterator[pa.Table]:  # noqa: ARG002
        for start in range(0, len(self._frame), _BATCH_ROWS):
            yield _to_arrow(self._frame.iloc[start : start + _BATCH_ROWS], names)

    def place(self, row: int) -> str:
        label = self._frame.index[row]
        index = "" if str(label) == str(row) else f" (index {quoted(str(label))})"
        return super().place(row) + index


class DaskTable(Table):
    """A Dask dataframe. Its partitions are computed to count their rows, and again when read."""

    description = "the Dask dataframe"

    def __init__(self, frame: Any) -> None:
        self._frame, self.named = _with_text_names(frame), _is_named(frame)
        graph, keys = _graph_of(self._frame)
        for key in keys:  # the first may be empty
            if len(sample := _compute(graph, [key], pd.DataFrame.head, SAMPLE_ROWS)[0]):
                break
        self.columns = _describe(sample)

    def _projected(self, names: Sequence[str]) -> tuple[Graph, list[Any]]:
        return _graph_of(self._frame[[name for name in names if name in self._frame.columns]])

    def convert(self, conversion: Conversion, options: Options) -> Source:  # noqa: ARG002
        (graph, keys), name = self._projected(conversion.names), unique_name("frame")
        lengths = _compute(graph, keys, len)
        rest = conversion.row_shape
        for i, (part, first) in enumerate(zip(keys, accumulate([0, *lengths]), strict=False)):
            key = (name, i, *(0 for _ in rest))
            graph[key] = Task(key, _convert, TaskRef(part), conversion, first, lengths[i])
        chunks = (tuple(lengths), *((extent,) for extent in rest))
        return da.Array(graph, name, chunks, meta=np.empty((0,) * len(chunks), conversion.dtype))

    def batches(self, names: Sequence[str], options: Options) -> Iterator[pa.Table]:  # noqa: ARG002
        graph, keys = self._projected(names)
        for key in keys:
            yield _compute(graph, [key], _to_arrow, tuple(names))[0]


def _graph_of(frame: Any) -> tuple[Graph, list[Any]]:
    frame = frame.optimize()
    return dict(frame.__dask_graph__()), list(frame.__dask_keys__())


def _compute(graph: Graph, keys: list[Any], step: Any, *args: Any) -> list[Any]:
    """`step(partition, *args)` for some partitions."""
    graph, name = culled(graph, keys), unique_name("partition")
    wanted = [(name, i) for i in range(len(keys))]
    for key, part in zip(wanted, keys, strict=True):
        graph[key] = Task(key, step, TaskRef(part), *args)
    return runner_of(futures_among(graph)).run(graph, wanted)[0]


def _convert(frame: pd.DataFrame, conversion: Conversion, first: int, length: int) -> np.ndarray:
    if len(frame) != length:
        raise InputError(
            f"A partition of the Dask dataframe had {length:,} rows and now has {len(frame):,}. "
            "Persist the dataframe, or write it to Parquet first."
        )
    return conversion(_to_arrow(frame, conversion.names), first)


def _is_named(frame: Any) -> bool:
    return not all(isinstance(name, int | np.integer) for name in frame.columns)


def _with_text_names(frame: Any) -> Any:
    names = distinct(
        "_".join(map(str, n)) if isinstance(n, tuple) else str(n) for n in frame.columns
    )
    if names != list(frame.columns):
        frame = frame.copy(deep=False)
        frame.columns = names
    return frame


def _describe(frame: pd.DataFrame) -> dict[str, Column]:
    check_shape((1, len(frame.columns)), "the dataframe")
    columns = {name: _describe_series(name, series) for name, series in frame.items()}
    for level in frame.index.names:
        if isinstance(level, str) and level not in columns:
            columns[level] = Column(level, left_out="the index")
    return columns


def _describe_series(name: str, series: pd.Series) -> Column:
    if series.dtype.kind == "c":
        raise InputError(
            f"Complex data not supported: split column {quoted(name)} into real and imaginary "
            "features."
        )
    sample = series.iloc[:SAMPLE_ROWS]
    column = describe_typed(name, _array(sample))
    if series.dtype != object or column.form == "list":
        return column
    if (
        column.left_out in ("text", "numbers as text")
        and sample.dropna().map(pd.api.types.is_number).mean() >= 0.5
    ):
        return Column(name)  # numbers and a stray word
    return replace(column, single=False)  # objects further down may be of other types


def _to_arrow(frame: pd.DataFrame, names: Sequence[str]) -> pa.Table:
    def values(name: str) -> pd.Series | pd.Index:
        return frame[name] if name in frame.columns else frame.index.get_level_values(name)

    return pa.table({name: _array(values(name)) for name in names})


def _array(values: pd.Series | pd.Index) -> pa.Array:
    if isinstance(values.dtype, pd.SparseDtype):
        values = pd.Series(np.asarray(values))
    if isinstance(kind := values.dtype, np.dtype) and kind.kind in "iuf":  # as Arrow knows them
        values = values.astype(np.float64 if kind.itemsize > 8 else kind.newbyteorder("="))
    if (
        kind.kind == "O" and getattr(next(iter(values.dropna()), 0), "ndim", 0) > 1
    ):  # Arrow takes flat ones
        values = pd.Series([v.tolist() if isinstance(v, np.ndarray) else v for v in values])
    try:
        return pa.array(values, from_pandas=True)
    except (pa.ArrowException, OverflowError):  # objects of several types
        return pa.array(values.astype("string"), from_pandas=True)
