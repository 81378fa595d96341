"""A sparse matrix that has not been read yet, and those that are made of others."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import accumulate
from typing import Any

import dask.array as da
import numpy as np

from dkmeans.engine.preparation import working_dtype
from dkmeans.engine.runner import of_each_chunk
from dkmeans.engine.source import SparseSource
from dkmeans.errors import InputError
from dkmeans.kernels.sparse.rows import Rows, SparseRows
from dkmeans.kernels.sparse.tidying import is_sparse_matrix, rows_of
from dkmeans.readers.arrays.grids import overlaps
from dkmeans.readers.options import Options

Opened = SparseRows | SparseSource


@dataclass(frozen=True, eq=False)
class SparseMatrix:
    """Its shape and type, and the way to its rows."""

    shape: tuple[int, ...]
    dtype: np.dtype
    open: Callable[[Options], Opened]

    def rows(self, options: Options, picks: np.ndarray | None, nodata: tuple[float, ...]) -> Opened:
        """With these columns only, and NaN for those values."""
        if 0 in nodata:
            raise InputError("nodata cannot be 0 for sparse data, where that is most values.")
        found, change = self.open(options), partial(_chosen, picks, nodata)
        if picks is None and not nodata:
            return found
        if isinstance(found, SparseRows):
            return change(found)
        return _Changed(found, change, self.shape[1] if picks is None else len(picks))


def has_sparse_chunks(values: Any) -> bool:
    return isinstance(values, da.Array) and is_sparse_matrix(da.utils.meta_from_array(values))


def matrix_of(values: Any, description: str) -> SparseMatrix:
    """Of SciPy's or PyData's matrix, or of a Dask array of those whose sizes are known."""

    def opened(_: Options) -> Opened:
        return _Chunks(values) if isinstance(values, da.Array) else rows_of(values, description)

    return SparseMatrix(tuple(map(int, values.shape)), values.dtype, opened)


def stacked(matrices: Sequence[SparseMatrix]) -> SparseMatrix:
    """Of equal width, one after another."""

    def opened(options: Options) -> Opened:
        parts: list[Any] = [matrix.open(options) for matrix in matrices]
        if all(isinstance(part, SparseRows) for part in parts):
            return np.concatenate(parts)  # type: ignore[return-value]
        if any(isinstance(part, SparseRows) or part.array is not None for part in parts):
            raise InputError(
                "These sparse matrices cannot follow one another as they are. Join them first, "
                "with scipy.sparse.vstack or dask.array.concatenate."
            )
        return Stacked(parts)

    shape = sum(matrix.shape[0] for matrix in matrices), *matrices[0].shape[1:]
    whole = SparseMatrix(shape, np.result_type(*(matrix.dtype for matrix in matrices)), opened)
    return whole if matrices[1:] else matrices[0]


class Stacked(SparseSource):
    """Stored rows of equal width, one after another."""

    def __init__(self, parts: Sequence[Any]) -> None:
        self._parts, self._edges = parts, [0, *accumulate(part.shape[0] for part in parts)]
        self.shape = self._edges[-1], parts[0].shape[1]
        self.dtype = np.result_type(*{part.dtype for part in parts})
        self.row_chunks = tuple(length for part in parts for length in part.row_chunks)

    @property
    def stored(self) -> tuple[int, ...]:
        return tuple(count for part in self._parts for count in part.stored)

    def read(self, start: int, stop: int) -> SparseRows:
        edges = self._edges
        some = overlaps(edges, start, stop)
        rows: Rows = np.concatenate(
            [self._parts[i].read(a - edges[i], b - edges[i]) for i, a, b in some]
        )
        return rows.astype(self.dtype)


class _Chunks(SparseSource):
    def __init__(self, array: Any) -> None:
        self.array, self.shape, self.row_chunks = array, array.shape, array.chunks[0]
        self.dtype = working_dtype(array.dtype)

    @cached_property
    def stored(self) -> tuple[int, ...]:
        assert self.array is not None
        counts = [0] * len(self.row_chunks)
        for (i, _), count in of_each_chunk(self.array, _count).items():
            counts[i] += count
        return tuple(counts)

    @property
    def is_counted(self) -> bool:
        return "stored" in vars(self)


def _count(chunk: Any) -> int:
    """Without zeros and repeats, as in any other form."""
    if not is_sparse_matrix(chunk):
        return int(np.count_nonzero(chunk))
    return len(rows_of(chunk, "A chunk of a Dask array").values)


class _Changed(SparseSource):
    def __init__(self, source: Any, change: Callable[[SparseRows], SparseRows], width: int) -> None:
        self._source, self.finish, self.array = source, change, source.array
        self.shape, self.dtype = (source.shape[0], width), source.dtype
        self.row_chunks = source.row_chunks

    @property
    def stored(self) -> tuple[int, ...]:
        return self._source.stored  # as many are read

    @property
    def is_counted(self) -> bool:
        return self._source.is_counted

    def read(self, start: int, stop: int) -> SparseRows:
        assert self.finish
        return self.finish(self._source.read(start, stop))


def _chosen(picks: np.ndarray | None, nodata: tuple[float, ...], rows: SparseRows) -> SparseRows:
    if picks is not None:
        matrix = rows.matrix[:, picks]
        matrix.sort_indices()
        rows = SparseRows.of_tidy(matrix)
    for mark in nodata:
        with np.errstate(over="ignore"):  # float32 holds the mark rounded
            rows = rows.holding(np.where(rows.values == mark, np.nan, rows.values))
    return rows
