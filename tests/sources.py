"""Ways to make small data travel as large data does."""

from contextlib import contextmanager
from unittest import mock

import dask.array as da
import numpy as np

from dkmeans.engine import budget


@contextmanager
def block_per_chunk():
    """Keep tiny chunks apart. Left alone, the engine joins them all into one block."""
    with mock.patch.object(budget.Budget, "_spans", _chunk_spans):
        yield


def _chunk_spans(self, *_):
    source = self._source
    return budget.cut(source, 1 if isinstance(source, da.Array) else source.shape[0])


class Counted:
    """Rows as a lazy array that counts how often they are read. For threads only."""

    def __init__(self, rows, chunk_rows):
        self._rows, self._lengths = rows, []
        template = da.empty(rows.shape, chunks=(chunk_rows, -1), dtype=rows.dtype)
        self.array = da.map_blocks(
            self._read, chunks=template.chunks, meta=rows[:0], name=f"counted-{id(self)}"
        )

    def _read(self, block_info=None):
        chunk = np.array(self._rows[slice(*block_info[None]["array-location"][0])])
        self._lengths.append(len(chunk))
        return chunk

    @property
    def reads(self):
        return sum(self._lengths) / len(self._rows)
