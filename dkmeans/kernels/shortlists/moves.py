"""Hartigan's moves within each row's shortlist.

Threads share the proposing, which goes by the centres as they were when the batch began. One then
makes the moves in row order, each checked against the current means. So the result repeats.
"""

from typing import NamedTuple

import numpy as np

from dkmeans.kernels.codes.coding import ERROR, NORM, STEP, TOTAL, Coded, Frame, encode_row
from dkmeans.kernels.compiling import inline, kernel
from dkmeans.kernels.shared.distance import frozen
from dkmeans.kernels.shared.hashing import uniform_at
from dkmeans.kernels.shortlists import clusters as running
from dkmeans.kernels.shortlists.clusters import LISTED, NONE, Batch, Clusters
from dkmeans.kernels.shortlists.tolls import FREE, Tolls, toll
from dkmeans.kernels.simd import vectors as simd
from dkmeans.kernels.simd.integers import dot_bytes, no_products


class Proposals(NamedTuple):
    """For each row of a batch."""

    slots: np.ndarray  # int32: the place in its list of the best other cluster; 0 if it knows none
    wanted: np.ndarray  # bool: whether to try that move
    allowances: np.ndarray  # how much the move may raise the SSE, per weight
    errors: np.ndarray  # its share of the SSE, per weight
    margins: np.ndarray  # how much more it would cost in the best other cluster

    @classmethod
    def empty(cls, n_rows: int) -> "Proposals":
        return cls(np.empty(n_rows, np.int32), np.empty(n_rows, bool), *np.empty((3, n_rows)))

    def part(self, rows: slice) -> "Proposals":
        return Proposals(*(column[rows] for column in self))


class Centers(NamedTuple):
    """The coded means."""

    signed: Coded
    codes: np.ndarray  # uint8: the same plus 128, as one factor of a product of bytes is unsigned

    @classmethod
    def empty(cls, n_clusters: int, width: int) -> "Centers":
        return cls(Coded.empty(n_clusters, width), simd.aligned((n_clusters, width), np.uint8))

    def follow(self, means: np.ndarray, changed: np.ndarray) -> None:
        """Code these means anew."""
        width = means.shape[1]
        _follow(frozen(means), Frame.plain(width), changed, np.empty(width, np.float32), self)


@kernel
def _follow(
    means: np.ndarray, frame: Frame, changed: np.ndarray, line: np.ndarray, out: Centers
) -> None:
    for j in changed:
        encode_row(means, j, frame, line, out.signed, j)
        signed, unsigned = out.signed.codes[j], out.codes[j]
        for f in range(len(line)):
            unsigned[f] = signed[f] + 128


@inline
def listed_distances(batch: Batch, i: int, centers: Centers, out: np.ndarray) -> None:
    """The squared distances from row i to the centres that it lists. Those to NONE mean nothing."""
    codes, width, listed = batch.codes, batch.codes.shape[1], batch.lists[i]
    for first in range(0, LISTED, 4):
        j0, j1 = max(listed[first], 0) * width, max(listed[first + 1], 0) * width
        j2, j3 = max(listed[first + 2], 0) * width, max(listed[first + 3], 0) * width
        a0 = a1 = a2 = a3 = no_products()
        for f in range(0, width, 32):
            a0 = dot_bytes(centers.codes, j0 + f, codes, i * width + f, a0)
            a1 = dot_bytes(centers.codes, j1 + f, codes, i * width + f, a1)
            a2 = dot_bytes(centers.codes, j2 + f, codes, i * width + f, a2)
            a3 = dot_bytes(centers.codes, j3 + f, codes, i * width + f, a3)
        out[first], out[first + 1] = simd.sum_of_lanes(a0), simd.sum_of_lanes(a1)
        out[first + 2], out[first + 3] = simd.sum_of_lanes(a2), simd.sum_of_lanes(a3)
    norm, step, surplus = batch.facts[i, NORM], batch.facts[i, STEP], 128 * batch.facts[i, TOTAL]
    for slot in range(LISTED):
        j = np.uint32(max(listed[slot], 0))
        dot = (out[slot] - surplus) * step * centers.signed.facts[j, STEP]
        out[slot] = max(norm + centers.signed.facts[j, NORM] - 2 * dot, 0)


@kernel
def propose(
    batch: Batch,
    centers: Centers,
    clusters: Clusters,
    tolls: Tolls,
    heat: tuple[float, int, int],
    distances: np.ndarray,
    out: Proposals,
) -> None:
    """Find each row's best move. `heat` is a temperature, a seed, and the first row's number."""
    temperature, seed, offset = heat
    n_rows, width = batch.codes.shape
    for i in range(n_rows):
        for j in batch.lists[min(i + 1, n_rows - 1)]:
            for f in range(0, width, 64):
                simd.prefetch(centers.codes, max(j, 0) * width + f)
        listed_distances(batch, i, centers, distances)
        weight, own, best, least = batch.weights[i], batch.lists[i, 0], 0, np.inf
        for slot in range(1, LISTED):
            j = batch.lists[i, slot]
            known = np.uint32(max(j, 0))
            cost = running.cost(clusters, known, distances[slot], weight)
            if len(tolls.prices):
                cost += toll(tolls, known, clusters.sizes[known] + 0.5) / weight
            cost = cost if j != NONE else np.inf
            best, least = slot if cost < least else best, min(cost, least)
        out.slots[i], out.wanted[i], out.errors[i], out.margins[i] = best, best > 0, 0, np.inf
        if own != NONE:
            if len(tolls.prices):
                least -= toll(tolls, own, clusters.sizes[own] - 0.5) / weight
            allowance = -temperature * np.log(uniform_at(seed, offset + i)) if temperature else 0.0
            out.allowances[i] = allowance = allowance / max(weight, 1)
            out.errors[i] = running.cost(clusters, own, distances[0], 0.0)
            out.margins[i] = least - out.errors[i]
            free = running.may_leave(clusters, own, weight)
            saved = running.cost(clusters, own, distances[0], -weight) if free else -np.inf
            out.wanted[i] = least < saved + allowance


def errors_of(
    rows: Coded, weights: np.ndarray, labels: np.ndarray, clusters: Clusters
) -> np.ndarray:
    """Each row's share of the SSE, per weight, in the cluster that its label names."""
    lists, out = np.full((len(labels), LISTED), NONE, np.int32), Proposals.empty(len(labels))
    lists[:, 0], centers = labels, Centers.empty(*clusters.means.shape)
    centers.follow(clusters.means, np.arange(len(clusters.means)))
    batch = Batch(*rows, weights, lists, np.empty(0, np.int8))
    propose(batch, centers, clusters, FREE, (0.0, 0, 0), np.empty(LISTED), out)
    return out.errors


@kernel
def tally(batch: Batch, proposals: Proposals, losses: np.ndarray, heirs: np.ndarray) -> float:
    """Add up the margins by cluster. Returns the SSE, less the error of the coding."""
    sse = 0.0
    for i in range(len(batch.lists)):
        own = batch.lists[i, 0]
        if own != NONE:
            losses[own] += batch.weights[i] * proposals.margins[i]
            heirs[own] = batch.lists[i, proposals.slots[i]]
            sse += batch.weights[i] * max(proposals.errors[i] - batch.facts[i, ERROR], 0)
    return sse


@kernel
def move(
    batch: Batch, movers: np.ndarray, proposals: Proposals, clusters: Clusters, tolls: Tolls
) -> float:
    """Make those of the listed rows' moves that still pay. Returns what the SSE fell by."""
    gained = 0.0
    for at in range(len(movers)):
        later = movers[min(at + 2, len(movers) - 1)]
        running.fetch_mean(clusters, max(batch.lists[later, 0], 0))
        running.fetch_mean(clusters, batch.lists[later, proposals.slots[later]])
        later = movers[min(at + 6, len(movers) - 1)]
        for f in range(0, batch.codes.shape[1], 64):
            simd.prefetch(batch.codes, later * batch.codes.shape[1] + f)
        simd.prefetch(batch.lists, later * LISTED)
        i = movers[at]
        slot, weight = proposals.slots[i], batch.weights[i]
        old, new = batch.lists[i, 0], batch.lists[i, slot]
        if old != NONE:
            if not running.may_leave(clusters, old, weight):
                continue
            gain = running.cost(
                clusters, old, running.distance_to(clusters, old, batch, i), -weight
            )
            gain -= running.cost(
                clusters, new, running.distance_to(clusters, new, batch, i), weight
            )
            if len(tolls.prices):
                gain += toll(tolls, old, clusters.sizes[old] - 0.5) / weight
                gain -= toll(tolls, new, clusters.sizes[new] + 0.5) / weight
            if not gain + proposals.allowances[i] > 0:
                continue
            gained += weight * gain
            running.transfer(clusters, old, batch, i, -1)
        running.transfer(clusters, new, batch, i, 1)
        batch.lists[i, 0], batch.lists[i, slot] = new, old
    return gained
