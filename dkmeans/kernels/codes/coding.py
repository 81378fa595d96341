"""Rows rounded to one byte a value, each on a grid of its own."""

from math import frexp
from typing import NamedTuple

import numpy as np

from dkmeans.kernels.compiling import kernel, subroutine
from dkmeans.kernels.shared.distance import frozen
from dkmeans.kernels.simd import vectors as simd

MOST_FEATURES = 16384  # so that no dot product of bytes passes int32, nor a sum of them 2^24
STEP, NORM, TOTAL, ERROR = range(4)  # the columns of `Coded.facts`


class Frame(NamedTuple):
    """The coordinates (x - origin) * scale, in which lengths are near 1."""

    origin: np.ndarray  # (d,) float64, or float32 for such rows if it and `scale` fit
    scale: float  # a power of two

    @classmethod
    def around(cls, origin: np.ndarray, length: float) -> "Frame":
        """For points that typically lie `length` from `origin`."""
        return cls(frozen(origin), 2.0 ** -max(frexp(length)[1], -1000))

    @classmethod
    def plain(cls, n_features: int) -> "Frame":
        """For float32 points that are in a frame already."""
        return cls(frozen(np.zeros(n_features, np.float32)), 1.0)


class Coded(NamedTuple):
    """Row i stands for `codes[i] * facts[i, STEP]`."""

    codes: np.ndarray  # (n, padded d) int8
    # (n, 4) float32: the step; the coded row's squared length; the sum of its codes; and its
    # squared distance from the true row, which is infinite if that is not finite or too far out.
    facts: np.ndarray

    @classmethod
    def empty(cls, n_rows: int, n_features: int) -> "Coded":
        codes = simd.aligned((n_rows, padded(n_features)), np.int8)
        return cls(codes, np.empty((n_rows, 4), np.float32))

    def part(self, rows: slice | np.ndarray) -> "Coded":
        return Coded(self.codes[rows], self.facts[rows])


def padded(n_features: int) -> int:
    """The bytes of a coded row."""
    return n_features + -n_features % 32


def encode(rows: np.ndarray, frame: Frame, order: np.ndarray | None = None) -> Coded:
    """Code float32 or float64 rows, perhaps in another order."""
    out, places = Coded.empty(*rows.shape), np.arange(len(rows))
    if order is not None:
        places[order] = places.copy()
    _encode(frozen(rows), frame, places, np.zeros(out.codes.shape[1], np.float32), out)
    return out


def decode(coded: Coded) -> np.ndarray:
    """The padded float32 rows that the codes stand for, in their frame."""
    return coded.codes * coded.facts[:, STEP, None]


@kernel
def _encode(
    rows: np.ndarray,
    frame: Frame,
    places: np.ndarray,
    line: np.ndarray,
    out: Coded,
) -> None:
    for i in range(len(rows)):
        encode_row(rows, i, frame, line, out, places[i])


@subroutine
def encode_row(
    rows: np.ndarray, i: int, frame: Frame, line: np.ndarray, out: Coded, at: int
) -> None:
    """Code row i as row `at` of `out`. The padding of the float32 `line` must be zero."""
    row, origin, width = rows[i], frame.origin, len(line)
    scale = origin.dtype.type(frame.scale)
    for f in range(len(row)):
        line[f] = (row[f] - origin[f]) * scale
    widest = size = norm = total = error = simd.splat(0, simd.load_floats(line, 0))
    for f in range(0, width, 16):
        x = simd.load_floats(line, f)
        widest, size = simd.greater(simd.absolute(x), widest), size + x * x
    if not simd.sum_of_lanes(size) < 1e24:
        out.codes[at] = out.facts[at] = 0
        out.facts[at, ERROR] = np.inf
        return
    step = max(simd.greatest_lane(widest), np.float32(1e-15)) / np.float32(127)
    per_step = simd.splat(np.float32(1) / step, size)
    for f in range(0, width, 16):
        x = simd.load_floats(line, f) * per_step
        code = simd.nearest_integers(x)
        simd.store(out.codes, at * width + f, code)
        norm, total, error = norm + code * code, total + code, error + (x - code) * (x - code)
    out.facts[at, STEP], out.facts[at, TOTAL] = step, simd.sum_of_lanes(total)
    out.facts[at, NORM] = simd.sum_of_lanes(norm) * step * step
    out.facts[at, ERROR] = simd.sum_of_lanes(error) * step * step
