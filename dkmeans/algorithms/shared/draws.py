"""Pick a few distinct rows from all blocks: the first by some key, or at random."""

from dataclasses import dataclass
from itertools import takewhile

import numpy as np

from dkmeans.engine.block import Block
from dkmeans.kernels.shared.hashing import uniform
from dkmeans.kernels.sparse.rows import Rows, SparseRows


@dataclass(frozen=True)
class Draw:
    """The `count` distinct rows of lowest key, in that order; the earlier row wins a tie."""

    count: int
    rows: Rows  # (at most count, d) float64
    keys: np.ndarray
    ids: np.ndarray  # global row numbers

    def __add__(self, other: "Draw") -> "Draw":
        rows, keys, ids = (
            np.concatenate(pair)
            for pair in ((self.rows, other.rows), (self.keys, other.keys), (self.ids, other.ids))
        )
        best = _first_distinct(rows, np.lexsort((ids, keys)), self.count)
        return Draw(self.count, rows[best], keys[best], ids[best])


def lowest(block: Block, keys: np.ndarray, count: int) -> Draw:
    """A block's rows of lowest key. An infinite key rules a row out."""
    looked_at = count + 8
    while True:  # look further only where duplicates crowd the front
        # Among every 16th key, the one of this rank is no lower than among all.
        some = keys[::16] if len(keys) > 256 * looked_at else keys
        limit = np.partition(some, looked_at)[looked_at] if looked_at < len(some) else np.inf
        front = np.flatnonzero(keys <= limit if limit < np.inf else keys < np.inf)
        best = _first_distinct(block.rows, front[np.argsort(keys[front], kind="stable")], count)
        if len(best) == count or limit == np.inf:
            few = block.take(best)
            return Draw(count, few.rows.astype(np.float64), keys[best], few.ids)
        looked_at *= 8


def at_random(block: Block, odds: np.ndarray, count: int, seed: int) -> Draw:
    """Rows drawn without replacement, in proportion to `odds` times their weight.

    Each row waits an exponential time of that rate, and the first to arrive are taken.
    """
    with np.errstate(divide="ignore", over="ignore"):
        return lowest(block, np.log(uniform(seed, block.ids)) / -np.abs(block.weigh(odds)), count)


def _first_distinct(rows: Rows, order: np.ndarray, count: int) -> np.ndarray:
    seen: dict[bytes, int] = {}
    if isinstance(rows, SparseRows):
        for i in takewhile(lambda _: len(seen) < count, order):
            own = slice(rows.starts[i], rows.starts[i + 1])
            seen.setdefault(rows.columns[own].tobytes() + rows.values[own].tobytes(), i)
        return np.array(list(seen.values()), np.intp)
    start, step = 0, count
    while start < len(order) and len(seen) < count:
        part = order[start : start + step]
        values = rows[part] + 0.0  # -0.0 becomes 0.0
        cells = values.view(f"V{values.shape[1] * values.itemsize}").ravel()
        for at in np.sort(np.unique(cells, return_index=True)[1]):
            seen.setdefault(cells[at].tobytes(), part[at])
        start, step = start + step, min(2 * step, max(count, (1 << 19) // rows.shape[1]))
    return np.array(list(seen.values())[:count], np.intp)
