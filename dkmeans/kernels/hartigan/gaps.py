"""Bounds that show, before their turn has come, which rows Hartigan's method cannot move.

A row of weight w stays in cluster a while, for every other cluster b,

    sqrt(1 - w / M_a) sqrt(M_b / (M_b + w)) |x - c_b|  >=  |x - c_a|,

where M is a cluster's mass. A row's gap is a lower bound on the left side less the right, worked
out for masses as low as a floor of half their size. So it holds while no mass falls below its
floor, and shrinks by at most the drift of the row's own centre plus that of one other.
"""

from typing import NamedTuple

import numpy as np

from dkmeans.kernels.compiling import kernel
from dkmeans.kernels.nearest.codebook import Codebook
from dkmeans.kernels.nearest.outputs import ROUND_DOWN
from dkmeans.kernels.nearest.search import batches, nearest
from dkmeans.kernels.shared.distance import all_squared_distances, frozen
from dkmeans.kernels.shared.sums import weights_or_empty
from dkmeans.kernels.simd import vectors as simd

_MOST_LIGHT = 16
_FEW = 1 / 16


class Gaps(NamedTuple):
    """The gaps of a block's rows, and what they were measured against. Never modified."""

    values: np.ndarray  # float32, in `unit`, and 64 to spare
    labels: np.ndarray
    centers: np.ndarray
    floors: np.ndarray  # (k,)
    unit: float  # suits the data however it is scaled


def gaps_of(
    rows: np.ndarray,
    weights: np.ndarray | None,
    labels: np.ndarray,
    centers: np.ndarray,
    masses: np.ndarray,
    known: Gaps | None,
    lead: float,
) -> Gaps:
    """The gaps under these centres, from `known` ones as far as those still serve.

    A row is searched again if its gap would not outlast `lead` times the drift since `known`.
    """
    n, book = len(rows), Codebook(centers)
    if known and ((1.4 * known.floors <= masses) & (masses <= 4 * known.floors)).all():
        gaps = Gaps(known.values.copy(), labels, book.centers, known.floors, known.unit)
        gaps.values[np.flatnonzero(labels != known.labels)] = 0
        index, losses = np.empty(n, np.int32), _losses(book.centers - known.centers, gaps.unit)
        index = index[: _loosen(labels.astype(np.int32), losses, lead, gaps.values, index)]
    else:
        unit = float(np.abs(centers[-1] - centers[0]).max()) or 1.0
        gaps = Gaps(np.zeros(n + 64, np.float32), labels, book.centers, masses / 2, unit)
        index = np.arange(n, dtype=np.int32)
    clusters = frozen(gaps.floors), *_light_clusters(gaps), gaps.unit
    # Once few rows are searched, most of them are close calls that rough bounds would never settle.
    exact = len(index) < _FEW * n
    for some in batches(rows, index):
        found = nearest(rows, book, some, exact=exact)
        _measure(weights_or_empty(weights), frozen(labels), some, *found, *clusters, gaps.values)
    return gaps


def _losses(steps: np.ndarray, unit: float) -> np.ndarray:
    """What the gaps of each cluster lose: its own drift, and the largest other."""
    drifts = np.sqrt(np.einsum("ij,ij->i", steps, steps)) / unit
    top = np.argsort(drifts)[-2:]
    losses = drifts + drifts[top[-1]]
    losses[top[-1]] = drifts[top].sum()
    return np.minimum(losses * (1 + 1e-6) + 1e-30, 1e37).astype(np.float32)


def _light_clusters(gaps: Gaps) -> tuple[float, float, np.ndarray]:
    """The least floor of all, that of the heavy clusters, and each centre's way to a light one.

    A cluster of a few outliers would shrink every gap, were it not known to be far away.
    """
    order = np.argsort(gaps.floors)
    floors = gaps.floors[order]
    light = order[: min(_MOST_LIGHT, int((floors < floors[len(floors) // 2] / 8).sum()))]
    squared = all_squared_distances(gaps.centers, gaps.centers[light])
    clearances = np.sqrt(squared.min(axis=1, initial=np.inf)) * (1 - 1e-9)
    return floors[0], floors[len(light)], clearances


@kernel
def _loosen(
    labels: np.ndarray, losses: np.ndarray, lead: float, gaps: np.ndarray, index: np.ndarray
) -> int:
    """Lower the gaps, and list the rows to search. Returns their number."""
    count, whole = 0, len(labels) - len(labels) % 64
    for first in range(0, whole, 64):
        short = 0
        for at in range(first, first + 64, simd.lanes(gaps)):
            loss = simd.look_up(losses, labels, at)
            gap = (simd.load(gaps, at) - loss) * simd.splat(ROUND_DOWN, gaps)
            simd.store(gaps, at, gap)
            short |= simd.not_less_bits(loss * simd.splat(lead, gaps), gap) << (at - first)
        count = simd.list_bits(short, first, index, count)
    return simd.list_bits((1 << len(labels) - whole) - 1, whole, index, count)  # and the odd rest


@kernel
def _measure(
    weights: np.ndarray,
    labels: np.ndarray,
    index: np.ndarray,
    found: np.ndarray,
    near: np.ndarray,
    far: np.ndarray,
    floors: np.ndarray,
    light_floor: float,
    heavy_floor: float,
    clearances: np.ndarray,
    unit: float,
    gaps: np.ndarray,
) -> None:
    per_unit, last = ROUND_DOWN / unit, -1.0
    heavy = light = 0.0
    for at in range(len(index)):
        i, own = np.uint32(index[at]), np.uint32(found[at])
        w = weights[i] if len(weights) else 1.0
        if w != last:  # the square roots are bounded from below by 1 / (1 + t / 2) and by 1 - t
            heavy, light = heavy_floor / (heavy_floor + w / 2), light_floor / (light_floor + w / 2)
            last = w
        other = min(heavy * far[at], light * max(far[at], clearances[own] - near[at]))
        gap = other * (1 - 1e-9 - w / floors[own]) - near[at]
        safe = (labels[i] == own) & (gap > 0)
        gaps[i] = 1e30 if w == 0 else min(gap * per_unit, 1e30) if safe else 0
