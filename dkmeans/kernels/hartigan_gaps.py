"""Bounds that show, before their turn has come, which rows Hartigan's method cannot move.

A row of weight w stays in cluster a while, for every other cluster b,

    sqrt(1 - w / M_a) sqrt(M_b / (M_b + w)) |x - c_b|  >=  |x - c_a|,

where M is a cluster's mass. A row's gap is a lower bound on the left side less the right, worked
out for masses as low as a floor of half their size. So it holds while no mass falls below its
floor, and shrinks by at most the drift of the row's own centre plus that of one other.
"""

from typing import NamedTuple

import numpy as np

from dkmeans.kernels.codebook import Codebook
from dkmeans.kernels.compiling import kernel
from dkmeans.kernels.distance import all_squared_distances, frozen
from dkmeans.kernels.nearest import nearest
from dkmeans.kernels.sums import weights_or_empty
from dkmeans.kernels.vectors import VECTOR_BYTES

_MOST_LIGHT = 16


class Gaps(NamedTuple):
    """The gaps of a block's rows, and what they were measured against. Never modified."""

    values: np.ndarray  # float32, in `unit`; then a vector of -inf, at which a search ends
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
    values = np.empty(n + VECTOR_BYTES, np.float32)
    values[n:] = -np.inf
    if known and ((1.4 * known.floors <= masses) & (masses <= 4 * known.floors)).all():
        gaps = Gaps(values, labels, book.centers, known.floors, known.unit)
        index = _carry_over(known, gaps, lead)
    else:
        unit = float(np.abs(centers[-1] - centers[0]).max()) or 1.0
        gaps = Gaps(values, labels, book.centers, masses / 2, unit)
        index = np.arange(n, dtype=np.int32)
    found = nearest(rows, book, index)
    _measure(
        weights_or_empty(weights), index, labels[index] == found.labels, *found,
        frozen(gaps.floors), *_light_clusters(gaps), gaps.unit, values,
    )  # fmt: skip
    return gaps


def _carry_over(known: Gaps, gaps: Gaps, lead: float) -> np.ndarray:
    """Fill in the known gaps less the drift since. Returns the rows to search."""
    step = gaps.centers - known.centers
    drifts = np.sqrt(np.einsum("ij,ij->i", step, step)) / gaps.unit
    order = np.argsort(drifts)
    losses = drifts + drifts[order[-1]]
    losses[order[-1]] = drifts[order[-2:]].sum()
    losses = np.minimum(losses * (1 + 1e-6) + 1e-30, 1e37).astype(np.float32)
    index = np.empty(len(gaps.labels) + 1, np.int32)
    labels = frozen(known.labels), frozen(gaps.labels)
    return index[: _loosen(frozen(known.values), *labels, losses, lead, gaps.values, index)]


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
    old: np.ndarray,
    old_labels: np.ndarray,
    labels: np.ndarray,
    losses: np.ndarray,
    lead: float,
    new: np.ndarray,
    index: np.ndarray,
) -> int:
    count, share = np.uintp(0), np.float32(lead)
    for i in range(len(labels)):
        loss = losses[labels[i]]
        gap = (old[i] - loss) * np.float32(1 - 3e-7)  # rounds down
        new[i] = gap
        index[count] = i
        count += np.uintp((not gap > share * loss) | (labels[i] != old_labels[i]))
    return np.intp(count)


@kernel
def _measure(
    weights: np.ndarray,
    index: np.ndarray,
    at_home: np.ndarray,
    labels: np.ndarray,
    near: np.ndarray,
    far: np.ndarray,
    floors: np.ndarray,
    light_floor: float,
    heavy_floor: float,
    clearances: np.ndarray,
    unit: float,
    gaps: np.ndarray,
) -> None:
    per_unit = (1 - 3e-7) / unit
    for at in range(len(index)):
        i, own = np.uint32(index[at]), np.uint32(labels[at])
        w = weights[i] if len(weights) else 1.0
        # The square roots are bounded from below by 1 - t and by 1 / (1 + t / 2).
        to_heavy = far[at] * (heavy_floor / (heavy_floor + 0.5 * w))
        to_light = max(far[at], clearances[own] - near[at]) * (
            light_floor / (light_floor + 0.5 * w)
        )
        gap = min(to_heavy, to_light) * (1 - 1e-9 - w / floors[own]) - near[at]
        gaps[i] = 1e30 if w == 0 else min(gap * per_unit, 1e30) if at_home[at] and gap > 0 else -1
