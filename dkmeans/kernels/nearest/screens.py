"""The inner loops: score a tile of rows against every centre, as |c|^2 - 2 x.c, and rank them."""

from typing import Any

import numpy as np
from numba import types
from numba.extending import overload

from dkmeans.kernels.compiling import INLINE_OPTIONS, inline
from dkmeans.kernels.nearest.codebook import GROUP, INT16_LENGTH, Screen
from dkmeans.kernels.nearest.direct import differences
from dkmeans.kernels.simd.integers import ROUNDER, as_floats, dot_pairs, pair_up
from dkmeans.kernels.simd.tiles import fetch_ahead, gather, lines_of
from dkmeans.kernels.simd.vectors import (
    broadcast,
    greater,
    greatest_lane,
    if_less,
    joined,
    lanes,
    lesser,
    load,
    load_half,
    multiply_add,
    splat,
    store,
)

_PADDING = 2.14e9  # above every real int32 score
_STRETCH = 32  # pairs of features between two requests to memory; many at once would stall


def score(*_: Any) -> Any:
    """Fill `scores[centre, row]` in the screen's precision; `_choose` has the parameters.

    Returns five vectors. The first is huge or NaN for a row that is. The others say what a score
    means: `norm + unit * score` is within `slack + 3 * screen.rounding * D` of some D whose root is
    within `blur` of the distance.
    """
    raise TypeError("only kernels can call this")


@overload(score, jit_options=INLINE_OPTIONS)
def _choose(located, screen, tile, words, scores):  # type: ignore[no-untyped-def]  # noqa: ARG001
    # Numba compares these signatures, annotations and names included.
    if screen[Screen._fields.index("packed")].ndim == 2:
        return lambda located, screen, tile, words, scores: differences(located, screen, scores)  # noqa: ARG005
    if scores.dtype == types.int32:
        return lambda located, screen, tile, words, scores: _integers(
            located, screen, tile, words, scores
        )
    return lambda located, screen, tile, words, scores: _floats(located, screen, tile, scores)  # noqa: ARG005


@inline
def _floats(located: Any, screen: Screen, tile: np.ndarray, scores: np.ndarray) -> Any:
    """Each feature costs 2 loads, 6 broadcasts and 12 FMAs, with all sums in registers."""
    norm = gather(located[0], located[1], screen.origin, screen.scale, tile, True)
    norms, packed, d, width = screen.norms, screen.packed, len(tile), lanes(tile)
    for j in range(0, len(scores), GROUP):
        a0, a1, a2, a3, a4, a5 = _six_of(norms, j)
        for f in range(d):
            x, at = load(tile, f * width), j * d + f * GROUP
            a0 = multiply_add(x, broadcast(packed, at), a0)
            a1 = multiply_add(x, broadcast(packed, at + 1), a1)
            a2 = multiply_add(x, broadcast(packed, at + 2), a2)
            a3 = multiply_add(x, broadcast(packed, at + 3), a3)
            a4 = multiply_add(x, broadcast(packed, at + 4), a4)
            a5 = multiply_add(x, broadcast(packed, at + 5), a5)
        _store_six(scores, j, a0, a1, a2, a3, a4, a5)
    # A score is off by at most rounding * (|x| + |c|)^2, and |c| <= |x| + sqrt(D). So it is off by
    # at most rounding * (6 |x|^2 + 3 D), whatever the centre: a far centre blurs no other.
    underflow = splat(np.finfo(tile.dtype).tiny * 1e6, tile)
    slack = multiply_add(norm, splat(6 * screen.rounding, tile), underflow)
    return norm, norm, splat(1, tile), slack, splat(0, tile)


@inline
def _integers(
    located: Any, screen: Screen, tile: np.ndarray, words: np.ndarray, scores: np.ndarray
) -> Any:
    """The same, exactly, for rows and centres that are rounded to int16: two features at a time."""
    (rows, offsets), packed, d, width = located, screen.packed, len(tile), lanes(tile)
    norm = gather(rows, offsets, screen.origin, screen.scale, tile, False)
    n_pairs, radius = packed.shape[1], np.float32(screen.radius)
    # With |x| <= reach and |c| <= 2 reach, no score passes 2 INT16_LENGTH^2.
    reach = max(np.sqrt(greatest_lane(norm)), radius * np.float32(0.5))
    per_step, rounder = (splat(np.float32(INT16_LENGTH) / reach, tile), splat(ROUNDER, tile))
    squares = splat(0, words)
    for p in range(n_pairs):
        first = multiply_add(load(tile, 2 * p * width), per_step, rounder)
        second = rounder
        if 2 * p + 1 < d:
            second = multiply_add(load(tile, (2 * p + 1) * width), per_step, rounder)
        pair = pair_up(first, second)
        store(words, p * width, pair)
        squares = dot_pairs(pair, pair, squares)
    starts = n_pairs * width
    for j in range(0, len(scores), width):
        store(words, starts + j, lesser(load(screen.norms, j) * per_step, splat(_PADDING, tile)))
    n_stretches = len(packed) * ((n_pairs + _STRETCH - 1) // _STRETCH)
    share, fetched = lines_of(rows) * width // n_stretches + 1, 0
    for j in range(0, len(scores), GROUP):
        a0, a1, a2, a3, a4, a5 = _six_of(words, starts + j)
        for begin in range(0, n_pairs, _STRETCH):
            fetch_ahead(rows, offsets, width, fetched, fetched + share)  # memory works meanwhile
            fetched += share
            for p in range(begin, min(begin + _STRETCH, n_pairs)):
                x, at = load(words, p * width), j * n_pairs + p * GROUP
                a0 = dot_pairs(x, broadcast(packed, at), a0)
                a1 = dot_pairs(x, broadcast(packed, at + 1), a1)
                a2 = dot_pairs(x, broadcast(packed, at + 2), a2)
                a3 = dot_pairs(x, broadcast(packed, at + 3), a3)
                a4 = dot_pairs(x, broadcast(packed, at + 4), a4)
                a5 = dot_pairs(x, broadcast(packed, at + 5), a5)
        _store_six(scores, j, a0, a1, a2, a3, a4, a5)
    step = splat(reach * np.float32(1 / INT16_LENGTH), tile)
    unit = step * splat(radius * np.float32(2 / INT16_LENGTH), tile)
    # Rounding moved a row by at most half a step in each feature. The slack covers float32's part.
    blur = multiply_add(step, splat(0.51 * np.sqrt(d), tile), splat(screen.blur, tile))
    slack = splat(np.float32(2e-6) * (reach + radius) * (reach + radius), tile)
    return norm, as_floats(squares) * step * step, unit, slack, blur


@inline
def rank(scores: np.ndarray, n_centers: int) -> Any:
    """For each row of the tile: the best score, the second best, and whose is best."""
    a, b = _rank_half(scores, n_centers, 0), _rank_half(scores, n_centers, lanes(scores) // 2)
    return (as_floats(joined(a[0], b[0])), as_floats(joined(a[1], b[1])), joined(a[2], b[2]))


@inline
def _rank_half(scores: np.ndarray, n_centers: int, first: int) -> Any:
    """The rows of one register, so that all minima stay in registers.

    Seen as a table of three columns, the best score is the least of its line and of its column, and
    the second lies in another line or another column. That takes ten operations a line, not 18.
    """
    width = lanes(scores)
    c0, c1, c2 = _load_three(scores, first)
    best, second = lesser(lesser(c0, c1), c2), greater(c0, c1)
    line = number = column = splat(0, best)
    # A stride that LLVM cannot know keeps it from unrolling, which would spill the registers.
    at, stride = first + 3 * width, 3 * scores.shape[1]
    while at < n_centers * width:
        v0, v1, v2 = _load_three(scores, at)
        at, number = at + stride, number + splat(3, best)
        best, second, line = _enter(lesser(lesser(v0, v1), v2), number, best, second, line)
        c0, c1, c2 = lesser(c0, v0), lesser(c1, v1), lesser(c2, v2)
    best, second, column = _enter(c1, splat(1, best), c0, second, column)
    best, second, column = _enter(c2, splat(2, best), best, second, column)
    return best, second, line + column


@inline
def _enter(value: Any, name: Any, best: Any, second: Any, which: Any) -> Any:
    which = if_less(value, best, name, which)
    return lesser(best, value), lesser(second, greater(best, value)), which


@inline
def _six_of(values: np.ndarray, j: int) -> Any:
    a0, a1, a2 = (broadcast(values, j), broadcast(values, j + 1), broadcast(values, j + 2))
    return (
        a0,
        a1,
        a2,
        broadcast(values, j + 3),
        broadcast(values, j + 4),
        broadcast(values, j + 5),
    )


@inline
def _load_three(scores: np.ndarray, at: int) -> Any:
    w = lanes(scores)
    return (load_half(scores, at), load_half(scores, at + w), load_half(scores, at + 2 * w))


@inline
def _store_six(
    scores: np.ndarray, j: int, a0: Any, a1: Any, a2: Any, a3: Any, a4: Any, a5: Any
) -> None:
    width = lanes(scores)
    store(scores, j * width, a0)
    store(scores, (j + 1) * width, a1)
    store(scores, (j + 2) * width, a2)
    store(scores, (j + 3) * width, a3)
    store(scores, (j + 4) * width, a4)
    store(scores, (j + 5) * width, a5)
