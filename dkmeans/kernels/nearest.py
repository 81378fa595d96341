"""The nearest centre of each row, exactly as float64 subtraction would choose it.

A tile of rows is screened against all centres in int16 or float32. The rounding of those scores
has a known bound. Where the bound leaves a choice, the few centres in question are compared by
direct float64 subtraction, and the lowest index wins a tie. Data on which a screen leaves too
many choices goes on to the next finer one, and at last to float64.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from dkmeans.kernels.codebook import Codebook, Screen
from dkmeans.kernels.compiling import inline, kernel
from dkmeans.kernels.distance import frozen, squared_distance
from dkmeans.kernels.scoring import rank, score
from dkmeans.kernels.tiles import gather
from dkmeans.kernels.vectors import (
    VECTOR_BYTES,
    aligned,
    if_less,
    lanes,
    load,
    lowest_bit,
    multiply_add,
    not_less_bits,
    splat,
    sqrt,
    store,
)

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


_NO_TABLE = Table(np.empty((0, 0), np.float32), 1.0)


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
    if index is None:
        index = np.arange(len(rows), dtype=np.int32)
    rows, index, count, d = frozen(rows), frozen(index), len(index), rows.shape[1]
    room = count + VECTOR_BYTES  # whole vectors are stored
    labels, near, far = np.empty(room, np.int32), np.empty(room), np.empty(room)
    done = 0
    for screen in book.screens(rows.dtype):
        real = screen.norms.dtype
        # About as many rechecks a row as the next screen would cost more.
        patience = np.inf if real.itemsize == 8 else 0.5 + 2 * exact + len(book) / 32
        width, k = VECTOR_BYTES // real.itemsize, len(screen.norms)
        scratch = aligned((d + k + (d + 1) // 2, width), real)
        space = (
            np.empty(width, np.intp),
            scratch[:d],
            scratch[d + k :].view(np.int32),
            scratch[d : d + k],
        )
        outputs = labels, near, far, *table
        done = _search(rows, index, done, book.centers, screen, exact, patience, *space, *outputs)
        if done == count:
            break
    return Nearest(labels[:count], near[:count], far[:count])


def batches(rows: np.ndarray, index: np.ndarray) -> Iterator[np.ndarray]:
    """Parts of `index` whose rows are still in the processor's cache after their search."""
    length = max(1024, _BATCH_BYTES // (rows.shape[1] * rows.itemsize + 32))
    return (index[start : start + length] for start in range(0, len(index), length))


@kernel
def _search(
    rows: np.ndarray,
    index: np.ndarray,
    begin: int,
    centers: np.ndarray,
    screen: Screen,
    exact: bool,
    patience: float,
    starts: np.ndarray,
    tile: np.ndarray,
    pairs: np.ndarray,
    scores: np.ndarray,
    labels: np.ndarray,
    near: np.ndarray,
    far: np.ndarray,
    table: np.ndarray,
    unit: float,
) -> int:
    """Search tile after tile, giving up at `patience` rechecks a row. Returns the rows done."""
    width, count, rounding = lanes(tile), len(index), screen.rounding
    zero, unscale = splat(0, tile), splat(1 / screen.scale, tile)
    underflow = splat(np.finfo(tile.dtype).tiny * 1e6, tile)
    # With D the true squared distance, |c| <= |x| + sqrt(D). So a score is off by at most
    # rounding * (6 |x|^2 + 3 D), whatever the centre: a far centre blurs no other.
    grow, shrink = splat(1 / (1 - 3 * rounding), tile), splat(1 / (1 + 3 * rounding), tile)
    rechecks = 0
    for first in range(begin, count, width):
        if rechecks > patience * (first - begin + 256):
            return first
        norm = gather(rows, index, first, screen.origin, screen.scale, starts, tile)
        score(tile, norm, screen, pairs, scores)
        best, second, which = rank(scores, len(centers))
        slack = multiply_add(norm, splat(6 * rounding, tile), underflow)
        upper = ((second if exact else best) + norm + slack) * grow
        lower = (second + norm - slack) * shrink
        store(labels, first, which)
        store(near, first, sqrt(upper) * unscale)
        store(far, first, sqrt(if_less(zero, lower, lower, zero)) * unscale)
        unsure = not_less_bits(upper, lower) & ((1 << min(width, count - first)) - 1)
        if unsure:
            # No centre that scores above this can be as near as `upper`.
            cutoff = upper * splat(1 + 4 * rounding, tile) - norm + slack
            found = labels[first:], near[first:], far[first:]
            rechecks += _recheck(
                rows, index[first:], unsure, centers, scores, cutoff, exact, *found
            )
        if len(table):
            per_unit = (1 - 1e-6) / (screen.scale * unit)
            _tabulate(scores, len(centers), norm - slack, shrink, per_unit, index[first:], table)
    return count


@inline
def _tabulate(
    scores: np.ndarray,
    n_centers: int,
    offset: Any,
    shrink: Any,
    per_unit: float,
    index: np.ndarray,
    table: np.ndarray,
) -> None:
    """Turn the tile's scores into lower bounds on distances, and file them under their rows."""
    width, zero = lanes(scores), splat(0, scores)
    for j in range(n_centers):
        lower = (load(scores, j * width) + offset) * shrink
        store(scores, j * width, sqrt(if_less(zero, lower, lower, zero)))
    for r in range(min(width, len(index))):
        row = np.uintp(index[r])
        for j in range(n_centers):
            table[row, j] = min(scores[j, r] * per_unit, 1e30)


@inline
def _recheck(
    rows: np.ndarray,
    index: np.ndarray,
    unsure: int,
    centers: np.ndarray,
    scores: np.ndarray,
    cutoff: Any,
    exact: bool,
    labels: np.ndarray,
    near: np.ndarray,
    far: np.ndarray,
) -> int:
    """Settle the tile's rows whose bit is set in `unsure`. Returns the distances that it took."""
    width, tried = lanes(scores), 0
    for r in range(width):
        if unsure >> r & 1:
            near[r] = far[r] = np.inf
    for j in range(len(centers)):
        bits = not_less_bits(cutoff, load(scores, j * width)) & unsure  # NaN rules nothing out
        while bits:
            at = np.uintp(lowest_bit(bits))
            bits &= bits - 1
            tried += 1
            distance = squared_distance(rows, np.intp(index[at]), centers, j)
            far[at] = min(far[at], max(near[at], distance))
            if distance < near[at]:
                labels[at], near[at] = j, distance
    for r in range(width):
        if unsure >> r & 1:
            if exact:
                near[r], far[r] = np.sqrt(near[r]), np.sqrt(far[r])
            else:  # a centre that was not tried may be the second nearest
                near[r], far[r] = np.sqrt(near[r]) * (1 + 1e-10), np.sqrt(near[r]) * (1 - 1e-10)
    return tried
