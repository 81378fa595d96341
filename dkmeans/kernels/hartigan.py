"""Hartigan's moves: visit rows in order, and move each to the cluster that lowers SSE most.

With D a row's squared distance to a centre, w its weight and M the cluster's weight, joining adds
w D M / (M + w) to the SSE and leaving takes w D M / (M - w) from it. On the sphere a cluster's SSE
is 2 (W - |S|), with S the sum of its rows; there M is |S|, and those two terms are only bounds.

Every decision is taken in scalar float64 from the current sums alone. The gaps and the vectorised
screen only rule out clusters that could not win, so neither they nor the chunking change a label.
"""

from typing import NamedTuple

import numpy as np

from dkmeans.kernels.compiling import inline, kernel
from dkmeans.kernels.distance import frozen, squared_distance
from dkmeans.kernels.hartigan_gaps import Gaps
from dkmeans.kernels.sums import Sums, add_row, copy_sums, two_sum, weights_or_empty
from dkmeans.kernels.vectors import (
    VECTOR_BYTES,
    aligned,
    broadcast,
    lanes,
    load,
    lowest_bit,
    multiply_add,
    not_less_bits,
    splat,
)

_EPS = float(np.finfo(np.float64).eps)


class Partition(NamedTuple):
    """Clusters as they stand between two rows."""

    sums: Sums
    centers: np.ndarray  # (k, d)
    masses: np.ndarray  # (k,)


class _Live(NamedTuple):
    """What is kept in step with the sums. Per-cluster vectors are padded to whole vectors."""

    centers: np.ndarray
    columns: np.ndarray  # (groups, d, lanes): the centres again, a lane each
    masses: np.ndarray
    blurs: np.ndarray  # how far rounding may have put a centre from its true place
    drifts: np.ndarray  # since the gaps were measured; infinite once a mass is below its floor
    anchors: np.ndarray  # the centres that the gaps were measured against
    floors: np.ndarray
    row: np.ndarray  # (1, d): scratch
    origin: np.ndarray  # (1, d): zeros
    spherical: bool


def partition_of(sums: Sums, fallback: np.ndarray, spherical: bool) -> Partition:
    """Centres and masses as the moves see them. `fallback` stands in for undefined centres."""
    live = _live(sums, fallback, fallback, np.zeros(len(fallback)), spherical)
    return Partition(sums, live.centers, live.masses[: len(fallback)])


def move_rows(
    rows: np.ndarray, weights: np.ndarray | None, gaps: Gaps, before: Partition, spherical: bool
) -> tuple[Partition, np.ndarray, int, float]:
    """Visit all rows. Returns the new partition and labels, the moves, and how far SSE fell."""
    sums, labels = copy_sums(before.sums), gaps.labels.astype(np.int32)
    live = _live(sums, before.centers, gaps.centers, gaps.floors, spherical)
    moves, fall = _sweep(
        frozen(rows), weights_or_empty(weights), frozen(gaps.values), gaps.unit, labels, sums, live
    )
    after = Partition(sums, live.centers, live.masses[: len(live.centers)])
    return after, labels.astype(gaps.labels.dtype), moves, fall


def _live(
    sums: Sums, fallback: np.ndarray, anchors: np.ndarray, floors: np.ndarray, spherical: bool
) -> _Live:
    (k, d), width = fallback.shape, VECTOR_BYTES // 8
    groups = -(-k // width)
    columns, (masses, blurs, drifts) = (
        aligned((groups, d, width), float),
        np.zeros((3, groups * width)),
    )
    columns[-1] = 0
    live = _Live(
        np.array(fallback, order="C"), columns, masses, blurs, drifts, frozen(anchors),
        frozen(floors), np.empty((1, d)), np.zeros((1, d)), spherical,
    )  # fmt: skip
    _follow_all(sums, live)
    return live


@kernel
def _follow_all(sums: Sums, live: _Live) -> None:
    for j in range(len(live.centers)):
        _follow(sums, live, j)


@inline
def _follow(sums: Sums, live: _Live, cluster: int) -> None:
    """Bring a cluster's centre, mass and drift up to date with its sums."""
    centers, j, d = live.centers, np.uintp(cluster), live.centers.shape[1]
    mass = sums.high[j, d] + sums.low[j, d]
    if mass > 0:
        for f in range(d):
            live.row[0, f] = (sums.high[j, f] + sums.low[j, f]) / mass
        length = np.sqrt(squared_distance(live.row, 0, live.origin, 0))
        shrink = length if live.spherical else 1.0
        mass *= shrink
        live.blurs[j] = 4 * _EPS * (1.0 if live.spherical else length)
        if mass > 0:
            scale = 1 / shrink
            for f in range(d):
                centers[j, f] = live.row[0, f] * scale
    width = np.uintp(lanes(live.columns))
    for f in range(d):
        live.columns[j // width, f, j % width] = centers[j, f]
    drift = np.sqrt(squared_distance(centers, cluster, live.anchors, cluster)) * (1 + 1e-6)
    live.masses[j], live.drifts[j] = mass, drift if mass >= live.floors[j] else np.inf


@inline
def _joining(squared: float, mass: float, weight: float, spherical: bool) -> float:
    """What a row adds to the SSE of a cluster that it joins, for each unit of its weight."""
    share = mass / (mass + weight)
    if not spherical:
        return share * squared
    return 2 * share * squared / (1 + np.sqrt(max(0.0, 1 - share * (1 - share) * squared)))


@inline
def _leaving(squared: float, sums: Sums, live: _Live, j: int, weight: float) -> float:
    """What a row takes from the SSE of the cluster that it leaves, for each unit of its weight."""
    mass = live.masses[j]
    if not live.spherical:
        total, rest = two_sum(sums.high[j, -1], sums.low[j, -1])
        others = (total - weight) + rest
        return squared * (mass / others) if others > 0 else 0.0
    share, own = mass / (mass + weight), weight / (mass + weight)
    surplus = share - own
    root = np.sqrt(surplus * surplus + share * own * squared)
    return 2 * share * squared / (root + surplus) if surplus > 0 else 2 * (root - surplus) / own


@inline
def _destination(
    rows: np.ndarray, i: int, weight: float, own: int, limit: float, spare: float, live: _Live
) -> tuple[int, float, float]:
    """The cluster that is cheapest to join, with cost and squared distance; `own` if over `limit`.

    Only clusters that have drifted by `spare` or more can have come within reach.
    """
    k, d, width = len(live.centers), rows.shape[1], lanes(live.columns)
    best, best_squared = own, 0.0
    for f in range(d):
        live.row[0, f] = rows[np.uintp(i), f]
    for first in range(0, k, width):
        bits = not_less_bits(load(live.drifts, first), splat(spare, live.drifts))
        if not bits:
            continue
        even = odd = splat(0, live.columns)
        for f in range(d):
            step = load(live.columns, first * d + f * width) - broadcast(live.row, f)
            even, odd = odd, multiply_add(step, step, even)
        masses = load(live.masses, first)
        costs = (even + odd) * (masses / (masses + splat(weight, masses)))
        bits &= not_less_bits(splat(limit * (1 + 1e-9), costs), costs)
        while bits:
            j = first + lowest_bit(bits)
            bits &= bits - 1
            if j != own and j < k:
                squared = squared_distance(rows, i, live.centers, j)
                cost = _joining(squared, live.masses[np.uintp(j)], weight, live.spherical)
                if cost < limit:
                    best, limit, best_squared = j, cost, squared
    return best, limit, best_squared


@inline
def _visit(
    rows: np.ndarray, i: int, weight: float, own: int, spare: float, sums: Sums, live: _Live
) -> tuple[int, float]:
    """Where a row belongs, and how far SSE falls if it goes there."""
    squared = squared_distance(rows, i, live.centers, own)
    relief = _leaving(squared, sums, live, own, weight)
    best, cost, best_squared = _destination(rows, i, weight, own, relief, spare, live)
    if best == own:
        return own, 0.0
    # A move must gain more than rounding could feign. Then SSE truly falls, and sweeps end.
    error = (rows.shape[1] + 64) * _EPS
    here = max(0.0, np.sqrt(squared) * (1 - error) - live.blurs[own])
    there = np.sqrt(best_squared) * (1 + error) + live.blurs[best]
    most_cost = _joining(there * there, live.masses[best], weight, live.spherical)
    if most_cost < _leaving(here * here, sums, live, own, weight):
        return best, weight * (relief - cost)
    return own, 0.0


@inline
def _next_open(gaps: np.ndarray, start: int, reach: float) -> int:
    """The first position from `start` on whose gap is within `reach`."""
    limit = splat(reach, gaps)
    while True:
        bits = not_less_bits(limit, load(gaps, start))
        if bits:
            return start + lowest_bit(bits)
        start += lanes(gaps)


@kernel
def _sweep(
    rows: np.ndarray,
    weights: np.ndarray,
    gaps: np.ndarray,
    unit: float,
    labels: np.ndarray,
    sums: Sums,
    live: _Live,
) -> tuple[int, float]:
    moves, fall, largest, i = 0, 0.0, 0.0, -1
    for drift in live.drifts:
        largest = max(largest, drift)
    while True:
        i = _next_open(gaps, i + 1, 2 * largest / unit + 1e-30)
        if i >= len(rows):
            return moves, fall
        own, weight = np.intp(labels[i]), weights[i] if len(weights) else 1.0
        spare = gaps[i] * unit - live.drifts[own]
        if spare > largest or weight == 0 or sums.members[own] == 1:
            continue
        best, gain = _visit(rows, i, weight, own, spare, sums, live)
        if best != own:
            labels[i], moves, fall = best, moves + 1, fall + gain
            for sign in range(-1, 2, 2):
                j = own if sign < 0 else best
                add_row(sums, j, rows, i, weight, sign)
                _follow(sums, live, j)
                largest = max(largest, live.drifts[j])
