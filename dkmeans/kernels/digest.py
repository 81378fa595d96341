"""A digest of rows that adds up over blocks, so that it is the same however they are cut."""

import numpy as np

from dkmeans.kernels.compiling import inline, kernel
from dkmeans.kernels.distance import frozen


def digest_rows(rows: np.ndarray, ids: np.ndarray) -> int:
    """The sum, modulo 2^64, of a hash of each C-ordered float row and its global number."""
    return int(_digest(frozen(rows.view(np.uint32)), frozen(ids)))


@inline
def _mixed(z: np.uint64) -> np.uint64:
    """SplitMix64's finaliser: one to one, and each bit in reaches every bit out."""
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@kernel
def _digest(words: np.ndarray, ids: np.ndarray) -> np.uint64:
    total = np.uint64(0)
    for i in range(len(words)):
        row = _mixed(np.uint64(ids[i] + 1))
        for f in range(words.shape[1]):
            total += _mixed(row + ((np.uint64(f) << np.uint64(32)) | np.uint64(words[i, f])))
    return total
