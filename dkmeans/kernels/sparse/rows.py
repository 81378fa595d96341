"""Compressed sparse rows, with those manners of an array that keep them sparse."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from dkmeans.kernels.shared.distance import frozen


class Csr(NamedTuple):
    """The same as kernels take them."""

    starts: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    width: int


@dataclass(frozen=True, eq=False)
class SparseRows:
    """A row's columns rise, and no zero is stored. Kernels trust that. Never modify the arrays."""

    starts: np.ndarray  # (m + 1,) int64, from 0
    columns: np.ndarray  # int32
    values: np.ndarray  # float32 or float64
    width: int

    __array_ufunc__ = None  # so that an array on the left of an operator leaves the work to us

    @classmethod
    def of(cls, points: "Rows") -> "SparseRows":
        """From a float array, unless they are sparse already."""
        if isinstance(points, SparseRows):
            return points
        (m, d), cells = points.shape, np.flatnonzero(points != 0)
        starts = np.searchsorted(cells, np.arange(m + 1) * d)
        return cls(starts, (cells % d).astype(np.int32), points.take(cells), d)

    @classmethod
    def of_tidy(cls, matrix: Any) -> "SparseRows":
        """From SciPy's CSR of floats, in its canonical format."""
        starts, columns = matrix.indptr.astype(np.int64), np.asarray(matrix.indices, np.int32)
        return cls(starts, columns, matrix.data, matrix.shape[1]).without_zeros()

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), self.width

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    @property
    def nbytes(self) -> int:
        return self.starts.nbytes + self.columns.nbytes + self.values.nbytes

    @property
    def counts(self) -> np.ndarray:
        """How many values each row stores."""
        return np.diff(self.starts)

    @property
    def largest(self) -> float:
        """The size of the largest value."""
        return float(max(self.values.max(initial=0), -self.values.min(initial=0)))

    @property
    def csr(self) -> Csr:
        return Csr(frozen(self.starts), frozen(self.columns), frozen(self.values), int(self.width))

    @property
    def matrix(self) -> csr_array:
        """SciPy's view of them."""
        starts = self.starts.astype(np.int32) if len(self.values) < 1 << 31 else self.starts
        return csr_array((self.values, self.columns, starts), self.shape)

    def __len__(self) -> int:
        return len(self.starts) - 1

    def __getitem__(self, which: Any) -> "SparseRows":
        """The rows of a slice without a step, of a mask, or at some positions."""
        if not isinstance(which, slice):
            which = np.asarray(which)
            return self.take(np.flatnonzero(which) if which.dtype == bool else which)
        first, last, _ = which.indices(len(self))
        starts = self.starts[first : max(first, last) + 1]
        part = slice(starts[0], starts[-1])
        return SparseRows(starts - starts[0], self.columns[part], self.values[part], self.width)

    def take(self, positions: np.ndarray, axis: int = 0) -> "SparseRows":
        """A copy of the rows at these positions, none negative."""
        assert axis == 0
        firsts = self.starts[positions]
        counts = self.starts[positions + 1] - firsts
        starts = starts_of(counts)
        cells = np.repeat(firsts - starts[:-1], counts)
        cells += np.arange(len(cells))
        return SparseRows(starts, self.columns[cells], self.values[cells], self.width)

    def astype(self, dtype: Any) -> "SparseRows":
        return self.holding(self.values.astype(dtype, copy=False))

    def holding(self, values: np.ndarray) -> "SparseRows":
        """Other values in the same places."""
        return replace(self, values=values)

    def keeping(self, kept: np.ndarray) -> "SparseRows":
        """With only those values that a mask marks."""
        starts = self.starts - np.searchsorted(np.flatnonzero(~kept), self.starts)
        return SparseRows(starts, self.columns[kept], self.values[kept], self.width)

    def without_zeros(self) -> "SparseRows":
        return self if self.values.all() else self.keeping(self.values != 0)

    def row_of(self, places: Any) -> Any:
        """The rows that hold the values at these places."""
        return np.searchsorted(self.starts, places, side="right") - 1

    def __add__(self, other: "SparseRows") -> "SparseRows":
        return SparseRows.of_tidy(self.matrix + other.matrix)

    def __sub__(self, other: "SparseRows") -> "SparseRows":
        return SparseRows.of_tidy(self.matrix - other.matrix)

    def __rmul__(self, factors: np.ndarray) -> "SparseRows":
        """By an (m, 1) array."""
        return self.holding(np.repeat(factors[:, 0], self.counts) * self.values).without_zeros()

    def __array__(self, *_: Any, **__: Any) -> np.ndarray:
        raise TypeError("Sparse rows are never made dense unasked.")

    def __array_function__(self, function: Any, _: Any, args: Any, options: Any) -> Any:
        if function in (np.concatenate, np.vstack) and not options:
            return _stacked(*args)
        return _are_equal(*args) if function is np.array_equal else NotImplemented


# Rows or centres. Methods for dense rows alone refuse sparse ones before they see a block, which a
# type checker cannot know. Records need the true type, to be loaded.
if TYPE_CHECKING:
    Rows = Any
else:
    Rows = np.ndarray | SparseRows


def dense(points: Rows) -> np.ndarray:
    """For centres, never for the rows of the data."""
    return points.matrix.toarray() if isinstance(points, SparseRows) else points


def starts_of(counts: np.ndarray) -> np.ndarray:
    """Where runs of these lengths begin, and where the last ends."""
    starts = np.zeros(len(counts) + 1, np.int64)
    np.cumsum(counts, out=starts[1:])
    return starts


def _stacked(parts: Sequence[SparseRows]) -> SparseRows:
    if len(parts) == 1:
        return parts[0]
    counts, columns, values = (
        np.concatenate([getattr(part, name) for part in parts])
        for name in ("counts", "columns", "values")
    )
    return SparseRows(starts_of(counts), columns, values, parts[0].width)


def _are_equal(first: Rows, second: Rows) -> bool:
    both = isinstance(first, SparseRows) and isinstance(second, SparseRows)
    return both and all(map(np.array_equal, first.csr, second.csr))
