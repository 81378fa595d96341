"""Pick rows at rates that grow with their error."""

import numpy as np

from dkmeans.kernels.compiling import kernel
from dkmeans.kernels.distance import frozen
from dkmeans.kernels.hashing import uniform_at
from dkmeans.kernels.sums import weights_or_empty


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
    out = np.empty(len(ids) + 1, np.intp)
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
    count = np.uintp(0)
    for i in range(len(ids)):
        rate = per_error * errors[i] + per_cluster[np.uint32(labels[i])]
        out[count] = i
        count += np.uintp(uniform_at(seed, ids[i]) < (rate * weights[i] if len(weights) else rate))
    return np.intp(count)
