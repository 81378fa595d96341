"""Merge the clusters that cost least to merge, and split as many of those that gain most."""

from math import ceil

import numpy as np

from dkmeans.algorithms.hartigan.sweeps import hartigan
from dkmeans.algorithms.shared.assignment import nearest_errors
from dkmeans.algorithms.shared.problem import Clustering, Problem
from dkmeans.algorithms.shared.stopping import StopRule, steady
from dkmeans.engine.block import Block
from dkmeans.kernels.any_rows import (
    directions,
    means,
    ranked,
    replaced,
    squared_errors,
    squared_shifts,
    sums_by_label,
)
from dkmeans.kernels.nearest.codebook import Codebook
from dkmeans.kernels.shared.hashing import stream, uniform
from dkmeans.kernels.sparse.rows import Rows

_ROUNDS = 16  # at effort 1
_SPLIT_STEPS = 3
_NEIGHBOURS = 8  # among which a cluster looks for the cheapest merge
_WORTHWHILE = 1e-3  # of the SSE, for a round


def merge_and_split(sample: Problem, best: Clustering, stop: StopRule, effort: float) -> Clustering:
    """For rows in one block of this process, while that lowers the SSE."""
    [block], tries = sample.blocks.at_hand(), ceil(2 * effort)
    for turn in range(ceil(_ROUNDS * effort) if len(best.centers) > 2 else 0):
        seed, before = stream(sample.seed, "split", turn), best.objective
        centers = _exchanged(block, best.centers, seed, _WORTHWHILE * before)
        if centers is not None:
            centers = directions(centers, best.centers) if sample.spherical else centers
            [found] = hartigan(sample, [centers], stop)
            best = found if steady(found.objective) < steady(before) else best
        if not (tries := tries - (best.objective > before * (1 - _WORTHWHILE))):
            break
    return best


def _exchanged(block: Block, centers: Rows, seed: int, worthwhile: float) -> Rows | None:
    """The centres after all exchanges that gain, unless that is too little."""
    book = Codebook(centers)
    labels, errors = nearest_errors(block, book)
    masses = np.bincount(labels, block.weights, len(book)).astype(np.float64)
    halves, gains = _splits(block, book, labels, block.weigh(errors), seed)
    partners, costs = _merges(book, masses)
    free, exchanges, gained = np.ones(len(book), bool), [], 0.0
    cheapest = iter(np.argsort(costs, kind="stable"))
    for split in np.argsort(-gains, kind="stable"):
        if not free[split]:
            continue
        free[split] = False
        one = next((j for j in cheapest if free[j] and free[partners[j]]), None)
        if one is None or gains[split] <= costs[one]:
            break
        free[one] = free[partners[one]] = False
        exchanges.append((one, partners[one], split))
        gained += gains[split] - costs[one]
    if gained <= worthwhile:
        return None
    ones, others, splits = np.array(exchanges).T
    shares = masses[others] / np.maximum(masses[ones] + masses[others], np.finfo(float).tiny)
    merged = centers[ones] + shares[:, None] * (centers[others] - centers[ones])
    new = np.concatenate([merged, halves[2 * splits], halves[2 * splits + 1]])
    return replaced(centers, np.concatenate([ones, others, splits]), new)


def _splits(
    block: Block, book: Codebook, labels: np.ndarray, errors: np.ndarray, seed: int
) -> tuple[Rows, np.ndarray]:
    """By 2-means within each cluster: its halves, one after the other, and the fall of SSE."""
    k, priorities = len(book), steady(errors) / -np.log(uniform(seed, block.ids))
    highest, drawn = np.zeros(k), np.zeros(k, np.intp)
    np.maximum.at(highest, labels, priorities)
    first = np.flatnonzero(priorities == highest[labels])
    drawn[labels[first]] = first
    # The second half starts towards one of the cluster's rows. At the row, it would stay alone.
    seconds = book.centers + np.full((k, 1), 0.25) * (block.rows[drawn] - book.centers)
    halves = np.concatenate([book.centers, seconds])[np.arange(2 * k).reshape(2, k).T.ravel()]
    for _ in range(_SPLIT_STEPS):
        both = Codebook(halves)
        near, far = (squared_errors(block.rows, both, 2 * labels + side) for side in (0, 1))
        sums = sums_by_label(block.rows, block.weights, 2 * labels + (far < near), 2 * k)
        halves = means(sums, halves)
    apart = squared_shifts(halves[np.arange(0, 2 * k, 2)], halves[np.arange(1, 2 * k, 2)])
    return halves, _rise(sums.masses[::2], sums.masses[1::2], apart)


def _merges(book: Codebook, masses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each cluster's cheapest partner, and what merging them adds to the SSE."""
    near, apart = ranked(book.centers, book, min(len(book), 1 + _NEIGHBOURS))
    every = np.arange(len(book))
    costs = np.where(near == every[:, None], np.inf, _rise(masses[:, None], masses[near], apart))
    best = every, costs.argmin(axis=1)
    return near[best], costs[best]


def _rise(one: np.ndarray, other: np.ndarray, apart: np.ndarray) -> np.ndarray:
    """Ward's cost of joining two masses at that squared distance."""
    return steady(one * (other / np.maximum(one + other, np.finfo(float).tiny)) * apart)
