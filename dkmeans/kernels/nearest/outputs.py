"""What a search can leave behind for each row, and how a tile's part is written."""

from typing import NamedTuple

import numpy as np

from dkmeans.kernels.compiling import inline
from dkmeans.kernels.simd.vectors import list_bits, lowest_bit

ROUND_DOWN = 1 - 3e-7  # covers a few float32 roundings, its own among them


class Nearest(NamedTuple):
    """For each row searched: its label, and two bounds on distances (not squared)."""

    labels: np.ndarray  # int32
    near: np.ndarray  # at least the distance to its own centre
    far: np.ndarray  # at most the distance to any other


class Table(NamedTuple):
    """A lower bound on the distance from every row to every centre."""

    values: np.ndarray  # (n, at least k) float32
    unit: float


class Ledger(NamedTuple):
    """Each row's label and gap so far, and which of the searched rows are mislabelled."""

    labels: np.ndarray  # (n,) int32
    gaps: np.ndarray  # (n,) float32: at most the second-nearest distance less the nearest
    unit: float
    changed: np.ndarray  # int32 positions in the index; the last entry counts them


NO_TABLE = Table(np.empty((0, 0), np.float32), 1.0)
_NO_LEDGER = Ledger(np.empty(0, np.int32), np.empty(0, np.float32), 1.0, np.empty(0, np.int32))


class Outputs(NamedTuple):
    """All but the labels may be empty, so that one compiled search serves every caller."""

    found: Nearest
    table: Table = NO_TABLE
    ledger: Ledger = _NO_LEDGER


@inline
def enter(
    ledger: Ledger, index: np.ndarray, found: np.ndarray, tile: np.ndarray, first: int, present: int
) -> None:
    """Enter a tile in the ledger. Its gaps are in the tile's first line."""
    bits, changed = 0, ledger.changed
    for r in range(present):
        i = np.uint32(index[r])
        ledger.gaps[i] = tile[0, r]
        bits |= (ledger.labels[i] != found[r]) << r
    changed[-1] = list_bits(bits, first, changed, changed[-1])


@inline
def bound_rechecked(
    two_best: np.ndarray, unsure: int, exact: bool, near: np.ndarray, far: np.ndarray
) -> None:
    """The bounds of the rows that were rechecked."""
    while unsure:
        r = np.uintp(lowest_bit(unsure))
        unsure &= unsure - 1
        distance = np.sqrt(two_best[0, r])
        if exact:
            near[r], far[r] = distance, np.sqrt(two_best[1, r])
        else:  # a centre that was not tried may be the second nearest
            near[r], far[r] = distance * (1 + 1e-10), distance * (1 - 1e-10)
