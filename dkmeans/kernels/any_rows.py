"""What algorithms do with rows and centres, whether those are dense or sparse.

Centres take the form of the rows while they are fitted. A codebook may hold either form.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from dkmeans.kernels import separation
from dkmeans.kernels.lloyd import assignment
from dkmeans.kernels.nearest import search as nearest
from dkmeans.kernels.nearest.codebook import Codebook
from dkmeans.kernels.ranking import search as ranking
from dkmeans.kernels.shared import distance, hashing, moments
from dkmeans.kernels.shared import sums as dense_sums
from dkmeans.kernels.sparse import distance as sparse_distance
from dkmeans.kernels.sparse import search
from dkmeans.kernels.sparse import sums as sparse_sums
from dkmeans.kernels.sparse.rows import Rows, SparseRows, dense
from dkmeans.kernels.sparse.sums import SparseSums

if TYPE_CHECKING:  # as with `Rows`
    AnySums = Any
else:
    AnySums = dense_sums.Sums | SparseSums


def is_sparse(rows: Rows) -> bool:
    return isinstance(rows, SparseRows)


def zeros(count: int, width: int, sparse: bool) -> Rows:
    """So many points at the origin."""
    return sparse_distance.no_rows(count, width) if sparse else np.zeros((count, width))


def replaced(points: Rows, positions: np.ndarray, others: Rows) -> Rows:
    """With `others` at these positions, in a copy if there are any."""
    if not len(positions):
        return points
    if not is_sparse(points):
        points = points.copy()
        points[positions] = others
        return points
    order = np.arange(len(points))
    order[positions] = len(points) + np.arange(len(others))
    return np.concatenate([points, others])[order]


def undefined(count: int, width: int, sparse: bool) -> Rows:
    """So many points whose length is NaN."""
    if not sparse:
        return np.full((count, width), np.nan)
    return SparseRows(
        np.arange(count + 1), np.zeros(count, np.int32), np.full(count, np.nan), width
    )


def are_zero(points: Rows) -> np.ndarray:
    """Which points lie at the origin."""
    return points.counts == 0 if is_sparse(points) else ~points.any(axis=1)


def direct_errors(rows: Rows, centers: Rows, labels: np.ndarray | None = None) -> np.ndarray:
    """`squared_errors` with the same bits in either form, by default to the first centre.

    For sparse rows that takes a step for each value of the centre.
    """
    labels = np.zeros(len(rows), np.int32) if labels is None else labels
    return (sparse_distance if is_sparse(rows) else distance).squared_errors(rows, centers, labels)


def squared_lengths(points: Rows) -> np.ndarray:
    return direct_errors(points, zeros(1, points.shape[1], is_sparse(points)))


def directions(points: Rows, fallback: Rows, without: np.ndarray | bool = False) -> Rows:
    """`normalized`, but with the rows of `fallback` for zeros, and where `without` says so."""
    lacking = np.flatnonzero(are_zero(points) | without)
    return replaced(normalized(points), lacking, fallback[lacking])


def squared_shifts(new: Rows, old: Rows) -> np.ndarray:
    """Each centre's squared distance from where it was."""
    return direct_errors(new, old, np.arange(len(new), dtype=np.int32))


def normalized(points: Rows) -> Rows:
    """Float64 points at unit length; dense ones are scaled in place. Zeros stay zeros."""
    lengths = np.sqrt(squared_lengths(points))
    lengths[lengths == 0] = 1
    if is_sparse(points):
        return points.holding(points.values / np.repeat(lengths, points.counts))
    points /= lengths[:, None]
    return points


def labels_of(rows: Rows, book: Codebook) -> np.ndarray:
    """Each row's nearest centre."""
    if is_sparse(rows):
        return search.labels_of(rows, book.packed(search.Centers.of))
    return nearest.labels_of(rows, book)


def ranked(rows: Rows, book: Codebook, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Each row's n nearest centres, and the squared distances."""
    if is_sparse(rows):
        return search.ranked(rows, book.packed(search.Centers.of), n)
    return ranking.ranked(rows, book, n)


def squared_errors(rows: Rows, book: Codebook, labels: np.ndarray) -> np.ndarray:
    """Each row's squared distance to the centre that its int32 label names."""
    if is_sparse(rows):
        return search.squared_errors(rows, book.packed(search.Centers.of), labels)
    return distance.squared_errors(rows, book.centers, labels)


def all_squared_distances(rows: Rows, book: Codebook) -> np.ndarray:
    """The (n, k) table."""
    if is_sparse(rows):
        return search.all_squared_distances(rows, book.packed(search.Centers.of))
    return distance.all_squared_distances(rows, book.centers)


def own_and_other(rows: Rows, book: Codebook, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's distance to its own centre and to the nearest other, if there is one."""
    if not is_sparse(rows):
        return separation.own_and_other(rows, book.centers, labels)
    other = np.full(len(rows), np.inf)
    if len(book) > 1:
        found, squares = ranked(rows, book, 2)
        other = np.where(found[:, 0] == labels, squares[:, 1], squares[:, 0])
    return np.sqrt(squared_errors(rows, book, labels)), np.sqrt(other)


def sums_by_label(
    rows: Rows, weights: np.ndarray | None, labels: np.ndarray, n_clusters: int
) -> AnySums:
    """Sum rows under int32 labels."""
    kind = sparse_sums if is_sparse(rows) else dense_sums
    return kind.sums_by_label(rows, weights, labels, n_clusters)


def combine(first: AnySums, second: AnySums) -> AnySums:
    """The sums of the rows of both."""
    return (sparse_sums if isinstance(first, SparseSums) else dense_sums).combine(first, second)


def gathered(parts: Sequence[tuple[np.ndarray, AnySums]], n_clusters: int) -> AnySums:
    """The total of two sums that each cover some clusters only, and come with their places."""
    if not isinstance(parts[0][1], SparseSums):
        return dense_sums.gathered(parts, n_clusters)
    return combine(*(sparse_sums.placed(sums, places, n_clusters) for places, sums in parts))


def means(sums: AnySums, fallback: Rows | None = None) -> Rows:
    """Each cluster's mean. Without weight it gets its row of `fallback`, or else zeros."""
    if not isinstance(sums, SparseSums):
        zero = np.broadcast_to(0.0, sums.high[:, :-1].shape)
        return dense_sums.means(sums, zero if fallback is None else fallback)
    found, empty = sparse_sums.means(sums), np.flatnonzero(sums.members == 0)
    return found if fallback is None else replaced(found, empty, fallback[empty])


def mean_of(rows: Rows, weights: np.ndarray | None) -> Rows:
    """Of all rows, as one point."""
    return means(sums_by_label(rows, weights, np.zeros(len(rows), np.int32), 1))


def sse_change(sums: AnySums, old: Rows, new: Rows) -> float:
    """How the SSE of the summed rows changes when their centres move from `old` to `new`."""
    if not isinstance(sums, SparseSums):
        return assignment.sse_change(sums, old, new)
    middles = means(sums)
    return float(sums.masses @ (squared_shifts(middles, new) - squared_shifts(middles, old)))


def moments_of(rows: Rows, weights: np.ndarray | None) -> tuple[np.ndarray, ...]:
    """A typical point, about which the sums of w x and of w x^2 lose no digits; and those."""
    if is_sparse(rows):
        origin = dense(mean_of(rows, weights))[0]
        return origin, *sparse_sums.moments_about(rows, weights, origin)
    weighted = range(len(rows)) if weights is None else np.flatnonzero(weights)
    typical = np.sort(rows[weighted[:: max(1, len(weighted) // 15)]], axis=0)
    origin = typical[len(typical) // 2].astype(np.float64)
    return origin, *moments.moments_about(rows, weights, origin)


def digest_rows(rows: Rows, ids: np.ndarray) -> int:
    """The sum, modulo 2^64, of a hash of each row and its global number."""
    if not is_sparse(rows):
        return hashing.digest_rows(rows, ids)
    places = np.repeat(ids * rows.width, rows.counts) + rows.columns
    return hashing.digest_rows(rows.values[:, None], places)
