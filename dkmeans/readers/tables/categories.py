"""Columns of categories: which there are, and one feature for each."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import dask.array as da
import numpy as np
import pyarrow.compute as pc

from dkmeans.engine.source import RowReader, Source
from dkmeans.errors import InputError
from dkmeans.readers.options import Options
from dkmeans.readers.schema import MOST_FEATURES
from dkmeans.readers.tables.category_names import are_missing, category_text, respelt
from dkmeans.readers.tables.columns import Column, quoted
from dkmeans.readers.tables.table import Table, nodata_of

_IDENTIFIER = 0.9, 10  # with more categories than this share of the rows, and than this count


def find_categories(table: Table, names: Sequence[str], options: Options) -> dict[str, Column]:
    """One read of these columns, unless they have been read so before."""
    marks = numbers, words = nodata_of(options)
    found = {name: set[str | None]() for name in names if (name, marks) not in table.categories}
    n_rows, spelling = 0, replace(table.spelling, nodata=words)
    for batch in table.batches(list(found), options) if found else ():
        n_rows += len(batch)
        for name, values in found.items():
            cells = respelt(pc.unique(category_text(batch[name], name)))
            missing = are_missing(cells, spelling, numbers, usual=table.is_text)
            values.update(cells.filter(~missing).to_pylist(), [None] * bool(missing.any()))
            if len(values) > MOST_FEATURES:
                raise _identifier(table, name, len(values), n_rows)
    for name, values in found.items():
        if len(values) > max(_IDENTIFIER[0] * n_rows, _IDENTIFIER[1]):
            raise _identifier(table, name, len(values), n_rows)
        table.categories[name, marks] = (*sorted(filter(None, values)), *values & {None})
    return {name: of_categories(name, table.categories[name, marks]) for name in names}


def of_categories(name: str, categories: Sequence[str | None]) -> Column:
    return Column(name, "category", len(categories), True, categories=tuple(categories), stored=1)


def _identifier(table: Table, name: str, count: int, n_rows: int) -> InputError:
    return InputError(
        f"Column {quoted(name)} of {table.description} has {count:,} different values in "
        f"{n_rows:,} rows, so it is an identifier rather than categories. Leave it out of "
        "categorical (--categorical); --keep carries it along."
    )


def one_hot(codes: Source, columns: Sequence[Column]) -> Source:
    """From rows that hold each category's position, to rows with a feature for each."""
    if isinstance(codes, np.ndarray):
        return _spread(columns, codes)
    width = sum(column.width for column in columns)
    if isinstance(codes, da.Array):
        chunks = codes.chunks[0], (width,)
        meta = np.empty((0, 0), codes.dtype)
        return codes.map_blocks(partial(_spread, columns), chunks=chunks, meta=meta)
    return _OneHot(codes, columns, (codes.shape[0], width))


@dataclass(frozen=True, eq=False)
class _OneHot:
    codes: RowReader
    columns: Sequence[Column]
    shape: tuple[int, ...]

    @property
    def dtype(self) -> np.dtype:
        return self.codes.dtype

    @property
    def row_chunks(self) -> tuple[int, ...] | None:
        return self.codes.row_chunks

    def read(self, start: int, stop: int) -> np.ndarray:
        return _spread(self.columns, self.codes.read(start, stop))


def _spread(columns: Sequence[Column], codes: np.ndarray) -> np.ndarray:
    rows, at, to = np.zeros((len(codes), sum(c.width for c in columns)), codes.dtype), 0, 0
    for column in columns:
        if column.form == "category":
            known = np.flatnonzero(codes[:, at] >= 0)
            rows[known, to + codes[known, at].astype(np.intp)] = 1
        else:
            rows[:, to : to + column.width] = codes[:, at : at + column.width]
        at, to = at + column.coded_width, to + column.width
    return rows
