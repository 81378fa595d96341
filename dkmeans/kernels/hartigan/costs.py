"""What a move costs and gains, for each unit of the row's weight.

With D a row's squared distance to a centre, w its weight and M the cluster's weight, joining adds
w D M / (M + w) to the SSE and leaving takes w D M / (M - w) from it. On the sphere a cluster's SSE
is 2 (W - |S|), with S the sum of its rows; there M is |S|, and those two terms are only bounds.
"""

import numpy as np

from dkmeans.kernels.compiling import inline

Side = tuple[float, float, float]  # the squared distance to a centre, its mass, and its length
_EPS = float(np.finfo(np.float64).eps)


@inline
def joining(squared: float, mass: float, weight: float, spherical: bool) -> float:
    """What a row adds to the SSE of a cluster that it joins."""
    share = mass / (mass + weight)
    if not spherical:
        return share * squared
    return 2 * share * squared / (1 + np.sqrt(max(0.0, 1 - share * (1 - share) * squared)))


@inline
def leaving(squared: float, mass: float, others: float, weight: float, spherical: bool) -> float:
    """What it takes from that of the cluster that it leaves, whose other rows weigh `others`."""
    if not spherical:
        return squared * (mass / others) if others > 0 else 0.0
    share, own = mass / (mass + weight), weight / (mass + weight)
    surplus = share - own
    root = np.sqrt(surplus * surplus + share * own * squared)
    return 2 * share * squared / (root + surplus) if surplus > 0 else 2 * (root - surplus) / own


@inline
def is_cheaper(cost: float, j: int, least: float, best: int) -> bool:
    """Costs that agree in 32 bits tie, and the lower number wins: rounding decides nothing."""
    return (_leading_bits(cost), j) < (_leading_bits(least), best)


@inline
def _leading_bits(value: float) -> float:
    spread = value * (2.0**21 + 1)  # Veltkamp's split
    return spread - (spread - value)


@inline
def truly_gains(
    own: Side, best: Side, others: float, weight: float, n_features: int, spherical: bool
) -> bool:
    """Whether a move gains more than rounding could feign. Then SSE truly falls, and sweeps end."""
    error = (n_features + 64) * _EPS
    here = max(0.0, np.sqrt(own[0]) * (1 - error) - 4 * _EPS * own[2])
    there = np.sqrt(best[0]) * (1 + error) + 4 * _EPS * best[2]
    most_cost = joining(there * there, best[1], weight, spherical)
    return most_cost < leaving(here * here, own[1], others, weight, spherical)
