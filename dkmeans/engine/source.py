"""What the engine reads from: anything that can hand over a range of rows."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import dask.array as da
import numpy as np

from dkmeans.kernels.sparse.rows import SparseRows


class RowReader(Protocol):
    """Reads row ranges inside tasks. It is small, pickles, and is safe on several threads."""

    @property
    def shape(self) -> tuple[int, ...]:
        """(n_rows, n_features), or (n_rows,) for weights and classes."""

    @property
    def dtype(self) -> np.dtype:
        """The type of what `read` returns."""

    @property
    def row_chunks(self) -> tuple[int, ...] | None:
        """Lengths of the ranges that are best read whole, or None if any range is as cheap."""

    def read(self, start: int, stop: int) -> np.ndarray:
        """Rows `start` to `stop`. Any range works; features come in ranges of whole chunks."""


class SparseSource(ABC):
    """Sparse rows in chunks. Unless they are a Dask array's, it has a `RowReader`'s `read`."""

    shape: tuple[int, int]
    dtype: np.dtype
    row_chunks: tuple[int, ...]
    array: da.Array | None = None
    finish: Callable[[SparseRows], SparseRows] | None = None  # what is left to do to its chunks

    @property
    @abstractmethod
    def stored(self) -> tuple[int, ...]:
        """How many values each chunk stores."""

    @property
    def is_counted(self) -> bool:
        """Whether `stored` takes no read."""
        return True


# A NumPy array here is held in memory (never a memmap), and a Dask array has known chunk sizes.
Source = np.ndarray | da.Array | RowReader
AnySource = Source | SparseRows | SparseSource
IN_MEMORY = np.ndarray, SparseRows


@dataclass(frozen=True)
class Extent:
    """How much data there is."""

    n_rows: int
    n_features: int
    stored: int | None = None  # values in the average sparse row, rounded up; None if dense

    @classmethod
    def of(cls, source: AnySource) -> "Extent":
        n_rows, d = map(int, source.shape)
        if not isinstance(source, SparseRows | SparseSource):
            return cls(n_rows, d)
        total = len(source.values) if isinstance(source, SparseRows) else sum(source.stored)
        return cls(n_rows, d, max(1, -(-total // max(1, n_rows))))

    @property
    def sparse(self) -> bool:
        return self.stored is not None

    @property
    def length(self) -> int:
        """How many float64 take as much memory as a row in float64."""
        return self.n_features if self.stored is None else 2 + 3 * self.stored // 2
