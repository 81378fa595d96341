"""The exact search for many long centres: screen in bytes, and recheck what that leaves open.

With x = x' + e and c = c' + f for coded x' and c', x.c = x'.c' + e.c + x'.f. If |f| <= rho |c| for
all centres, the score |c|^2 - 2 x'.c' is therefore within 2 |c| (|e| + rho |x'|) of the true one.
"""

from typing import NamedTuple

import numpy as np

from dkmeans.kernels.codes.coding import ERROR, NORM, Coded, Frame, encode, encode_row
from dkmeans.kernels.codes.panels import PANEL, TILE, Panels, in_order, multiply, pack, scores_of
from dkmeans.kernels.compiling import inline, kernel
from dkmeans.kernels.shared.distance import frozen, squared_distance
from dkmeans.kernels.simd import vectors as simd

UNDECIDED = -1
_STRIP = 32 * TILE  # rows that meet a panel while it is in the first cache
_RIVALS = 48  # a row that has more is left undecided


class ByteScreen(NamedTuple):
    """Panels whose scores are lower bounds, for a row's t = |e| + rho |x'| + floor."""

    frame: Frame
    panels: Panels
    rho: float
    floor: float

    @classmethod
    def of(cls, centers: np.ndarray, row_dtype: np.dtype) -> "ByteScreen | None":
        """None for centres that lie too far out for float32."""
        k, d = centers.shape
        few = centers[:: max(1, k // 256)]
        if not np.abs(few).max() < 1e30:
            return None
        origin = few.mean(axis=0).astype(row_dtype)
        frame = Frame.around(origin, max(1e-30, float(np.abs(few - origin).max())))
        coded = encode(centers, Frame(frozen(origin.astype(np.float64)), frame.scale))
        if not np.isfinite(coded.facts[:, ERROR]).all():
            return None
        norms = np.empty(k)
        _norms(centers, frozen(origin.astype(np.float64)[None]), norms)
        norms *= frame.scale**2
        lengths = np.maximum(np.sqrt(norms), 1e-6)
        # The constants cover the roundings of float32.
        rho = 1.001 * float((np.sqrt(coded.facts[:, ERROR]) / lengths).max()) + 1e-5
        panels = pack(coded, d, in_order(k), norms, -2, -2 * lengths)
        return cls(frame, panels, rho, 1e-6 * float(lengths.max()))


class _Strip(NamedTuple):
    """The scratch memory of the rows in hand."""

    coded: Coded
    words: np.ndarray  # the codes, as int32
    line: np.ndarray
    rows: np.ndarray  # their numbers; the last is repeated to fill a tile
    products: np.ndarray
    blurs: np.ndarray  # each row's t
    limits: np.ndarray  # no centre whose score is higher can be a row's nearest
    counts: np.ndarray
    rivals: np.ndarray  # (rows, _RIVALS): centres that were within the limit
    scores: np.ndarray  # theirs


def screen_bytes(rows: np.ndarray, centers: np.ndarray, screen: ByteScreen, out: np.ndarray) -> int:
    """Write each row's label, or UNDECIDED. Returns the rows done, fewer if the screen is poor."""
    coded = Coded.empty(_STRIP, rows.shape[1])
    strip = _Strip(
        coded,
        coded.codes.view(np.int32),
        np.zeros(coded.codes.shape[1], np.float32),
        np.empty(_STRIP, np.intp),
        simd.aligned((TILE, PANEL), np.int32),
        np.empty(_STRIP, np.float32),
        np.empty(_STRIP, np.float32),
        np.empty(_STRIP, np.int32),
        np.empty((_STRIP, _RIVALS), np.int32),
        np.empty((_STRIP, _RIVALS), np.float32),
    )
    return _search(frozen(rows), centers, screen, strip, out)


@inline
def blur_of(screen: ByteScreen, facts: np.ndarray, i: int) -> float:
    """The t of a coded row; not finite if it could not be coded."""
    return 1.001 * np.sqrt(facts[i, ERROR]) + screen.rho * np.sqrt(facts[i, NORM]) + screen.floor


@kernel
def _norms(centers: np.ndarray, origin: np.ndarray, out: np.ndarray) -> None:
    for j in range(len(centers)):
        out[j] = squared_distance(centers, j, origin, 0)


@kernel
def _search(
    rows: np.ndarray, centers: np.ndarray, screen: ByteScreen, strip: _Strip, out: np.ndarray
) -> int:
    panels, facts, d = screen.panels, strip.coded.facts, rows.shape[1]
    n_panels, per_line, rechecks = len(panels.words), 64 // rows.itemsize, 0
    share = TILE * d // (per_line * n_panels) + 1
    for first in range(0, len(rows), _STRIP):
        # A recheck costs as much as screening some 40 centres.
        if rechecks * 40 > (first + _STRIP) * len(centers):
            return first
        count, ahead = min(_STRIP, len(rows) - first), (first + _STRIP) * d
        for i in range(_STRIP):
            strip.rows[i] = min(i, count - 1)
        for i in range(count):
            encode_row(rows, first + i, screen.frame, strip.line, strip.coded, i)
            blur = blur_of(screen, facts, i)
            usable = blur < np.inf
            strip.blurs[i], strip.counts[i] = blur if usable else 0, 0
            strip.limits[i] = 1e38 if usable else -np.inf
        for panel in range(n_panels):
            for top in range(0, count, TILE):
                for _ in range(share):  # memory delivers the next strip meanwhile
                    simd.prefetch(rows, ahead)
                    ahead += per_line
                multiply(strip.words, strip.rows, top, panels, panel, strip.products)
                hits = _hits(strip, top, panels, panel) & ((1 << min(TILE, count - top)) - 1)
                while hits:
                    r = simd.lowest_bit(hits)
                    hits &= hits - 1
                    for lane in range(0, PANEL, simd.lanes(strip.products)):
                        _consider(strip, top, r, panels, panel, lane)
        for i in range(count):
            _prune(strip, i)
        for i in range(count):
            later, n_rivals, least = min(i + 1, count - 1), strip.counts[i], np.inf
            for at in range(min(strip.counts[later], 3) if strip.counts[later] > 1 else 0):
                for f in range(0, d, 8):
                    simd.prefetch(centers, strip.rivals[later, at] * d + f)
            out[first + i] = strip.rivals[i, 0] if n_rivals else UNDECIDED
            rechecks += n_rivals - 1 if n_rivals else len(centers) // 16
            for at in range(n_rivals if n_rivals > 1 else 0):  # in rising order, for ties
                distance = squared_distance(rows, first + i, centers, strip.rivals[i, at])
                if distance < least:
                    out[first + i], least = strip.rivals[i, at], distance
    return len(rows)


@inline
def _hits(strip: _Strip, top: int, panels: Panels, panel: int) -> int:
    """A bit for each row of the tile that has a centre within its limit. Most have none."""
    hits, facts = 0, strip.coded.facts
    for r in range(TILE):
        i = np.uintp(strip.rows[np.uintp(top + r)])
        for lane in range(0, PANEL, simd.lanes(strip.products)):
            lower = scores_of(strip.products, r, facts, i, strip.blurs[i], panels, panel, lane)
            hits |= (simd.not_less_bits(simd.splat(strip.limits[i], lower), lower) != 0) << r
    return hits


@inline
def _consider(strip: _Strip, top: int, r: int, panels: Panels, panel: int, lane: int) -> None:
    """Note the centres of one vector that may be nearest to a row."""
    i = np.uintp(top + r)
    blur, facts = strip.blurs[i], strip.coded.facts
    lower = scores_of(strip.products, r, facts, i, blur, panels, panel, lane)
    slopes = simd.load(panels.terms, (3 * panel + 2) * PANEL + lane)
    upper = simd.least_lane(lower - slopes * simd.splat(2 * blur, lower))
    # Far out, float64 itself rounds different distances to a tie.
    strip.limits[i] = min(strip.limits[i], upper + np.float32(1e-11) * facts[i, NORM])
    bits = simd.not_less_bits(simd.splat(strip.limits[i], lower), lower)
    while bits:
        at = simd.lowest_bit(bits)
        bits &= bits - 1
        if strip.counts[i] == _RIVALS and _prune(strip, i) == _RIVALS:
            strip.limits[i] = -np.inf
            return
        place = np.uintp(strip.counts[i])
        strip.rivals[i, place] = panel * PANEL + lane + at
        strip.scores[i, place] = simd.lane(lower, at)
        strip.counts[i] += 1


@inline
def _prune(strip: _Strip, i: int) -> int:
    """Drop the rivals that the row's limit has since ruled out. Returns how many are left."""
    rivals, scores, kept = strip.rivals[i], strip.scores[i], np.uintp(0)
    for at in range(strip.counts[i]):
        rivals[kept], scores[kept] = rivals[at], scores[at]
        kept += np.uintp(scores[at] <= strip.limits[i])
    strip.counts[i] = kept
    return strip.counts[i]
