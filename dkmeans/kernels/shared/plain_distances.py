"""Float64 distances from rows to points, where no product of matrices gives them exactly.

Lanes are rows, so each distance adds its features in order, on every processor.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dkmeans.kernels.compiling import kernel
from dkmeans.kernels.shared.distance import frozen
from dkmeans.kernels.simd import vectors as simd

_LANES = simd.VECTOR_BYTES // 8
_TABLE_VALUES = 1 << 16  # a table that stays in the processor's cache
_UNSCALED = frozen(np.empty((0, 0)))


class TwoNearest(NamedTuple):
    """For each row: its nearest point (the first, in a tie), and the two least distances."""

    labels: np.ndarray  # int32
    near: np.ndarray
    second: np.ndarray  # infinite if there is only one point


def strips(n_rows: int, n_points: int) -> Iterator[slice]:
    """Runs of rows whose table against so many points is small."""
    length = max(4, _TABLE_VALUES // n_points // _LANES) * _LANES
    return (slice(start, min(start + length, n_rows)) for start in range(0, n_rows, length))


def distance_table(rows: np.ndarray, points: np.ndarray, metric: str) -> np.ndarray:
    """The (n_points, n_rows) distances. Under "cosine", all must have unit length."""
    return _finished(_sums(rows, points, _UNSCALED, metric != "manhattan"), metric)[:, : len(rows)]


def scaled_table(rows: np.ndarray, points: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """The squared lengths of (row - point) * that point's scales; rows padded to whole vectors."""
    return _sums(rows, points, frozen(scales), True)


def two_nearest(rows: np.ndarray, points: np.ndarray, metric: str) -> TwoNearest:
    """Search all points for each row."""
    n = len(rows)
    found = np.empty(n + _LANES, np.int32), np.empty(n + _LANES), np.empty(n + _LANES)
    for part in strips(n, len(points)):
        _two_least(_sums(rows[part], points, _UNSCALED, metric != "manhattan"), part.start, *found)
    return TwoNearest(found[0][:n], *(_finished(sums[:n], metric) for sums in found[1:]))


def _finished(sums: np.ndarray, metric: str) -> np.ndarray:
    if metric == "euclidean":
        return np.sqrt(sums, out=sums)
    if metric == "cosine":  # between unit vectors, 1 - x.c = |x - c|^2 / 2
        sums *= 0.5
    return sums


def _sums(rows: np.ndarray, points: np.ndarray, scales: np.ndarray, square: bool) -> np.ndarray:
    """The table of summed absolute or squared differences, padded to whole vectors."""
    table = np.empty((len(points), -(-len(rows) // _LANES) * _LANES))
    tile = simd.aligned((rows.shape[1], _LANES), np.float64)
    _fill(frozen(rows), frozen(np.asarray(points, np.float64)), scales, square, tile, table)
    return table


@kernel
def _fill(
    rows: np.ndarray,
    points: np.ndarray,
    scales: np.ndarray,
    square: bool,
    tile: np.ndarray,
    table: np.ndarray,
) -> None:
    (n, d), k, width, stride = rows.shape, len(points), simd.lanes(tile), table.shape[1]
    for first in range(0, n, width):
        for r in range(width):
            i = np.uintp(min(first + r, n - 1))
            for f in range(d):
                tile[np.uintp(f), np.uintp(r)] = rows[i, np.uintp(f)]
        for j in range(0, k, 3):  # three points at a time hide the latency of an addition
            p, q = min(j + 1, k - 1), min(j + 2, k - 1)
            a = b = c = simd.splat(0, tile)
            for f in range(d):
                x = simd.load(tile, f * width)
                u = x - simd.broadcast(points, j * d + f)
                v = x - simd.broadcast(points, p * d + f)
                w = x - simd.broadcast(points, q * d + f)
                if len(scales):
                    u = u * simd.broadcast(scales, j * d + f)
                    v = v * simd.broadcast(scales, p * d + f)
                    w = w * simd.broadcast(scales, q * d + f)
                if square:
                    a, b, c = a + u * u, b + v * v, c + w * w
                else:
                    a, b, c = a + simd.absolute(u), b + simd.absolute(v), c + simd.absolute(w)
            simd.store(table, j * stride + first, a)
            simd.store(table, p * stride + first, b)
            simd.store(table, q * stride + first, c)


@kernel
def _two_least(
    table: np.ndarray, offset: int, labels: np.ndarray, near: np.ndarray, second: np.ndarray
) -> None:
    k, stride = table.shape
    for first in range(0, stride, simd.lanes(table)):
        best, runner_up, which = (
            simd.splat(np.inf, table),
            simd.splat(np.inf, table),
            simd.splat(0, table),
        )
        for j in range(k):
            value = simd.load(table, j * stride + first)
            loser = simd.if_less(best, value, value, best)
            runner_up = simd.if_less(loser, runner_up, loser, runner_up)
            which = simd.if_less(value, best, simd.splat(j, table), which)
            best = simd.if_less(best, value, best, value)
        simd.store(labels, offset + first, which)
        simd.store(near, offset + first, best)
        simd.store(second, offset + first, runner_up)
