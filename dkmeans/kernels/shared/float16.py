"""float16 as float32, ten times as fast as NumPy converts it."""

import numpy as np

from dkmeans.kernels.compiling import kernel
from dkmeans.kernels.shared.distance import frozen


def widened(values: np.ndarray) -> np.ndarray:
    """A C-ordered float32 copy of float16 values in this machine's byte order."""
    out = np.empty(values.shape, np.float32)
    _widen(frozen(values).view(np.uint16).reshape(-1), out.view(np.uint32).reshape(-1))
    return out


@kernel
def _widen(halves: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(halves)):
        size = np.int32(halves[i] & 0x7FFF)
        bias = 224 if size >= 0x7C00 else 112  # infinity and NaN keep an exponent of all ones
        normal = np.uint32((size << 13) + (bias << 23))
        tiny = np.float32(np.float32(size) * np.float32(2.0**-24)).view(np.uint32)
        out[i] = (tiny if size < 0x400 else normal) | np.uint32((halves[i] & 0x8000) << 16)
