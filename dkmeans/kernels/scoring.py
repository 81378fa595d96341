"""The inner loops: score a tile of rows against every centre, as |c|^2 - 2 x.c."""

from typing import Any

import numpy as np
from numba import types
from numba.extending import overload

from dkmeans.kernels.codebook import GROUP, INT16_LENGTH, Screen
from dkmeans.kernels.compiling import INLINE_OPTIONS, inline
from dkmeans.kernels.integers import ROUNDER, as_floats, dot_pairs, pair_up
from dkmeans.kernels.vectors import (
    broadcast,
    if_less,
    lanes,
    load,
    multiply_add,
    splat,
    sqrt,
    store,
)


def score(*_: Any) -> None:
    """Fill `scores[centre, row]` in the screen's precision; `_choose` has the parameters."""
    raise TypeError("only kernels can call this")


@overload(score, jit_options=INLINE_OPTIONS)
def _choose(tile, norm, screen, pairs, scores):  # type: ignore[no-untyped-def]  # noqa: ARG001
    # Numba compares these signatures, annotations included.
    if screen[Screen._fields.index("packed")].dtype == types.int32:
        return lambda tile, norm, screen, pairs, scores: _integers(
            tile, norm, screen, pairs, scores
        )
    return lambda tile, norm, screen, pairs, scores: _floats(tile, screen, scores)  # noqa: ARG005


@inline
def _floats(tile: np.ndarray, screen: Screen, scores: np.ndarray) -> None:
    """Each feature costs 2 loads, 6 broadcasts and 12 FMAs, with all sums in registers."""
    norms, packed, d, width = screen.norms, screen.packed, len(tile), lanes(tile)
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


@inline
def _integers(
    tile: np.ndarray, norm: Any, screen: Screen, pairs: np.ndarray, scores: np.ndarray
) -> None:
    """The same with each row scaled to one length and rounded to int16, two features at a time."""
    packed, d, width = screen.packed, len(tile), lanes(tile)
    n_pairs = packed.shape[1]
    step = sqrt(norm + splat(1e-34, tile)) * splat(1 / INT16_LENGTH, tile)
    per_step, rounder = splat(1, tile) / step, splat(ROUNDER, tile)
    for p in range(n_pairs):  # an odd last feature meets a zero in the centres
        first = multiply_add(load(tile, 2 * p * width), per_step, rounder)
        second = multiply_add(load(tile, min(2 * p + 1, d - 1) * width), per_step, rounder)
        store(pairs, p * width, pair_up(first, second))
    for j in range(0, len(screen.norms), GROUP):
        a0 = a1 = a2 = a3 = a4 = a5 = splat(0, pairs)
        for p in range(n_pairs):
            x, at = load(pairs, p * width), j * n_pairs + p * GROUP
            a0 = dot_pairs(x, broadcast(packed, at), a0)
            a1 = dot_pairs(x, broadcast(packed, at + 1), a1)
            a2 = dot_pairs(x, broadcast(packed, at + 2), a2)
            a3 = dot_pairs(x, broadcast(packed, at + 3), a3)
            a4 = dot_pairs(x, broadcast(packed, at + 4), a4)
            a5 = dot_pairs(x, broadcast(packed, at + 5), a5)
        _put(scores, j, a0, step, screen)
        _put(scores, j + 1, a1, step, screen)
        _put(scores, j + 2, a2, step, screen)
        _put(scores, j + 3, a3, step, screen)
        _put(scores, j + 4, a4, step, screen)
        _put(scores, j + 5, a5, step, screen)


@inline
def _put(scores: np.ndarray, j: int, dots: Any, step: Any, screen: Screen) -> None:
    value = multiply_add(
        as_floats(dots) * step, broadcast(screen.steps, j), broadcast(screen.norms, j)
    )
    store(scores, j * lanes(scores), value)


@inline
def rank(scores: np.ndarray, n_centers: int) -> Any:
    """For each row of the tile: the best score, the second best, and whose is best."""
    best = second = splat(np.inf, scores)
    which = label = splat(0, scores)
    for j in range(n_centers):
        value = load(scores, j * lanes(scores))
        loser = if_less(best, value, value, best)
        second = if_less(loser, second, loser, second)
        which = if_less(value, best, label, which)
        best = if_less(best, value, best, value)
        label = label + splat(1, scores)
    return best, second, which
