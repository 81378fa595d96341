"""Merge centres into groups, and turn per-centre results into per-group ones."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.cluster import hierarchy
from scipy.spatial.distance import cdist, pdist

from dkmeans.engine.block import Block

Step = Callable[..., np.ndarray]
_TABLE_VALUES = 1 << 18


def group(
    centers: np.ndarray, sizes: np.ndarray, count: int, linkage: str, metric: str
) -> np.ndarray:
    """Each centre's int32 group, numbered in order of appearance. `metric` is a SciPy name."""
    live = np.flatnonzero(sizes)
    if count == len(live):
        groups = np.arange(count)
    elif linkage == "single":
        tree = hierarchy.single(pdist(centers[live], metric))
        groups = _cut(tree[:, :2].astype(np.intp), count)
    else:
        groups = _cut(_ward(centers[live], sizes[live]), count)
    # A centre without rows would only bridge or use up groups, so it joins its neighbour's.
    out = np.empty(len(centers), np.int32)
    out[live] = groups
    out[sizes == 0] = groups[cdist(centers[sizes == 0], centers[live], metric).argmin(axis=1)]
    return out


def _ward(centers: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The pairs of a linkage matrix, each the merge that raises the SSE least.

    SciPy's own Ward linkage would count each centre as one row, whatever its cluster's size.
    """
    centers, sizes, k = centers.copy(), sizes.astype(np.float64), len(centers)
    nodes, pairs = np.arange(k), np.empty((k - 1, 2), np.intp)
    partners, rises = np.zeros(k, np.intp), np.full(k, np.inf)
    stale = np.arange(k)
    for step in range(k - 1):
        for i in stale:
            costs = cdist(centers[i : i + 1], centers, "sqeuclidean")[0]
            costs *= sizes * sizes[i] / (sizes + sizes[i])
            costs[sizes == 0] = costs[i] = np.inf
            partners[i], rises[i] = costs.argmin(), costs.min()
        a = rises.argmin()
        b = partners[a]
        pairs[step], nodes[a] = (nodes[a], nodes[b]), k + step
        centers[a] += (centers[b] - centers[a]) * (sizes[b] / (sizes[a] + sizes[b]))
        sizes[a], sizes[b], rises[b] = sizes[a] + sizes[b], 0, np.inf
        # A merged cluster is no cheaper to join than the cheaper of its parts was.
        stale = np.flatnonzero(((partners == a) | (partners == b)) & (sizes > 0))
    return pairs


def _cut(pairs: np.ndarray, count: int) -> np.ndarray:
    """Exactly `count` groups, also where merges tie: SciPy cuts by height, so give it ranks."""
    ranks = np.arange(len(pairs), dtype=np.float64)
    sizes = [1] * (len(pairs) + 1)
    for a, b in pairs:
        sizes.append(sizes[a] + sizes[b])
    tree = np.column_stack([pairs, ranks, sizes[len(pairs) + 1 :]])
    found = hierarchy.fcluster(tree, len(pairs) - count, "distance")
    _, first, groups = np.unique(found, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[groups]


def means(centers: np.ndarray, sizes: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """The mean of each group's centres, weighted by their sizes."""
    out = np.zeros((groups.max() + 1, centers.shape[1]))
    np.add.at(out, groups, centers * (sizes / np.bincount(groups, sizes)[groups])[:, None])
    return out


def relabelled(block: Block, groups: np.ndarray, step: Step, *args: Any) -> np.ndarray:
    """The groups of the labels that `step` gives."""
    return groups[step(block, *args)]


def least(block: Block, groups: np.ndarray, step: Step, *args: Any) -> np.ndarray:
    """The least of each group's columns."""
    return _reduced(np.minimum, block, groups, step, args)


def summed(block: Block, groups: np.ndarray, step: Step, *args: Any) -> np.ndarray:
    """The sum of each group's columns."""
    return _reduced(np.add, block, groups, step, args)


def _reduced(
    how: np.ufunc, block: Block, groups: np.ndarray, step: Step, args: tuple[Any, ...]
) -> np.ndarray:
    order = np.argsort(groups, kind="stable")
    starts = np.flatnonzero(np.diff(groups[order], prepend=-1))
    out, length = np.empty((len(block), len(starts))), max(1, _TABLE_VALUES // len(groups))
    for first in range(0, len(block), length):
        some = np.arange(first, min(first + length, len(block)))
        out[some] = how.reduceat(step(block.take(some), *args)[:, order], starts, axis=1)
    return out
