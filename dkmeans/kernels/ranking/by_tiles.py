"""Rank through the screens whose lanes are rows: int16, float32 and float64."""

from typing import Any, NamedTuple

import numpy as np

from dkmeans.kernels.compiling import inline, kernel
from dkmeans.kernels.nearest.codebook import Screen
from dkmeans.kernels.nearest.recheck import Scratch
from dkmeans.kernels.nearest.screens import score
from dkmeans.kernels.ranking.costs import LIGHTEST, Ranked, Terms, clear, offer, weight_of
from dkmeans.kernels.simd import vectors as simd
from dkmeans.kernels.simd.integers import as_floats
from dkmeans.kernels.simd.tiles import locate


class _Bounds(NamedTuple):
    prices: np.ndarray  # see `Terms.bounds`
    weights: np.ndarray  # (2, width): those of the tile's rows, rounded down and up
    least: np.ndarray  # (n, width): each row's lowest upper bounds, in rising order


def rank_by_tiles(
    rows: np.ndarray,
    index: np.ndarray,
    centers: np.ndarray,
    screen: Screen,
    terms: Terms,
    out: Ranked,
) -> int:
    """Rank the rows that `index` lists. Returns how many are done: fewer if the screen is poor."""
    scratch, real, n = Scratch.of(screen), screen.norms.dtype, out.labels.shape[1]
    width = scratch.tile.shape[1]
    prices = terms.bounds(screen.scale, real, len(centers))
    bounds = _Bounds(prices, np.empty((2, width), real), simd.aligned((n, width), real))
    patience = np.inf if real.itemsize == 8 else 1.5 * n + 1 + len(centers) / 32
    return _rank(rows, index, centers, screen, patience, scratch, bounds, terms, out)


@kernel
def _rank(
    rows: np.ndarray,
    index: np.ndarray,
    centers: np.ndarray,
    screen: Screen,
    patience: float,
    scratch: Scratch,
    bounds: _Bounds,
    terms: Terms,
    out: Ranked,
) -> int:
    starts, tile, words, scores, _ = scratch
    (prices, weights, least), k, width, rechecks = bounds, len(centers), simd.lanes(tile), 0
    for first in range(0, len(index), width):
        if rechecks > patience * (first + 256):
            return first
        locate(rows, index, first, len(index), width, starts)
        present = min(width, len(index) - first)
        for r in range(width):
            weight = weight_of(terms, index[first + min(r, present - 1)])
            weights[0, r], weights[1, r] = weight * (weight >= LIGHTEST), max(weight, LIGHTEST)
        meaning = score((rows, starts), screen, tile, words, scores)
        slope, base = _line(meaning, screen.rounding, tile, simd.load(weights, width), 1)
        for at in range(len(least)):
            simd.store(least, at * width, simd.splat(np.inf, tile))
        for j in range(k):
            upper = simd.multiply_add(as_floats(simd.load(scores, j * width)), slope, base)
            upper = upper + simd.broadcast(prices, k + j)
            for at in range(0, len(least) * width, width):  # NaN falls through
                kept = simd.load(least, at)
                simd.store(least, at, simd.lesser(upper, kept))
                upper = simd.greater(kept, upper)
        limit = simd.load(least, (len(least) - 1) * width)
        slope, base = _line(meaning, screen.rounding, tile, simd.load(weights, 0), -1)
        for r in range(present):
            clear(out, index[first + r])
        for j in range(k):
            lower = simd.multiply_add(as_floats(simd.load(scores, j * width)), slope, base)
            bits = simd.not_less_bits(limit, lower + simd.broadcast(prices, j)) & (
                (1 << present) - 1
            )
            while bits:
                offer(rows, np.intp(index[first + simd.lowest_bit(bits)]), centers, j, terms, out)
                bits &= bits - 1
                rechecks += 1
    return len(index)


@inline
def _line(meaning: Any, rounding: float, tile: np.ndarray, weights: Any, side: int) -> Any:
    """Slope and base that turn scores into upper (side 1) or lower (-1) bounds on the costs.

    See `screens.score`. The root of D is at most (D / reach + reach) / 2, for any reach.
    """
    _, norm, unit, slack, blur = meaning
    kind, sign = np.finfo(tile.dtype), simd.splat(side, tile)
    reach = simd.sqrt(norm) + blur + blur + simd.splat(1e-15, tile)
    own = 16 * kind.eps  # the rounding of these very figures
    factor = simd.multiply_add(blur / reach, sign, simd.splat(1 + side * own, tile))
    factor = factor * simd.splat(1 / (1 - side * 3 * rounding), tile)
    slack = simd.multiply_add(norm, simd.splat(own, tile), slack)
    base = simd.multiply_add(slack, sign, norm) * factor + sign * blur * (reach + blur)
    return unit * factor * weights, base * weights
