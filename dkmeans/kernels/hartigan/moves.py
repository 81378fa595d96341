"""Hartigan's moves: visit rows in order, and move each to the cluster that lowers SSE most.

Every decision is taken in scalar float64 from the current sums alone. The gaps and the vectorised
screen only rule out clusters that could not win, so neither they nor the chunking change a label.
"""

from typing import Any, NamedTuple

import numpy as np

from dkmeans.kernels.compiling import inline, kernel
from dkmeans.kernels.hartigan.costs import is_cheaper, joining, leaving, truly_gains
from dkmeans.kernels.hartigan.gaps import Gaps
from dkmeans.kernels.shared.distance import frozen, squared_distance
from dkmeans.kernels.shared.sums import Sums, add_row, copy_sums, two_sum, weights_or_empty
from dkmeans.kernels.simd import vectors as simd
from dkmeans.kernels.sparse.rows import Rows
from dkmeans.kernels.sparse.sums import SparseSums


class Partition(NamedTuple):
    """Clusters as they stand between two rows."""

    sums: Sums | SparseSums
    centers: Rows  # (k, d)
    masses: np.ndarray  # (k,)


class _Live(NamedTuple):
    """What is kept in step with the sums."""

    centers: np.ndarray
    masses: np.ndarray
    lengths: np.ndarray  # of the centres
    drifts: np.ndarray  # since the gaps were measured; infinite once a mass is below its floor
    anchors: np.ndarray  # the centres that the gaps were measured against
    floors: np.ndarray
    row: np.ndarray  # (1, d): scratch
    origin: np.ndarray  # (1, d): zeros
    spherical: bool


class _Lanes(NamedTuple):
    """The clusters again, one to a lane, with those that drift most in the first vectors."""

    clusters: np.ndarray  # (k,): by lane
    places: np.ndarray  # (k,): by cluster
    centers: np.ndarray  # (groups, d, lanes)
    masses: np.ndarray  # (groups * lanes,)
    reaches: np.ndarray  # (groups,): no drift in this or a later group is larger


def partition_of(sums: Sums, fallback: np.ndarray, spherical: bool) -> Partition:
    """Centres and masses as the moves see them. `fallback` stands in for undefined centres."""
    live = _live(sums, fallback, fallback, np.zeros(len(fallback)), spherical)
    return Partition(sums, live.centers, live.masses)


def move_rows(
    rows: np.ndarray, weights: np.ndarray | None, gaps: Gaps, before: Partition, spherical: bool
) -> tuple[Partition, np.ndarray, int, float]:
    """Visit all rows. Returns the new partition and labels, the moves, and how far SSE fell."""
    assert isinstance(before.sums, Sums)
    sums, labels = copy_sums(before.sums), gaps.labels.astype(np.int32)
    live = _live(sums, before.centers, gaps.centers, gaps.floors, spherical)
    moves, fall = _sweep(
        frozen(rows), weights_or_empty(weights), frozen(gaps.values), gaps.unit, labels, sums,
        live, _empty_lanes(live),
    )  # fmt: skip
    return Partition(sums, live.centers, live.masses), labels.astype(gaps.labels.dtype), moves, fall


def _live(
    sums: Sums, fallback: np.ndarray, anchors: np.ndarray, floors: np.ndarray, spherical: bool
) -> _Live:
    k, d = fallback.shape
    live = _Live(
        np.array(fallback, order="C"), np.zeros(k), np.zeros(k), np.zeros(k), frozen(anchors),
        frozen(floors), np.empty((1, d)), np.zeros((1, d)), spherical,
    )  # fmt: skip
    _follow_all(sums, live)
    return live


def _empty_lanes(live: _Live) -> _Lanes:
    (k, d), width = live.centers.shape, simd.VECTOR_BYTES // 8
    groups, order = -(-k // width), np.argsort(-live.drifts)
    centers = simd.aligned((groups, d, width), np.float64)
    centers[-1] = 0
    return _Lanes(order, np.argsort(order), centers, np.zeros(groups * width), np.zeros(groups))


@kernel
def _follow_all(sums: Sums, live: _Live) -> None:
    for j in range(len(live.centers)):
        _follow(sums, live, j)


@inline
def _follow(sums: Sums, live: _Live, cluster: int) -> None:
    """Bring a cluster's centre, mass and drift up to date with its sums."""
    j, d = np.uintp(cluster), live.centers.shape[1]
    mass = sums.high[j, d] + sums.low[j, d]
    if mass > 0 and live.spherical:
        _divide(sums, cluster, mass, live.row, 0)
        mass *= np.sqrt(squared_distance(live.row, 0, live.origin, 0))
    if mass > 0:
        _divide(sums, cluster, mass, live.centers, cluster)
    live.lengths[j] = np.sqrt(squared_distance(live.centers, cluster, live.origin, 0))
    drift = np.sqrt(squared_distance(live.centers, cluster, live.anchors, cluster)) * (1 + 1e-6)
    live.masses[j], live.drifts[j] = mass, drift if mass >= live.floors[j] else np.inf


@inline
def _divide(sums: Sums, j: int, divisor: float, out: np.ndarray, at: int) -> None:
    d = out.shape[1]
    whole = d - d % 4
    for f in range(0, whole, 4):
        offset = j * (d + 1) + f
        total = simd.load_doubles(sums.high, offset, 4) + simd.load_doubles(sums.low, offset, 4)
        simd.store(out, at * d + f, total / simd.splat(divisor, total))
    for f in range(whole, min(d, whole + 3)):
        out[at, f] = (sums.high[j, f] + sums.low[j, f]) / divisor


@inline
def _mirror(live: _Live, vectors: _Lanes, cluster: int) -> None:
    """Copy a cluster into its lane."""
    j, width = np.uintp(cluster), np.uintp(simd.lanes(vectors.centers))
    place, drift = np.uintp(vectors.places[j]), live.drifts[j]
    for f in range(live.centers.shape[1]):
        vectors.centers[place // width, f, place % width] = live.centers[j, f]
    vectors.masses[place] = live.masses[j]
    group = np.intp(place // width)
    while group >= 0 and vectors.reaches[group] < drift:
        vectors.reaches[group], group = drift, group - 1


@inline
def _destination(
    rows: np.ndarray,
    i: int,
    weight: float,
    own: int,
    relief: float,
    spare: float,
    live: _Live,
    vectors: _Lanes,
) -> tuple[int, float, float]:
    """The cluster that is cheapest to join, with cost and squared distance; `own` if over `relief`.

    Only clusters that have drifted by `spare` or more can have come within reach.
    """
    k, d, width = len(live.centers), rows.shape[1], simd.lanes(vectors.centers)
    best, limit, best_squared, own_place = own, relief, 0.0, vectors.places[np.uintp(own)]
    for f in range(d):
        live.row[0, f] = rows[np.uintp(i), f]
    for group in range(len(vectors.reaches)):
        if vectors.reaches[group] < spare:
            break
        first, masses = group * width, simd.load(vectors.masses, group * width)
        shares = masses / (masses + simd.splat(weight, masses))
        costs = shares * _distances(live.row, vectors.centers, first * d)
        bits = simd.not_less_bits(simd.splat(limit * (1 + 1e-9), costs), costs)
        bits &= ~((own_place // width == group) << own_place % width)
        while bits and first + simd.lowest_bit(bits) < k:
            j = vectors.clusters[np.uintp(first + simd.lowest_bit(bits))]
            bits &= bits - 1
            squared = squared_distance(rows, i, live.centers, j)
            cost = joining(squared, live.masses[np.uintp(j)], weight, live.spherical)
            if cost < relief and (best == own or is_cheaper(cost, j, limit, best)):
                best, limit, best_squared = j, cost, squared
    return best, limit, best_squared


@inline
def _distances(row: np.ndarray, columns: np.ndarray, start: int) -> Any:
    """Squared distances from one row to a vector of centres."""
    d, width = row.shape[1], simd.lanes(columns)
    even = odd = simd.splat(0, columns)
    for f in range(0, d - 1, 2):
        one = simd.load(columns, start + f * width) - simd.broadcast(row, f)
        two = simd.load(columns, start + (f + 1) * width) - simd.broadcast(row, f + 1)
        even, odd = simd.multiply_add(one, one, even), simd.multiply_add(two, two, odd)
    if d % 2:
        one = simd.load(columns, start + (d - 1) * width) - simd.broadcast(row, d - 1)
        even = simd.multiply_add(one, one, even)
    return even + odd


@inline
def _visit(
    rows: np.ndarray,
    i: int,
    weight: float,
    own: int,
    spare: float,
    sums: Sums,
    live: _Live,
    vectors: _Lanes,
) -> tuple[int, float]:
    """Where a row belongs, and how far SSE falls if it goes there."""
    squared = squared_distance(rows, i, live.centers, own)
    total, rest = two_sum(sums.high[own, -1], sums.low[own, -1])
    others = (total - weight) + rest
    relief = leaving(squared, live.masses[own], others, weight, live.spherical)
    best, cost, best_squared = _destination(rows, i, weight, own, relief, spare, live, vectors)
    if best == own:
        return own, 0.0
    here = squared, live.masses[own], live.lengths[own]
    there = best_squared, live.masses[best], live.lengths[best]
    if truly_gains(here, there, others, weight, rows.shape[1], live.spherical):
        return best, weight * (relief - cost)
    return own, 0.0


@inline
def _open_bits(gaps: np.ndarray, first: int, reach: float) -> int:
    """A bit for each of the 64 rows from `first` on, set if its gap is within `reach`."""
    bits, limit = 0, simd.splat(reach + 1e-30, gaps)
    for at in range(0, 64, simd.lanes(gaps)):
        bits |= simd.not_less_bits(limit, simd.load(gaps, first + at)) << at
    return bits


@inline
def _fetch_ahead(rows: np.ndarray, gaps: np.ndarray, first: int, reach: float) -> None:
    """Open rows lie scattered, so each would otherwise be waited for."""
    bits, d = _open_bits(gaps, first, reach), rows.shape[1]
    while bits:
        simd.prefetch(rows, (first + simd.lowest_bit(bits)) * d)
        simd.prefetch(rows, (first + simd.lowest_bit(bits)) * d + min(d - 1, 16))
        bits &= bits - 1


@kernel
def _sweep(
    rows: np.ndarray,
    weights: np.ndarray,
    gaps: np.ndarray,
    unit: float,
    labels: np.ndarray,
    sums: Sums,
    live: _Live,
    vectors: _Lanes,
) -> tuple[int, float]:
    for j in range(len(live.centers)):
        _mirror(live, vectors, j)
    moves, fall, twice = 0, 0.0, 2 / unit
    for first in range(0, len(rows), 64):
        largest = vectors.reaches[0]
        if first + 192 < len(rows):
            _fetch_ahead(rows, gaps, first + 128, largest * twice)
        bits = _open_bits(gaps, first, largest * twice)
        while bits:
            i, bits = first + simd.lowest_bit(bits), bits & (bits - 1)
            if i >= len(rows):
                break
            own, weight = np.intp(np.uint32(labels[i])), weights[i] if len(weights) else 1.0
            spare = gaps[i] * unit - live.drifts[own]
            if spare > largest or weight == 0 or sums.members[own] == 1:
                continue
            best, gain = _visit(rows, i, weight, own, spare, sums, live, vectors)
            if best != own:
                labels[i], moves, fall = best, moves + 1, fall + gain
                for sign in range(-1, 2, 2):
                    changed = own if sign < 0 else best
                    add_row(sums, changed, rows, i, weight, sign, i)
                    _follow(sums, live, changed)
                    _mirror(live, vectors, changed)
                if vectors.reaches[0] > largest:  # more of the later rows may be open now
                    largest = vectors.reaches[0]
                    bits = _open_bits(gaps, first, largest * twice) & (-2 << i - first)
    return moves, fall
