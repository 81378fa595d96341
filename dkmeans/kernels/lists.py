"""Listing the rows that pass a test, 64 at a time.

Writing each row and advancing only on a pass looks cheaper, but then every load waits for the test.
"""

import numpy as np

from dkmeans.kernels.compiling import inline
from dkmeans.kernels.vectors import lowest_bit


@inline
def list_bits(bits: int, first: int, out: np.ndarray, count: int) -> int:
    """Append `first` plus the position of each set bit to `out[:count]`. Returns the new count."""
    while bits:
        out[np.uintp(count)] = first + lowest_bit(bits)
        bits &= bits - 1
        count += 1
    return count
