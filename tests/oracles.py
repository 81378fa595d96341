"""Slow, plain float64 NumPy versions of what dkmeans computes, and data to try them on."""

import numpy as np
from hypothesis import strategies as st
from scipy import sparse
from scipy.optimize import linprog

ALGORITHMS = ["lloyd", "auto", "hartigan"]


def blobs(n_rows, n_features, n_blobs, seed=0, spread=2.0):
    """Overlapping groups, so that a wrong label or a missed iteration shows."""
    rng = np.random.default_rng(seed)
    middles = rng.normal(0, spread, (n_blobs, n_features))
    return middles[rng.integers(n_blobs, size=n_rows)] + rng.normal(size=(n_rows, n_features))


def chunkings(length):
    """Chunk lengths that add up to `length`, zeros among them."""
    cuts = st.lists(st.integers(0, length), max_size=6)
    return cuts.map(lambda at: tuple(np.diff([0, *sorted(at), length]).tolist()))


def unit(x):
    return x / np.linalg.norm(x, axis=1, keepdims=True)


def squared_distances(x, centers):
    x = np.asarray(x, np.float64)
    return np.stack([((x - center) ** 2).sum(axis=1) for center in centers], axis=1)


def brute_labels(x, centers):
    return squared_distances(x, centers).argmin(axis=1)


def sse_of(x, centers, weights=None):
    errors = squared_distances(x, centers).min(axis=1)
    return float((errors if weights is None else errors * weights).sum())


def means_of(x, labels, n_clusters, weights=None):
    x = np.asarray(x, np.float64)
    weights = np.ones(len(x)) if weights is None else weights
    groups = (labels == j for j in range(n_clusters))
    return np.array([np.average(x[group], axis=0, weights=weights[group]) for group in groups])


def naive_lloyd(x, centers, weights=None, max_iter=300, spherical=False):
    """Centres, labels and SSE at the fixed point or after `max_iter`. No cluster may run empty."""
    for _ in range(max_iter):
        old, centers = centers, means_of(x, brute_labels(x, centers), len(centers), weights)
        centers = unit(centers) if spherical else centers
        if np.array_equal(old, centers):
            break
    return centers, brute_labels(x, centers), sse_of(x, centers, weights)


def move_gains(row, weight, own, sums, totals, spherical=False):
    """How far SSE falls if a row leaves cluster `own` for each cluster, from the objective itself.

    Up to a constant, a cluster's SSE is -|S|^2 / W, or -2 |S| on the sphere.
    """

    def cost(sums, totals):
        squares = (sums**2).sum(axis=-1)
        return -2 * np.sqrt(squares) if spherical else -squares / totals

    leaving = cost(sums[own], totals[own]) - cost(sums[own] - weight * row, totals[own] - weight)
    gains = leaving + cost(sums, totals) - cost(sums + weight * row, totals + weight)
    gains[own] = 0
    return gains


def naive_hartigan(x, centers, weights=None, max_iter=300, spherical=False):
    """The labels and the number of sweeps, visiting one row at a time."""
    x = np.asarray(x, np.float64)
    weights = np.ones(len(x)) if weights is None else weights
    labels, k = brute_labels(x, centers), len(centers)
    for sweep in range(1, max_iter + 1):
        sums = np.array([weights[labels == j] @ x[labels == j] for j in range(k)])
        totals = np.bincount(labels, weights, k)
        members, moved = np.bincount(labels[weights > 0], minlength=k), False
        for i, (row, weight) in enumerate(zip(x, weights, strict=True)):
            own = labels[i]
            if weight == 0 or members[own] == 1:
                continue
            gains = move_gains(row, weight, own, sums, totals, spherical)
            if gains.max() > 1e-10:
                labels[i], moved = gains.argmax(), True
                for j, sign in (own, -1), (labels[i], 1):
                    sums[j] += sign * weight * row
                    totals[j] += sign * weight
                    members[j] += sign
        if not moved:
            return labels, sweep
    return labels, max_iter


def cheapest_within(costs, low, high):
    """SciPy's optimum for giving each row one column, and each column `low` to `high` rows."""
    n, k = costs.shape
    rows, columns = (
        sparse.kron(sparse.eye(n), np.ones((1, k))),
        sparse.kron(np.ones((1, n)), sparse.eye(k)),
    )
    limits = sparse.vstack([columns, -columns]), [high] * k + [-low] * k
    return linprog(costs.ravel(), *limits, rows, np.ones(n)).fun
