"""What the engine reads from: anything that can hand over a range of rows."""

from typing import Protocol

import dask.array as da
import numpy as np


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


# A NumPy array here is held in memory (never a memmap), and a Dask array has known chunk sizes.
Source = np.ndarray | da.Array | RowReader
