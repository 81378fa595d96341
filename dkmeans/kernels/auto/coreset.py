"""Pick rows at rates that grow with their error."""

import numpy as np

from dkmeans.kernels.compiling import kernel
from dkmeans.kernels.shared.distance import frozen
from dkmeans.kernels.shared.hashing import uniform_at
from dkmeans.kernels.shared.sums import weights_or_empty
from dkmeans.kernels.simd.vectors import list_bits


def important(
    seed: int,
    ids: np.ndarray,
    weights: np.ndarray | None,
    labels: np.ndarray,
    errors: np.ndarray,
    per_error: float,
    per_cluster: np.ndarray,
) -> np.ndarray:
    """Positions whose random number is below weight * (per_error * error + per_cluster[label])."""
    out = np.empty(len(ids), np.intp)
    columns = frozen(ids), weights_or_empty(weights), frozen(labels), frozen(errors)
    return out[: _pick(seed, *columns, per_error, frozen(per_cluster), out)].copy()


@kernel
def _pick(
    seed: int,
    ids: np.ndarray,
    weights: np.ndarray,
    labels: np.ndarray,
    errors: np.ndarray,
    per_error: float,
    per_cluster: np.ndarray,
    out: np.ndarray,
) -> int:
    count = 0
    for first in range(0, len(ids), 64):
        bits = 0
        for r in range(min(64, len(ids) - first)):
            i = np.uintp(first + r)
            rate = per_error * errors[i] + per_cluster[np.uint32(labels[i])]
            bits |= (uniform_at(seed, ids[i]) < (rate * weights[i] if len(weights) else rate)) << r
        count = list_bits(bits, first, out, count)
    return count
