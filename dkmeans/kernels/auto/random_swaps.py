"""Random swaps (Fränti, 2018) with Hartigan's moves, on weighted points in memory.

A trial dissolves one cluster, restarts it at a point of high error, and lets points move until
the result is better than the best so far or clearly will not be. Each point remembers its rival
cluster and is looked at again only once those two centres have moved enough. That is a heuristic,
fit for a search whose result is refined exactly afterwards. Work is counted, never timed.
"""

from typing import NamedTuple

import numpy as np

from dkmeans.kernels.compiling import inline, kernel, subroutine
from dkmeans.kernels.shared.distance import frozen, squared_distance
from dkmeans.kernels.shared.hashing import uniform_at
from dkmeans.kernels.shared.plus_plus import draw_position
from dkmeans.kernels.simd.vectors import VECTOR_BYTES, broadcast, lanes, load, splat, store

_ROW_WORK = 12  # the fixed cost of looking at a point, in units of scanning one
_PATIENCE = 6  # a trial ends once it is behind by more than so many of its last sweep's falls


class _Partition(NamedTuple):
    labels: np.ndarray  # (n,)
    rivals: np.ndarray  # (n,): the best other cluster when the point was last looked at
    gaps: np.ndarray  # (n,): how far the two centres may move before the point might
    centers: np.ndarray  # (k, d)
    across: np.ndarray  # (d, k padded): the same, transposed
    masses: np.ndarray  # (k,)
    counts: np.ndarray  # (k,)


class _Space(NamedTuple):
    points: np.ndarray
    weights: np.ndarray
    before: np.ndarray  # (k, d): the centres when gaps were last lowered
    drifts: np.ndarray  # (k,)
    distances: np.ndarray  # (k padded,)
    errors: np.ndarray  # (n,): under the best partition, as are the next two
    cumulative: np.ndarray  # (n,)
    utilities: np.ndarray  # (k,)
    work: np.ndarray  # (1,)


def sweep_work(n_points: int, n_clusters: int, n_features: int) -> float:
    """The work of looking at every point once."""
    return n_points * (_ROW_WORK + n_clusters * (n_features + 4) / 12)


def swap_search(
    points: np.ndarray,
    weights: np.ndarray,
    labels: np.ndarray,
    n_clusters: int,
    seed: int,
    trials: int,
    work: float,
) -> np.ndarray:
    """The best centres found. Weights must be positive, and each of 2 or more clusters in use."""
    (n, d), k = points.shape, n_clusters
    padded = k + -k % (VECTOR_BYTES // 8)

    def partition() -> _Partition:
        per_point = labels.astype(np.uint32), labels.astype(np.uint32), np.zeros(n)
        return _Partition(*per_point, np.zeros((k, d)), np.zeros((d, padded)), *np.zeros((2, k)))

    best = partition()
    space = _Space(
        frozen(np.asarray(points, np.float64)), frozen(weights), np.zeros((k, d)), np.zeros(k),
        np.zeros(padded), np.zeros(n), np.zeros(n), np.zeros(k), np.zeros(1),
    )  # fmt: skip
    _search(best, partition(), space, seed, trials, float(work))
    return best.centers


@kernel
def _search(
    best: _Partition, trial: _Partition, space: _Space, seed: int, trials: int, work: float
) -> None:
    k = len(best.centers)
    for i in range(len(best.labels)):
        _shift(best, space, i, np.intp(best.labels[i]), 1.0)
    sse = _polish(best, space, work)
    for number in range(trials):
        if space.work[0] > work or not sse > 0:
            break
        # Of a few random clusters, the least useful goes.
        victim = int(uniform_at(seed, 8 * number) * k)
        for other in range(1, 1 + number % 4):
            j = int(uniform_at(seed, 8 * number + other) * k)
            victim = j if space.utilities[j] < space.utilities[victim] * (1 - 1e-9) else victim
        point = draw_position(space.cumulative, uniform_at(seed, 8 * number + 7))
        if best.counts[best.labels[point]] < 2:
            continue
        _copy(best, trial)
        change = _swap(trial, space, victim, point)
        for sweep in range(200):
            fall = _sweep(trial, space)
            change -= fall
            if fall == 0 or (sweep and change > (_PATIENCE + sweep) * fall):
                break
        if change < -1e-9 * sse:
            _copy(trial, best)
            sse = _polish(best, space, work)


@subroutine
def _copy(source: _Partition, target: _Partition) -> None:
    for i in range(len(source.labels)):
        target.labels[i], target.rivals[i] = source.labels[i], source.rivals[i]
        target.gaps[i] = source.gaps[i]
    for j in range(len(source.centers)):
        target.masses[j], target.counts[j] = source.masses[j], source.counts[j]
        for f in range(source.centers.shape[1]):
            target.centers[j, f] = target.across[f, j] = source.centers[j, f]


@inline
def _shift(state: _Partition, space: _Space, i: int, j: int, sign: float) -> float:
    """Add point i to cluster j, or with sign -1 take it out. Returns the change of SSE."""
    weight, old = sign * space.weights[i], state.masses[j]
    state.counts[j] += sign
    state.masses[j] = mass = max(0.0, old + weight) if state.counts[j] else 0.0
    if not mass > 0:
        return 0.0
    share, error = weight / mass, 0.0
    for f in range(state.centers.shape[1]):
        center = state.centers[j, f] if old else space.points[i, f]
        step = space.points[i, f] - center
        error += step * step
        state.centers[j, f] = state.across[f, j] = center + share * step
    return share * old * error


@inline
def _move(state: _Partition, space: _Space, i: int, target: int) -> float:
    source = np.intp(state.labels[i])
    state.labels[i], state.rivals[i], state.gaps[i] = target, source, 0.0
    return _shift(state, space, i, source, -1.0) + _shift(state, space, i, target, 1.0)


@subroutine
def _swap(state: _Partition, space: _Space, victim: int, point: int) -> float:
    """Dissolve a cluster and restart it at a point. Returns the change of SSE."""
    n, change = len(state.labels), 0.0
    _measure_drifts(state, space)
    for i in range(n):
        if state.labels[i] == victim:
            change += _move(state, space, i, np.intp(state.rivals[i]))
        elif state.rivals[i] == victim:
            state.gaps[i] = 0.0
        else:
            reach = np.sqrt(space.errors[i]) + state.gaps[i]
            distance = squared_distance(space.points, i, space.points, point)
            if distance < reach * reach:
                state.rivals[i] = victim
                state.gaps[i] += np.sqrt(distance) - reach
    change += _move(state, space, point, victim)
    for f in range(state.centers.shape[1]):
        space.before[victim, f] = state.centers[victim, f]
    space.work[0] += n * (3 + state.centers.shape[1] / 4)
    return change


@subroutine
def _measure_drifts(state: _Partition, space: _Space) -> None:
    for j in range(len(state.centers)):
        moved = 0.0
        for f in range(state.centers.shape[1]):
            moved += (state.centers[j, f] - space.before[j, f]) ** 2
            space.before[j, f] = state.centers[j, f]
        space.drifts[j] = np.sqrt(moved)


@subroutine
def _sweep(state: _Partition, space: _Space) -> float:
    """Make Hartigan's move for each point whose gap has closed. Returns the fall of SSE."""
    (k, d), fall, looked = state.centers.shape, 0.0, 0
    _measure_drifts(state, space)
    for i in range(len(state.labels)):
        state.gaps[i] -= space.drifts[state.labels[i]] + space.drifts[state.rivals[i]]
        if state.gaps[i] > 0:
            continue
        looked += 1
        own, weight = np.intp(state.labels[i]), space.weights[i]
        for j in range(0, k, lanes(space.distances)):
            total = splat(0.0, space.distances)
            for f in range(d):
                step = load(state.across, f * len(space.distances) + j)
                step = step - broadcast(space.points, i * d + f)
                total = total + step * step
            store(space.distances, j, total)
        rest = state.masses[own] - weight
        alone = state.counts[own] < 2 or not rest > 1e-9 * weight
        stay = 0.0 if alone else space.distances[own] * state.masses[own] / rest
        leave, rival = np.inf, own
        for j in range(k):
            cost, mass = space.distances[j] * state.masses[j], state.masses[j] + weight
            if cost < leave * mass * (1 - 1e-9) and j != own:  # rounding decides no tie
                leave, rival = cost / mass, np.intp(j)
        if leave < stay * (1 - 1e-9):
            fall -= _move(state, space, i, rival)
        else:
            state.rivals[i], state.gaps[i] = rival, np.sqrt(leave) - np.sqrt(stay) * (1 + 1e-9)
    space.work[0] += len(state.labels) + looked * (_ROW_WORK + k * (d + 4) / 12)
    return fall


@subroutine
def _polish(state: _Partition, space: _Space, work: float) -> float:
    """Look at every point afresh, let them settle, and note errors and utilities. Returns SSE."""
    for i in range(len(state.labels)):
        state.gaps[i] = 0.0
    for _ in range(1000):
        if not _sweep(state, space) > 0 or space.work[0] > 2 * work:
            break
    for j in range(len(state.centers)):
        space.utilities[j] = 0.0
    sse = 0.0
    for i in range(len(state.labels)):
        own, rival = np.intp(state.labels[i]), np.intp(state.rivals[i])
        space.errors[i] = error = squared_distance(space.points, i, state.centers, own)
        sse += space.weights[i] * error
        space.cumulative[i] = sse
        other = squared_distance(space.points, i, state.centers, rival)
        space.utilities[own] += space.weights[i] * (other - error)
    return sse
