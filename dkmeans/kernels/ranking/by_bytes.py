"""Rank many long centres through the screen in bytes.

A few rows keep all their lower bounds, and each lane its least upper bound, which takes no branch.
The n-th of those is a limit that the n cheapest centres cannot pass.
"""

from typing import NamedTuple

import numpy as np

from dkmeans.kernels.codes.coding import NORM, Coded, encode_row
from dkmeans.kernels.codes.panels import PANEL, TILE, multiply, scores_of
from dkmeans.kernels.compiling import inline, kernel
from dkmeans.kernels.nearest.byte_screen import UNDECIDED, ByteScreen, blur_of
from dkmeans.kernels.ranking.costs import LIGHTEST, Ranked, Terms, clear, offer, weight_of
from dkmeans.kernels.simd import vectors as simd

MOST_RANKS = PANEL // 2  # beyond, the lanes give a poor limit
_BOUNDS_BYTES = 1 << 19  # so that they stay in the second cache
_TILES = 2, 16  # of a strip, the least and the most


class _Strip(NamedTuple):
    """The scratch memory of the rows in hand."""

    coded: Coded
    words: np.ndarray  # the codes, as int32
    line: np.ndarray
    rows: np.ndarray  # their numbers; the last is repeated to fill a tile
    products: np.ndarray
    blurs: np.ndarray
    weights: np.ndarray
    prices: np.ndarray  # see `Terms.bounds`
    lowers: np.ndarray  # (rows, lanes of all panels and one more, against cache conflicts)
    uppers: np.ndarray  # (rows, PANEL)
    rivals: np.ndarray


def rank_by_bytes(
    rows: np.ndarray, centers: np.ndarray, screen: ByteScreen, terms: Terms, out: Ranked
) -> None:
    """Rank the rows. Those that the screen serves poorly get the first label UNDECIDED."""
    lanes = len(screen.panels.ids)
    m = TILE * int(np.clip(_BOUNDS_BYTES // (4 * lanes * TILE), *_TILES))
    coded = Coded.empty(m, rows.shape[1])
    strip = _Strip(
        coded,
        coded.codes.view(np.int32),
        np.zeros(coded.codes.shape[1], np.float32),
        np.empty(m, np.intp),
        simd.aligned((TILE, PANEL), np.int32),
        np.empty(m, np.float32),
        np.empty(m, np.float32),
        terms.bounds(screen.frame.scale, np.dtype(np.float32), lanes),
        simd.aligned((m, lanes + PANEL), np.float32),
        simd.aligned((m, PANEL), np.float32),
        np.empty(lanes, np.int32),
    )
    out.labels[_rank(rows, centers, screen, strip, terms, out) :, 0] = UNDECIDED


@kernel
def _rank(
    rows: np.ndarray,
    centers: np.ndarray,
    screen: ByteScreen,
    strip: _Strip,
    terms: Terms,
    out: Ranked,
) -> int:
    (m, _), n, d, undecided = strip.uppers.shape, out.labels.shape[1], rows.shape[1], 0
    n_panels, per_line = len(screen.panels.words), 64 // rows.itemsize
    share = TILE * d // (per_line * n_panels) + 1
    for first in range(0, len(rows), m):
        if 2 * undecided > first + 256:
            return first
        count, ahead = min(m, len(rows) - first), (first + m) * d
        for i in range(m):
            strip.rows[i] = min(i, count - 1)
        for i in range(count):
            encode_row(rows, first + i, screen.frame, strip.line, strip.coded, i)
            strip.blurs[i] = blur_of(screen, strip.coded.facts, i)
            strip.weights[i] = weight_of(terms, first + i)
            for lane in range(0, PANEL, simd.lanes(strip.uppers)):
                simd.store(strip.uppers, i * PANEL + lane, simd.splat(np.inf, strip.uppers))
        for panel in range(n_panels):
            for top in range(0, count, TILE):
                for _ in range(share):  # memory delivers the next strip meanwhile
                    simd.prefetch(rows, ahead)
                    ahead += per_line
                multiply(strip.words, strip.rows, top, screen.panels, panel, strip.products)
                _bound(strip, top, screen, panel)
        for i in range(count):
            usable = strip.blurs[i] < np.inf and strip.weights[i] >= LIGHTEST
            n_rivals = _find_rivals(strip, i, n, len(centers)) if usable else 0
            clear(out, first + i)
            # A recheck costs as much as screening some 40 centres, and the next screen is slower.
            if not n <= n_rivals <= 3 * n + 16 + len(centers) // 40:
                out.labels[first + i, 0] = UNDECIDED
                undecided += 1
                continue
            for at in range(n_rivals):
                later = strip.rivals[min(at + 1, n_rivals - 1)]
                for f in range(0, d, 8):
                    simd.prefetch(centers, later * d + f)
                offer(rows, first + i, centers, np.intp(strip.rivals[at]), terms, out)
    return len(rows)


@inline
def _bound(strip: _Strip, top: int, screen: ByteScreen, panel: int) -> None:
    """Turn a tile's products into bounds on the costs, less a constant of each row."""
    panels, facts, stride = screen.panels, strip.coded.facts, strip.lowers.shape[1]
    for lane in range(0, PANEL, simd.lanes(strip.products)):
        at = panel * PANEL + lane
        low, high = simd.load(strip.prices, at), simd.load(strip.prices, len(panels.ids) + at)
        slopes = simd.load(panels.terms, (3 * panel + 2) * PANEL + lane)
        for r in range(TILE):
            i = strip.rows[np.uintp(top + r)]
            blur, weight = strip.blurs[np.uintp(i)], simd.broadcast(strip.weights, i)
            lower = scores_of(strip.products, r, facts, i, blur, panels, panel, lane)
            upper = simd.multiply_add(slopes, simd.splat(np.float32(-2) * blur, lower), lower)
            simd.store(strip.lowers, i * stride + at, simd.multiply_add(lower, weight, low))
            upper, place = simd.multiply_add(upper, weight, high), i * PANEL + lane
            simd.store(strip.uppers, place, simd.lesser(upper, simd.load(strip.uppers, place)))


@inline
def _find_rivals(strip: _Strip, i: int, n: int, k: int) -> int:
    """List the centres that may be among a row's n cheapest. Returns how many."""
    low, high = (
        simd.load_floats(strip.uppers, i * PANEL),
        simd.load_floats(strip.uppers, i * PANEL + 16),
    )
    beyond = least = simd.splat(np.inf, low)
    for _ in range(n):  # lanes that tie leave together, which only loosens the limit
        least = simd.splat(simd.least_lane(simd.lesser(low, high)), low)
        low, high = simd.if_less(least, low, low, beyond), simd.if_less(least, high, high, beyond)
    # Far out, float64 itself rounds different distances to a tie.
    far = np.float32(1e-11) * strip.coded.facts[i, NORM] * strip.weights[i]
    limit, count = simd.splat(simd.lane(least, 0) + far, strip.lowers), 0
    width, stride = simd.lanes(strip.lowers), strip.lowers.shape[1]
    for at in range(0, k, 2 * PANEL):
        bits = 0
        for lane in range(0, 2 * PANEL, width):
            lower = simd.load(strip.lowers, i * stride + at + lane)
            bits |= simd.not_less_bits(limit, lower) << lane
        bits &= (1 << (k - at)) - 1 if k - at < 2 * PANEL else -1
        count = simd.list_bits(bits, at, strip.rivals, count)
    return count
