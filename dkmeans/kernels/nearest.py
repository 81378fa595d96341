"""The nearest centre of each row, exactly as float64 subtraction would choose it.

A tile of rows is screened against all centres in float32, as |c|^2 - 2 x.c. The rounding of that
score has a known bound. Where the bound leaves a choice, the few centres in question are compared
by direct float64 subtraction, and the lowest index wins a tie. Data on which float32 leaves too
many choices is screened in float64 by the same code.
"""

from typing import Any, NamedTuple

import numpy as np

from dkmeans.kernels.codebook import GROUP, Codebook, Screen
from dkmeans.kernels.compiling import inline, kernel
from dkmeans.kernels.distance import frozen, squared_distance
from dkmeans.kernels.tiles import gather
from dkmeans.kernels.vectors import (
    VECTOR_BYTES,
    aligned,
    broadcast,
    if_less,
    lane,
    lanes,
    load,
    lowest_bit,
    multiply_add,
    not_less_bits,
    splat,
    sqrt,
    store,
)


class Nearest(NamedTuple):
    """For each row searched: its label, and two bounds on distances (not squared)."""

    labels: np.ndarray  # int32
    near: np.ndarray  # at least the distance to its own centre
    far: np.ndarray  # at most the distance to any other


def nearest(rows: np.ndarray, book: Codebook, index: np.ndarray | None = None) -> Nearest:
    """Search the finite float32 or float64 `rows`, or only those that int32 `index` lists."""
    if index is None:
        index = np.arange(len(rows), dtype=np.int32)
    rows, index, count = frozen(rows), frozen(index), len(index)
    room = count + VECTOR_BYTES  # whole vectors are stored
    found = Nearest(np.empty(room, np.int32), np.empty(room), np.empty(room))
    done = 0
    for precision, patience in (np.float32, 1 + len(book) / 8), (np.float64, np.inf):
        screen = book.screen(rows.dtype, precision) if done < count else None
        if screen is not None:
            d, width = rows.shape[1], VECTOR_BYTES // screen.norms.itemsize
            scratch = aligned((d + len(screen.norms), width), precision)
            space = np.empty(width, np.intp), scratch[:d], scratch[d:]
            done = _search(rows, index, done, book.centers, screen, patience, *space, found)
    return Nearest(found.labels[:count], found.near[:count], found.far[:count])


@kernel
def _search(
    rows: np.ndarray,
    index: np.ndarray,
    begin: int,
    centers: np.ndarray,
    screen: Screen,
    patience: float,
    starts: np.ndarray,
    tile: np.ndarray,
    scores: np.ndarray,
    found: Nearest,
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
        best, second, which = _score(tile, screen.norms, screen.packed, scores)
        slack = multiply_add(norm, splat(6 * rounding, tile), underflow)
        upper = (best + norm + slack) * grow
        lower = (second + norm - slack) * shrink
        store(found.labels, first, which)
        store(found.near, first, sqrt(upper) * unscale)
        store(found.far, first, sqrt(if_less(zero, lower, lower, zero)) * unscale)
        unsure = not_less_bits(upper, lower) & ((1 << min(width, count - first)) - 1)
        while unsure:
            r = lowest_bit(unsure)
            unsure &= unsure - 1
            # No centre that scores above this can be the nearest.
            cutoff = lane(upper, r) * (1 + 4 * rounding) - lane(norm, r) + lane(slack, r)
            row = np.intp(index[first + r])
            rechecks += _recheck(rows, row, centers, scores, r, cutoff, found, first + r)
    return count


@inline
def _score(tile: np.ndarray, norms: np.ndarray, packed: np.ndarray, scores: np.ndarray) -> Any:
    """Score the tile against every centre. Returns the best and second score, and whose is best."""
    d, width = len(tile), lanes(tile)
    for j in range(0, len(norms), GROUP):
        a0, a1, a2 = broadcast(norms, j), broadcast(norms, j + 1), broadcast(norms, j + 2)
        a3, a4, a5 = broadcast(norms, j + 3), broadcast(norms, j + 4), broadcast(norms, j + 5)
        for f in range(d):
            x, at = load(tile, f * width), j * d + f * GROUP
            a0 = multiply_add(x, broadcast(packed, at), a0)
            a1 = multiply_add(x, broadcast(packed, at + 1), a1)
            a2 = multiply_add(x, broadcast(packed, at + 2), a2)
            a3 = multiply_add(x, broadcast(packed, at + 3), a3)
            a4 = multiply_add(x, broadcast(packed, at + 4), a4)
            a5 = multiply_add(x, broadcast(packed, at + 5), a5)
        store(scores, j * width, a0)
        store(scores, (j + 1) * width, a1)
        store(scores, (j + 2) * width, a2)
        store(scores, (j + 3) * width, a3)
        store(scores, (j + 4) * width, a4)
        store(scores, (j + 5) * width, a5)
    best, second, which = splat(np.inf, tile), splat(np.inf, tile), splat(0, tile)
    label, one = splat(0, tile), splat(1, tile)
    for j in range(len(norms)):
        score = load(scores, j * width)
        loser = if_less(best, score, score, best)
        second = if_less(loser, second, loser, second)
        which = if_less(score, best, label, which)
        best = if_less(best, score, best, score)
        label = label + one
    return best, second, which


@inline
def _recheck(
    rows: np.ndarray,
    row: int,
    centers: np.ndarray,
    scores: np.ndarray,
    r: int,
    cutoff: float,
    found: Nearest,
    at: int,
) -> int:
    """Settle one row in float64 among the centres not above `cutoff`. Returns their number."""
    best, label, tried = np.inf, 0, 0
    for j in range(len(centers)):
        if not scores[j, r] > cutoff:  # NaN after an overflow rules nothing out
            distance = squared_distance(rows, row, centers, j)
            tried += 1
            if distance < best:
                best, label = distance, j
    found.labels[at] = label
    found.near[at] = np.sqrt(best) * (1 + 1e-10)
    found.far[at] = np.sqrt(best) * (1 - 1e-10)
    return tried
