"""The nearest centre of each row, exactly as float64 subtraction would choose it.

A tile of rows is screened against all centres in int16 or float32. The rounding of those scores
has a known bound. Where the bound leaves a choice, the few centres in question are compared by
direct float64 subtraction, and the lowest index wins a tie. Data on which a screen leaves too
many choices goes on to the next finer one, and at last to float64.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from dkmeans.kernels.codebook import GROUP, Codebook, Screen
from dkmeans.kernels.compiling import inline, kernel
from dkmeans.kernels.distance import frozen, squared_distance
from dkmeans.kernels.integers import as_floats
from dkmeans.kernels.lists import list_bits
from dkmeans.kernels.scoring import rank, score
from dkmeans.kernels.tiles import gather
from dkmeans.kernels.vectors import (
    VECTOR_BYTES,
    aligned,
    greater,
    lanes,
    lesser,
    load,
    lowest_bit,
    multiply_add,
    not_less_bits,
    splat,
    sqrt,
    store,
)

ROUND_DOWN = 1 - 3e-7  # covers a few float32 roundings, its own among them
_BATCH_BYTES = 1 << 22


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


_NO_TABLE = Table(np.empty((0, 0), np.float32), 1.0)
_NO_LEDGER = Ledger(np.empty(0, np.int32), np.empty(0, np.float32), 1.0, np.empty(0, np.int32))
_NO_BOUNDS = np.empty(0), np.empty(0)
_ALL_ROWS = frozen(np.empty(0, np.int32))
_NOT_FINITE = -1


def nearest(
    rows: np.ndarray,
    book: Codebook,
    index: np.ndarray | None = None,
    *,
    exact: bool = False,
    table: Table = _NO_TABLE,
) -> Nearest:
    """Search the finite float32 or float64 `rows`, or only those that int32 `index` lists.

    With `exact`, the bounds are the two smallest distances themselves, whatever the processor.
    The searched rows of a `table` are filled in as well.
    """
    count = len(rows if index is None else index)
    room = count + VECTOR_BYTES  # whole vectors are stored
    labels, near, far = np.empty(room, np.int32), np.empty(room), np.empty(room)
    _screen(rows, book, index, Nearest(labels, near, far), exact=exact, table=table)
    return Nearest(labels[:count], near[:count], far[:count])


def labels_of(rows: np.ndarray, book: Codebook) -> np.ndarray:
    """The labels of `nearest` alone."""
    labels = np.empty(len(rows) + VECTOR_BYTES, np.int32)
    _screen(rows, book, None, Nearest(labels, *_NO_BOUNDS))
    return labels[: len(rows)]


def label_if_ordinary(rows: np.ndarray, book: Codebook, out: np.ndarray) -> bool:
    """Write the labels of unchecked rows, unless one is not finite or lies extremely far out."""
    whole = len(rows) - len(rows) % VECTOR_BYTES  # whole vectors are stored, and `out` has no room
    rest = np.empty(VECTOR_BYTES, np.int32)
    for part, labels in (rows[:whole], out), (rows[whole:], rest):
        if not _screen(part, book, None, Nearest(labels, *_NO_BOUNDS), wary=True):
            return False
    out[whole:] = rest[: len(rows) - whole]
    return True


def renew_gaps(
    rows: np.ndarray,
    book: Codebook,
    index: np.ndarray,
    labels: np.ndarray,
    gaps: np.ndarray,
    unit: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Search the listed rows, and store their gaps. Returns those to relabel, and their labels."""
    found, changed = (np.empty(len(index) + VECTOR_BYTES, np.int32) for _ in range(2))
    changed[-1] = 0
    ledger = Ledger(labels, gaps, unit, changed)
    _screen(rows, book, index, Nearest(found, *_NO_BOUNDS), ledger=ledger)
    if changed[-1] == len(index):
        return index, found[: len(index)]
    positions = changed[: changed[-1]]
    return index.take(positions), found.take(positions)


def _screen(
    rows: np.ndarray,
    book: Codebook,
    index: np.ndarray | None,
    out: Nearest,
    *,
    exact: bool = False,
    wary: bool = False,
    table: Table = _NO_TABLE,
    ledger: Ledger = _NO_LEDGER,
) -> bool:
    """Fill `out` through ever finer screens. Returns whether it got through all rows."""
    done, count, d = 0, len(rows if index is None else index), rows.shape[1]
    subject = frozen(rows), _ALL_ROWS if index is None else frozen(index), count, book.centers
    for screen in book.screens(rows.dtype):
        real, k = screen.norms.dtype, len(screen.packed) * GROUP
        # About as many rechecks a row as the next screen would cost more.
        patience = np.inf if real.itemsize == 8 else 0.5 + 2 * exact + len(book) / 32
        width = VECTOR_BYTES // real.itemsize
        scratch = aligned((d + k + d // 2 + k // width + 2, width), real)
        space = (
            np.empty(2 * width, np.intp),
            scratch[:d],
            scratch[d + k :].view(np.int32),
            scratch[d : d + k].view(screen.packed.dtype),
            np.empty((2, width)),
        )
        done = _search(*subject, done, screen, exact, wary, patience, *space, *out, *table, *ledger)
        if done in (count, _NOT_FINITE):
            break
    return done == count


def batches(rows: np.ndarray, index: np.ndarray) -> Iterator[np.ndarray]:
    """Parts of `index` whose rows are still in the processor's cache after their search."""
    length = max(1024, _BATCH_BYTES // (rows.shape[1] * rows.itemsize + 32))
    return (index[start : start + length] for start in range(0, len(index), length))


@kernel
def _search(
    rows: np.ndarray,
    index: np.ndarray,
    count: int,
    centers: np.ndarray,
    begin: int,
    screen: Screen,
    exact: bool,
    wary: bool,
    patience: float,
    starts: np.ndarray,
    tile: np.ndarray,
    words: np.ndarray,
    scores: np.ndarray,
    two_best: np.ndarray,
    labels: np.ndarray,
    near: np.ndarray,
    far: np.ndarray,
    table: np.ndarray,
    table_unit: float,
    known: np.ndarray,
    gaps: np.ndarray,
    gap_unit: float,
    changed: np.ndarray,
) -> int:
    """Search tile after tile, giving up at `patience` rechecks a row. Returns the rows done."""
    width, rounding = lanes(tile), screen.rounding
    zero, unscale = splat(0, tile), splat(1 / screen.scale, tile)
    grow, shrink = splat(1 / (1 - 3 * rounding), tile), splat(1 / (1 + 3 * rounding), tile)
    per_gap = splat(min(ROUND_DOWN / (screen.scale * gap_unit), 1e30), tile)
    rechecks, eager = 0, not screen.radius
    for first in range(begin, count, width):
        if rechecks > patience * (first - begin + 256):
            return first
        norm = gather(rows, index, first, count, screen.origin, screen.scale, starts, tile, eager)
        if wary and not_less_bits(norm, splat(1e30, tile)):
            return _NOT_FINITE
        norm, unit, slack, blur = score(tile, norm, screen, (rows, starts), words, scores)
        best, second, which = rank(scores, len(centers))
        upper = sqrt(multiply_add(second if exact else best, unit, norm + slack) * grow) + blur
        lower = _at_least(second, unit, norm - slack, shrink, blur)
        store(labels, first, which)
        if len(near):
            store(near, first, upper * unscale)
            store(far, first, greater(lower, zero) * unscale)
        present = min(width, count - first)
        unsure = not_less_bits(upper, lower) & ((1 << present) - 1)
        if unsure:
            # No centre that scores above this can be as near as `upper`.
            most = (upper + blur) * (upper + blur) * splat(1 + 4 * rounding, tile)
            cutoff, out = (most - norm + slack) / unit, labels[first:]
            rechecks += _recheck(rows, starts, unsure, centers, scores, cutoff, out, two_best)
            if len(near):
                _bound(two_best, unsure, exact, near[first:], far[first:])
        if len(gaps):
            store(tile, 0, lesser(splat(1e30, tile), (lower - upper) * per_gap))
            _enter(index[first:], labels[first:], tile, first, present, known, gaps, changed)
        if len(table):
            per_unit = (1 - 1e-6) / (screen.scale * table_unit)
            bounds = scores.view(tile.dtype)
            for at in range(0, len(centers) * width, width):
                value = as_floats(load(scores, at))
                store(bounds, at, greater(_at_least(value, unit, norm - slack, shrink, blur), zero))
            for r in range(present):
                row = np.uintp(starts[r] // rows.shape[1])
                for j in range(len(centers)):
                    table[row, j] = min(bounds[j, r] * per_unit, 1e30)
    return count


@inline
def _enter(
    index: np.ndarray,
    found: np.ndarray,
    tile: np.ndarray,
    first: int,
    present: int,
    known: np.ndarray,
    gaps: np.ndarray,
    changed: np.ndarray,
) -> None:
    """Enter a tile in the ledger. Its gaps are in the tile's first line."""
    bits = 0
    for r in range(present):
        i = np.uint32(index[r])
        gaps[i] = tile[0, r]
        bits |= (known[i] != found[r]) << r
    changed[-1] = list_bits(bits, first, changed, changed[-1])


@inline
def _at_least(value: Any, unit: Any, offset: Any, shrink: Any, blur: Any) -> Any:
    """A lower bound on the distances that have these scores. It may be negative."""
    return sqrt(greater(multiply_add(value, unit, offset) * shrink, splat(0, value))) - blur


@inline
def _recheck(
    rows: np.ndarray,
    starts: np.ndarray,
    unsure: int,
    centers: np.ndarray,
    scores: np.ndarray,
    cutoff: Any,
    labels: np.ndarray,
    two_best: np.ndarray,
) -> int:
    """Settle the tile's rows whose bit is set in `unsure`. Returns the distances that it took."""
    width, tried = lanes(scores), 0
    for r in range(width):
        two_best[0, r] = two_best[1, r] = np.inf
    for j in range(len(centers)):
        # NaN rules nothing out.
        bits = not_less_bits(cutoff, as_floats(load(scores, j * width))) & unsure
        while bits:
            at = np.uintp(lowest_bit(bits))
            bits &= bits - 1
            tried += 1
            distance = squared_distance(rows, starts[at] // rows.shape[1], centers, j)
            two_best[1, at] = min(two_best[1, at], max(two_best[0, at], distance))
            if distance < two_best[0, at]:
                labels[at], two_best[0, at] = j, distance
    return tried


@inline
def _bound(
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
