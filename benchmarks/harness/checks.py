"""Measurements that do not take a library's word: SSE, labels, and reads of the source."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from typing import Any
from unittest.mock import patch

import dask.array as da
import numpy as np
from dask.system import CPU_COUNT
from threadpoolctl import threadpool_limits

from dkmeans.engine.budget import Budget

_TILE_VALUES = 1 << 18


def nearest(rows: np.ndarray, centers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's nearest centre and squared distance to it, by NumPy in float64."""
    origin = np.mean(centers, axis=0, dtype=np.float64)  # keeps the expanded square accurate
    shifted = centers - origin
    half_norms = (shifted**2).sum(axis=1) / 2
    labels, errors = np.empty(len(rows), np.int32), np.empty(len(rows))
    step = max(256, _TILE_VALUES // max(shifted.shape))

    def assign(start: int) -> None:
        part = slice(start, start + step)
        tile = rows[part] - origin
        scores = tile @ shifted.T
        scores -= half_norms
        labels[part] = scores.argmax(axis=1)
        tile -= shifted[labels[part]]
        errors[part] = np.einsum("ij,ij->i", tile, tile)

    with threadpool_limits(1, "blas"), ThreadPoolExecutor(CPU_COUNT) as pool:
        list(pool.map(assign, range(0, len(rows), step)))
    return labels, errors


def sse(rows: np.ndarray, centers: np.ndarray) -> float:
    """The sum of squared distances from each row to its nearest centre."""
    return float(nearest(rows, centers)[1].sum())


class CountingSource:
    """Rows behind a Dask array, `array`, that counts what it hands out. For threads only."""

    def __init__(self, rows: np.ndarray, chunk_bytes: int = 8 << 20) -> None:
        self._rows, self._served = rows, list[int]()  # appending is safe on threads
        self.shape, self.dtype, self.ndim = rows.shape, rows.dtype, rows.ndim
        chunks = (max(1, chunk_bytes // rows[0].nbytes), -1)
        self.array = da.from_array(self, chunks, name=False, meta=rows[:0])

    def __getitem__(self, index: Any) -> np.ndarray:
        part = self._rows[index]
        self._served.append(part.size)
        return part

    @property
    def reads(self) -> float:
        """How many times over the rows have been read."""
        return sum(self._served) / self._rows.size


@contextmanager
def nothing_cached() -> Iterator[None]:
    """Make dkmeans read the source on every pass, as it does with data far larger than memory."""
    plan = Budget.plan
    with patch.object(Budget, "plan", lambda *a, **kw: replace(plan(*a, **kw), n_cached=0)):
        yield
