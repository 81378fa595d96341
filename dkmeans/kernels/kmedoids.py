"""What exchanging a medoid for a candidate would cost, for all medoids in one sweep.

The decomposition is that of FastPAM (Schubert and Rousseeuw, 2021): a row nearer to the candidate
than to its medoid moves whichever medoid goes; any other row moves only if its own does.
"""

import numpy as np

from dkmeans.kernels.compiling import kernel
from dkmeans.kernels.shared.distance import frozen
from dkmeans.kernels.shared.plain_distances import TwoNearest
from dkmeans.kernels.shared.sums import weights_or_empty


def swap_costs(
    table: np.ndarray, weights: np.ndarray | None, found: TwoNearest, n_medoids: int
) -> np.ndarray:
    """The (n_candidates, n_medoids) changes of the objective, from a candidate-by-row table."""
    costs = np.zeros((len(table), n_medoids))
    _add_costs(frozen(table), weights_or_empty(weights), *map(frozen, found), costs)
    return costs


@kernel
def _add_costs(
    table: np.ndarray,
    weights: np.ndarray,
    labels: np.ndarray,
    near: np.ndarray,
    second: np.ndarray,
    costs: np.ndarray,
) -> None:
    for c in range(len(table)):
        shared = 0.0
        for i in range(len(labels)):
            distance, weight = table[c, i], weights[i] if len(weights) else 1.0
            kept = distance if distance < near[i] else near[i]
            orphaned = distance if distance < second[i] else second[i]
            shared += weight * (kept - near[i])
            costs[c, np.uint32(labels[i])] += weight * (orphaned - kept)
        for j in range(costs.shape[1]):
            costs[c, j] += shared
