"""The three parts of an EM step on a strip of rows: distances, shares and moments, in float64.

Each subtracts a component's mean from a row first, so that an offset costs no digits.
"""

from math import factorial
from typing import NamedTuple

import numpy as np

from dkmeans.kernels.compiling import inline, kernel
from dkmeans.kernels.shared.distance import frozen
from dkmeans.kernels.simd import vectors as simd

_LANES = simd.VECTOR_BYTES // 8
_NEGLIGIBLE = -37.0  # a share of exp(-37) no longer shows in a float64 sum that holds 1
_SERIES = tuple(1 / factorial(power) for power in range(15, -1, -1))
_MEMBERS = 64  # rows whose products are added while they sit in the L1 cache


class Shares(NamedTuple):
    """How a strip's rows are shared among the components."""

    table: np.ndarray  # (k, rows), each column adding up to 1
    labels: np.ndarray  # int32: the component of the largest share, the first in a tie
    log_density: np.ndarray


def widened(rows: np.ndarray) -> np.ndarray:
    """A float64 copy, with zeros up to whole vectors in both directions."""
    out = np.zeros([extent + -extent % _LANES for extent in rows.shape])
    out[: len(rows), : rows.shape[1]] = rows
    return out


def packed(factors: np.ndarray) -> np.ndarray:
    """Upper triangular (k, d, d) factors as (k, fours, d, 4): four columns side by side."""
    k, d, _ = factors.shape
    wide = np.pad(factors, [(0, 0), (0, 0), (0, -d % 4)])
    return np.ascontiguousarray(wide.reshape(k, d, -1, 4).swapaxes(1, 2))


def mahalanobis(rows: np.ndarray, means: np.ndarray, fours: np.ndarray) -> np.ndarray:
    """The (k, rows) squared lengths of (row - mean) @ factor, for `widened` rows."""
    d, table = means.shape[1], np.empty((len(means), len(rows)))
    tiles = simd.aligned((len(rows) // _LANES, d, _LANES), np.float64)
    tiles[:] = rows[:, :d].reshape(-1, _LANES, d).swapaxes(1, 2)
    _whiten(tiles, frozen(means), frozen(fours), simd.aligned((d, _LANES), np.float64), table)
    return table


def share_out(squares: np.ndarray, offsets: np.ndarray, n_rows: int) -> Shares:
    """From log p_j(x) = offsets[j] - squares[j] / 2, padded to whole vectors and used up."""
    labels, top, total = (np.empty(squares.shape[1], kind) for kind in (np.int32, float, float))
    _exponentiate(squares, frozen(offsets), labels, top, total)
    squares *= 1 / total
    return Shares(squares[:, :n_rows], labels[:n_rows], (top + np.log(total))[:n_rows])


class MomentSums:
    """Sums of share * (row - mean) and of its products, for each component."""

    def __init__(self, means: np.ndarray, full: bool) -> None:
        (k, self._d), self._means = means.shape, widened(means)
        width = self._means.shape[1]
        self._first = np.zeros((k, width))
        self._second = np.zeros((k, self._d + -self._d % 4 if full else 1, width))
        self._steps = simd.aligned((2, _MEMBERS, width), np.float64)

    def add(self, rows: np.ndarray, shares: np.ndarray) -> None:
        """Add `widened` rows, given their (k, rows) shares without padding."""
        scratch = np.empty(shares.shape[1] + 1, np.intp), *self._steps
        _add_moments(rows, frozen(shares), self._means, *scratch, self._first, self._second)

    def result(self) -> tuple[np.ndarray, np.ndarray]:
        """The (k, d) sums, and the (k, d, d) products or (k, d) squares."""
        first, second = self._first[:, : self._d], self._second[:, : self._d, : self._d]
        if self._second.shape[1] == 1:
            return first, second[:, 0]
        return first, np.tril(second) + np.tril(second, -1).mT


@kernel
def _whiten(
    tiles: np.ndarray, means: np.ndarray, fours: np.ndarray, steps: np.ndarray, table: np.ndarray
) -> None:
    (k, groups, d, _), width = fours.shape, simd.lanes(steps)
    for j in range(k):
        for t in range(len(tiles)):
            for f in range(d):
                step = simd.load(tiles, (t * d + f) * width) - simd.broadcast(means, j * d + f)
                simd.store(steps, f * width, step)
            total = simd.splat(0, steps)
            for g in range(groups):
                a = b = c = e = simd.splat(0, steps)
                for f in range(min(d, 4 * g + 4)):
                    x, at = simd.load(steps, f * width), ((j * groups + g) * d + f) * 4
                    a = simd.multiply_add(x, simd.broadcast(fours, at), a)
                    b = simd.multiply_add(x, simd.broadcast(fours, at + 1), b)
                    c = simd.multiply_add(x, simd.broadcast(fours, at + 2), c)
                    e = simd.multiply_add(x, simd.broadcast(fours, at + 3), e)
                total = total + (simd.multiply_add(a, a, b * b) + simd.multiply_add(c, c, e * e))
            simd.store(table, (j * len(tiles) + t) * width, total)


@kernel
def _exponentiate(
    table: np.ndarray, offsets: np.ndarray, labels: np.ndarray, top: np.ndarray, total: np.ndarray
) -> None:
    """Replace the squares by p_j(x) over the largest of them, whose logarithm is `top`."""
    k, stride = table.shape
    zero, half, floor = (
        simd.splat(0, table),
        simd.splat(-0.5, table),
        simd.splat(_NEGLIGIBLE, table),
    )
    for first in range(0, stride, simd.lanes(table)):
        best, which, sums = simd.splat(-np.inf, table), zero, zero
        for j in range(k):
            score = simd.load(table, j * stride + first) * half + simd.broadcast(offsets, j)
            simd.store(table, j * stride + first, score)
            which = simd.if_less(best, score, simd.splat(j, table), which)
            best = simd.if_less(best, score, score, best)
        for j in range(k):
            # exp(x) = exp(x / 64)^64, by a series: right to 1e-14 above the floor.
            x = simd.load(table, j * stride + first) - best
            small, power = x * simd.splat(1 / 64, table), zero
            for coefficient in _SERIES:
                power = simd.multiply_add(power, small, simd.splat(coefficient, table))
            for _ in range(6):
                power = power * power
            power = simd.if_less(floor, x, power, zero)
            simd.store(table, j * stride + first, power)
            sums = sums + power
        simd.store(labels, first, which)
        simd.store(top, first, best)
        simd.store(total, first, sums)


@kernel
def _add_moments(
    rows: np.ndarray,
    shares: np.ndarray,
    means: np.ndarray,
    members: np.ndarray,
    steps: np.ndarray,
    weighted: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
) -> None:
    d, full = rows.shape[1], second.shape[1] > 1
    for j in range(len(shares)):
        count = 0
        for i in range(shares.shape[1]):
            members[np.uintp(count)] = i
            count += shares[j, i] > 0
        for start in range(0, count, len(steps)):
            length = min(len(steps), count - start)
            for f in range(0, d, simd.lanes(rows)):
                mean = simd.load(means, j * d + f)
                sums = squares = simd.splat(0, rows)
                for t in range(length):
                    i = members[np.uintp(start + t)]
                    step = simd.load(rows, i * d + f) - mean
                    share = step * simd.broadcast(shares, j * shares.shape[1] + i)
                    sums, squares = sums + share, simd.multiply_add(share, step, squares)
                    simd.store(steps, t * d + f, step)
                    simd.store(weighted, t * d + f, share)
                simd.store(first, j * d + f, simd.load(first, j * d + f) + sums)
                if not full:
                    simd.store(second, j * d + f, simd.load(second, j * d + f) + squares)
            if full:
                _add_products(steps, weighted, length, second, j)


@inline
def _add_products(
    steps: np.ndarray, weighted: np.ndarray, length: int, second: np.ndarray, j: int
) -> None:
    _, height, d = second.shape
    for row in range(0, height, 4):
        for f in range(0, row + 4, simd.lanes(steps)):
            at = (j * height + row) * d + f
            a, b = simd.load(second, at), simd.load(second, at + d)
            c, e = simd.load(second, at + 2 * d), simd.load(second, at + 3 * d)
            for t in range(length):
                x = simd.load(steps, t * d + f)
                a = simd.multiply_add(x, simd.broadcast(weighted, t * d + row), a)
                b = simd.multiply_add(x, simd.broadcast(weighted, t * d + row + 1), b)
                c = simd.multiply_add(x, simd.broadcast(weighted, t * d + row + 2), c)
                e = simd.multiply_add(x, simd.broadcast(weighted, t * d + row + 3), e)
            simd.store(second, at, a)
            simd.store(second, at + d, b)
            simd.store(second, at + 2 * d, c)
            simd.store(second, at + 3 * d, e)
