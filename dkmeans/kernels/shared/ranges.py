"""Checking every value of a block in one pass over memory."""

import numpy as np

from dkmeans.kernels.compiling import kernel
from dkmeans.kernels.shared.distance import frozen
from dkmeans.kernels.simd.vectors import absolute, lanes, load, not_less_bits, splat


def all_within(values: np.ndarray, limit: float) -> bool:
    """Whether no float32 or float64 value is NaN, infinite, or larger in size than `limit`."""
    fits = limit < float(np.finfo(values.dtype).max)
    beyond = np.nextafter(values.dtype.type(limit), np.inf) if fits else values.dtype.type(np.inf)
    return _all_below(frozen(values).reshape(-1), beyond)


@kernel
def _all_below(values: np.ndarray, beyond: float) -> bool:
    width, outside = lanes(values), 0
    part = len(values) // (4 * width) * width
    for at in range(0, part, width):  # four streams keep more of the memory's channels busy
        for stream in range(4):
            sizes = absolute(load(values, at + stream * part))
            outside |= not_less_bits(sizes, splat(beyond, values))
    for at in range(4 * part, len(values)):
        outside |= not abs(values[at]) < beyond
    return not outside
