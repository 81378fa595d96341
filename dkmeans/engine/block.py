"""What a block function receives."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from dask.sizeof import sizeof

from dkmeans.kernels.shared.hashing import chosen, uniform
from dkmeans.kernels.sparse.rows import Rows


@dataclass(eq=False)
class Block:
    """Rows in global order, with their weights and global row numbers. Never modify the arrays."""

    rows: Rows  # (m, d), finite float32 or float64, C-ordered or sparse; m may be 0
    weights: np.ndarray | None  # (m,) float64; None stands for all ones
    span: range  # the global rows it was cut from
    picks: np.ndarray | None = None  # (m,) int64 global row numbers, if not all of `span`
    tags: np.ndarray | None = None  # (m,) a caller's value for each row, such as a label
    # What block functions would like to find again on the next pass. It may be empty at any time,
    # so results never depend on it. Pop an entry while changing it, and put it back when whole.
    memo: dict[Any, Any] = field(default_factory=dict)
    memo_bytes: int = 0  # set aside for the memo, and reported to Dask
    out: np.ndarray | None = None  # per-row output may be written here and returned, sparing a copy
    borrowed: bool = False  # whether `rows` is the memory of another of Dask's results

    def __len__(self) -> int:
        return len(self.rows)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "memo": {}, "borrowed": False}

    @property
    def ids(self) -> np.ndarray:
        """Global row numbers, int64."""
        if self.picks is not None:
            return self.picks
        return np.arange(self.span.start, self.span.stop, dtype=np.int64)

    def weigh(self, values: np.ndarray) -> np.ndarray:
        """Per-row values times the rows' weights."""
        return values if self.weights is None else values * self.weights

    def take(self, positions: np.ndarray) -> "Block":
        """A copy of the rows at these integer positions."""
        picks = self.picks
        return Block(
            self.rows.take(positions, axis=0),
            None if self.weights is None else self.weights[positions],
            self.span,
            positions.astype(np.int64) + self.span.start if picks is None else picks[positions],
            None if self.tags is None else self.tags[positions],
        )

    def random_share(self, seed: int, share: float) -> "Block":
        """Each row with probability `share`, decided by its global number alone."""
        if self.picks is None:
            return self.take(chosen(seed, self.span, share) - self.span.start)
        return self.take(np.flatnonzero(uniform(seed, self.picks) < share))

    def with_rows(self, rows: Rows) -> "Block":
        """The same rows in other coordinates."""
        return replace(self, rows=rows, memo={}, borrowed=False)


def join(*blocks: Block) -> Block:
    """Blocks that follow one another, as one."""
    if len(blocks) == 1:
        return blocks[0]

    def column(name: str) -> Any:
        parts = [getattr(block, name) for block in blocks]
        return None if parts[0] is None else np.concatenate(parts)

    span = range(blocks[0].span.start, blocks[-1].span.stop)
    return Block(column("rows"), column("weights"), span, column("ids"), column("tags"))


@sizeof.register(Block)
def _sizeof(block: Block) -> int:
    arrays = None if block.borrowed else block.rows, block.weights, block.picks, block.tags
    return block.memo_bytes + sum(array.nbytes for array in arrays if array is not None)
