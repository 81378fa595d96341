"""Sparse matrices in storage, read by row range. Those not stored by row are staged first."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array

from dkmeans.engine.preparation import working_dtype
from dkmeans.engine.source import SparseSource
from dkmeans.events import StageStarted, emit
from dkmeans.kernels.sparse.rows import SparseRows
from dkmeans.kernels.sparse.tidying import invalid, rows_of, tidied
from dkmeans.readers.arrays.binary import RawGrid
from dkmeans.readers.arrays.grids import Grid
from dkmeans.readers.options import Options
from dkmeans.storage.failures import retrying
from dkmeans.storage.scratch import Scratch

_log = logging.getLogger("dkmeans")
_CHUNK_VALUES = 1 << 16
_SLAB_VALUES = 1 << 21  # put in order at a time
_POINTERS = 1 << 20  # read at a time


class Compressed(NamedTuple):
    """The three vectors of CSR or CSC."""

    pointers: Grid
    indices: Grid
    values: Grid


class StoredRows(SparseSource):
    """The sum of some matrices in CSR. Mostly there is one."""

    def __init__(
        self,
        layers: Sequence[Compressed],
        shape: tuple[int, ...],
        description: str,
        scratch: Scratch | None = None,  # that they lie in, and that lasts as long as this
    ) -> None:
        self._layers, self._description, self._scratch = layers, description, scratch
        self.shape = shape[0], shape[1]
        self.dtype = working_dtype(np.result_type(*{layer.values.dtype for layer in layers}))
        for layer in layers:
            _check(layer, shape[0], description)
        edges, before = self._chunks()
        self.row_chunks, self._stored = (tuple(np.diff(part).tolist()) for part in (edges, before))

    @property
    def stored(self) -> tuple[int, ...]:
        return self._stored

    def _chunks(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows that bound them, and the values before each."""
        edges, before = [np.zeros(1, np.int64)], [np.zeros(1, np.int64)]
        for first in range(0, self.shape[0], _POINTERS):
            rows = np.arange(first, min(first + _POINTERS, self.shape[0]) + 1)
            parts = (_read(layer.pointers, first, rows[-1] + 1) for layer in self._layers)
            starts = sum((part.astype(np.int64) for part in parts), np.zeros_like(rows))
            if (starts[1:] < starts[:-1]).any():
                raise invalid(self._description, "its index pointers fall")
            cuts = np.flatnonzero(np.diff((starts + rows) // _CHUNK_VALUES)[:-1]) + 1
            edges.append(rows[[*cuts, -1]])
            before.append(starts[[*cuts, -1]])
        return np.concatenate(edges), np.concatenate(before)

    def read(self, start: int, stop: int) -> SparseRows:
        parts = [self._read(layer, start, stop) for layer in self._layers]
        while parts[1:]:  # in pairs, so that no value is copied often
            sums = [a + b for a, b in zip(parts[::2], parts[1::2], strict=False)]
            parts = sums + parts[2 * len(sums) :]
        return parts[0]

    def _read(self, layer: Compressed, start: int, stop: int) -> SparseRows:
        starts = _read(layer.pointers, start, stop + 1).astype(np.int64)
        columns, values = (_read(grid, starts[0], starts[-1]) for grid in layer[1:])
        return tidied(starts - starts[0], columns, values, self.shape[1], self._description)


def _check(parts: Compressed, length: int, description: str) -> None:
    if parts.pointers.shape != (length + 1,) or any(len(part.shape) != 1 for part in parts):
        raise invalid(description, "its index pointers do not suit its shape")
    if parts.pointers.dtype.kind not in "iu" or parts.indices.dtype.kind not in "iu":
        raise invalid(description, "its indices are not whole numbers")
    first, last = (int(_read(parts.pointers, at, at + 1)[0]) for at in (0, length))
    if first or not last == parts.indices.shape[0] == parts.values.shape[0]:
        raise invalid(description, "its index pointers do not span its values")


def _read(grid: Grid, start: int, stop: int) -> np.ndarray:
    return grid[(slice(int(start), int(stop)),)] if stop > start else np.empty(0, grid.dtype)


class Stager:
    """Writes vectors to scratch files."""

    def __init__(self, options: Options, description: str) -> None:
        self.scratch, self._count = Scratch(options.scratch, options.storage_options), 0
        self.scratch.check_shared()
        self._description = description
        _log.info("Copying the rows of %s to %s.", description, self.scratch.location)
        emit(StageStarted("staging"))

    def vector(self, pieces: Iterable[np.ndarray], dtype: np.dtype) -> Grid:
        """Of pieces that follow one another."""
        location, length = self.scratch.location / f"vector.{self._count}", 0
        self._count += 1
        with location.fs.open(location.path, "wb") as file:
            for piece in pieces:
                file.write(np.ascontiguousarray(piece, dtype).view(np.uint8).data)
                length += len(piece)
        return RawGrid(location, (length,), dtype, 0, (dtype.itemsize,))

    def layer(self, rows: SparseRows) -> Compressed:
        starts = rows.starts.astype(np.min_scalar_type(rows.starts[-1]))
        parts = starts, rows.columns, rows.values
        return Compressed(*(retrying(self.vector, [part], part.dtype) for part in parts))

    def rows(self, layers: Sequence[Compressed], shape: tuple[int, ...]) -> StoredRows:
        """Of layers that it has written."""
        return StoredRows(layers, shape, self._description, self.scratch)


@dataclass(frozen=True)
class Entries:
    """Some values, with their places."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray


def by_column(parts: Compressed, n_features: int, description: str) -> Iterator[Entries]:
    """Those of a matrix in CSC."""
    _check(parts, n_features, description)
    starts = _read(parts.pointers, 0, n_features + 1).astype(np.int64)
    if (starts[1:] < starts[:-1]).any():
        raise invalid(description, "its index pointers fall")
    for first, last in _slabs(int(starts[-1])):
        counts = np.diff(starts.clip(first, last))
        columns = np.repeat(np.arange(n_features, dtype=np.int32), counts)
        yield Entries(_read(parts.indices, first, last), columns, _read(parts.values, first, last))


def by_entry(rows: Grid, columns: Grid, values: Grid) -> Iterator[Entries]:
    """Those of a matrix in COO."""
    for first, last in _slabs(values.shape[0]):
        yield Entries(*(_read(grid, first, last) for grid in (rows, columns, values)))


def _slabs(n_values: int) -> Iterator[tuple[int, int]]:
    return pairwise([*range(0, max(1, n_values), _SLAB_VALUES), n_values])


def by_row(
    slabs: Iterable[Entries], shape: tuple[int, ...], stager: Stager, description: str
) -> StoredRows:
    """Each slab is put in order by itself, and becomes a layer."""
    layers = []
    for slab in slabs:
        values = slab.values.astype(working_dtype(slab.values.dtype), copy=False)
        try:
            matrix = coo_array((values, (slab.rows, slab.columns)), shape)
        except ValueError as error:
            raise invalid(description, str(error)) from None
        layers.append(stager.layer(rows_of(matrix, description)))
    return stager.rows(layers, shape)
