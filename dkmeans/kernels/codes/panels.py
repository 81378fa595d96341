"""Coded centres in panels of 32, and the loop that multiplies a panel with six rows.

A panel's lanes are centres, so rows are read as they lie, in any order. The products are exact
integers, and so the same whether the processor multiplies bytes or has to widen them to int16.
"""

from typing import Any, NamedTuple

import numpy as np

from dkmeans.kernels.codes.coding import STEP, TOTAL, Coded
from dkmeans.kernels.compiling import inline, kernel
from dkmeans.kernels.simd import vectors as simd
from dkmeans.kernels.simd.integers import as_floats, dot_pairs, dot_quads

PANEL = 32
TILE = 6  # rows; with two registers each they take 12 of 16
_PER_WORD = 4 if simd.HAS_BYTE_MULTIPLY else 2
_OFFSET = 128 if simd.HAS_BYTE_MULTIPLY else 0  # one factor of a product of bytes is unsigned
_FLIP = -0x7F7F7F80 if simd.HAS_BYTE_MULTIPLY else 0  # adds that to each byte of a word
_dot = dot_quads if simd.HAS_BYTE_MULTIPLY else dot_pairs


class Panels(NamedTuple):
    """The score of a row x and a centre c is `base + factor * x.c + slope * t`, for the row's t."""

    words: np.ndarray  # (panels, words of a row, PANEL) int32
    terms: np.ndarray  # (panels, 3, PANEL) float32: base, factor times the centre's step, slope
    ids: np.ndarray  # (panels * PANEL,) int32: the centre in each lane, or -1


def in_order(n_centers: int) -> np.ndarray:
    """The lanes of centres that follow one another."""
    ids = np.arange(n_centers + -n_centers % PANEL, dtype=np.int32)
    ids[n_centers:] = -1
    return ids


def pack(centers: Coded, n_features: int, ids: np.ndarray, *terms: Any) -> Panels:
    """Panels with these lanes. `terms` are each centre's base, factor and slope."""
    table = np.empty((3, len(centers.codes)), np.float32)
    table[0], table[1], table[2] = terms[0], terms[1] * centers.facts[:, STEP], terms[2]
    count, length = len(ids) // PANEL, -(-n_features // _PER_WORD)
    words = simd.aligned((count, length, PANEL), np.int32)
    panels = Panels(words, simd.aligned((count, 3, PANEL), np.float32), ids)
    _pack(words_of(centers), table, panels)
    return panels


def words_of(coded: Coded) -> np.ndarray:
    """The codes as the processor multiplies them, four or two to an int32."""
    return (coded.codes if _PER_WORD == 4 else coded.codes.astype(np.int16)).view(np.int32)


@kernel
def _pack(words: np.ndarray, terms: np.ndarray, out: Panels) -> None:
    for at in range(len(out.ids)):
        j, panel, lane = out.ids[at], np.uintp(at // PANEL), np.uintp(at % PANEL)
        source, target = words[max(j, 0)], out.words[panel]
        for w in range(len(target)):
            target[w, lane] = source[w] ^ _FLIP
        for term in range(3):
            out.terms[panel, term, lane] = terms[term, j] if j >= 0 else 0 if term else np.inf


@inline
def multiply(
    words: np.ndarray, rows: np.ndarray, first: int, panels: Panels, panel: int, out: np.ndarray
) -> None:
    """Fill the (TILE, PANEL) int32 `out` for the rows that `rows[first:]` lists."""
    packed, length, stride = panels.words, panels.words.shape[1], words.shape[1]
    at = np.uintp(first)
    r0, r1 = rows[at] * stride, rows[at + np.uintp(1)] * stride
    r2, r3 = rows[at + np.uintp(2)] * stride, rows[at + np.uintp(3)] * stride
    r4, r5 = rows[at + np.uintp(4)] * stride, rows[at + np.uintp(5)] * stride
    for lane in range(0, PANEL, simd.lanes(out)):
        a0 = a1 = a2 = a3 = a4 = a5 = simd.splat(0, out)
        for w in range(length):
            c = simd.load(packed, (panel * length + w) * PANEL + lane)
            a0 = _dot(c, simd.broadcast(words, r0 + w), a0)
            a1 = _dot(c, simd.broadcast(words, r1 + w), a1)
            a2 = _dot(c, simd.broadcast(words, r2 + w), a2)
            a3 = _dot(c, simd.broadcast(words, r3 + w), a3)
            a4 = _dot(c, simd.broadcast(words, r4 + w), a4)
            a5 = _dot(c, simd.broadcast(words, r5 + w), a5)
        simd.store(out, lane, a0)
        simd.store(out, PANEL + lane, a1)
        simd.store(out, 2 * PANEL + lane, a2)
        simd.store(out, 3 * PANEL + lane, a3)
        simd.store(out, 4 * PANEL + lane, a4)
        simd.store(out, 5 * PANEL + lane, a5)


@inline
def scores_of(
    products: np.ndarray, r: int, facts: Any, i: int, t: float, panels: Panels, at: int, lane: int
) -> Any:
    """A vector of scores from line r of `products`, which belongs to row i and panel `at`."""
    terms, place = panels.terms, at * 3 * PANEL + lane
    surplus = simd.splat(np.int32(facts[np.uintp(i), TOTAL]) * _OFFSET, products)
    dots = as_floats(simd.load(products, r * PANEL + lane) - surplus)
    scaled = simd.load(terms, place + PANEL) * simd.splat(facts[np.uintp(i), STEP], terms)
    slope, base = simd.load(terms, place + 2 * PANEL), simd.load(terms, place)
    return simd.multiply_add(dots, scaled, simd.multiply_add(slope, simd.splat(t, terms), base))
