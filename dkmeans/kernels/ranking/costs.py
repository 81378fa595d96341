"""What a centre costs a row. These float64 figures decide every rank; screens only rule out."""

from typing import NamedTuple

import numpy as np

from dkmeans.kernels.compiling import inline, kernel
from dkmeans.kernels.shared.distance import frozen, squared_distance
from dkmeans.kernels.shared.hashing import uniform_at

LIGHTEST = 1e-12  # a screen's products with a smaller weight could underflow
_NO_WEIGHTS, _NO_IDS = frozen(np.empty(0)), frozen(np.empty(0, np.int64))


class Terms(NamedTuple):
    """Row i pays `weights[i] * squared distance + jitter * u`, and the centre's price.

    u is a hash in (0, 1) of the row's id and the centre, which lets prices part identical rows.
    """

    prices: np.ndarray  # (k,)
    weights: np.ndarray = _NO_WEIGHTS  # empty stands for all ones
    ids: np.ndarray = _NO_IDS  # needed only with jitter
    jitter: float = 0.0
    seed: int = 0

    def bounds(self, scale: float, dtype: np.dtype, length: int) -> np.ndarray:
        """(2, length): the prices in a screen's units, rounded down, and up with the jitter."""
        kind, out = np.finfo(dtype), np.zeros((2, length), dtype)
        with np.errstate(over="ignore", invalid="ignore"):
            prices, jitter = self.prices * scale * scale, self.jitter * scale * scale
            margin = 4 * float(kind.eps) * (np.abs(prices) + jitter) + float(kind.tiny)
            out[0, : len(prices)] = np.fmax(np.minimum(prices - margin, kind.max / 8), -np.inf)
            out[1, : len(prices)] = np.fmin(
                np.maximum(prices + jitter + margin, -kind.max / 8), np.inf
            )
        return out


class Ranked(NamedTuple):
    """Each row's centres, the cheapest first. The lower number wins a tie."""

    labels: np.ndarray  # (m, n) int32
    costs: np.ndarray  # (m, n) float64, without the prices


@inline
def weight_of(terms: Terms, i: int) -> float:
    return terms.weights[i] if len(terms.weights) else 1.0


@inline
def cost_of(rows: np.ndarray, i: int, centers: np.ndarray, j: int, terms: Terms) -> float:
    """Without the price."""
    cost = weight_of(terms, i) * squared_distance(rows, i, centers, j)
    if terms.jitter:
        cost += terms.jitter * uniform_at(terms.seed, terms.ids[i] * len(centers) + j)
    return cost


@inline
def clear(out: Ranked, i: int) -> None:
    for at in range(out.labels.shape[1]):
        out.labels[i, at], out.costs[i, at] = 0, np.inf


@inline
def offer(rows: np.ndarray, i: int, centers: np.ndarray, j: int, terms: Terms, out: Ranked) -> None:
    """Put a centre in its place among a row's. Centres must come in rising order."""
    cost, labels, costs = cost_of(rows, i, centers, j, terms), out.labels[i], out.costs[i]
    priced, at = cost + terms.prices[np.uintp(j)], len(labels)
    while at and priced < costs[at - 1] + terms.prices[np.uint32(labels[at - 1])]:
        if at < len(labels):
            labels[at], costs[at] = labels[at - 1], costs[at - 1]
        at -= 1
    if at < len(labels):
        labels[at], costs[at] = j, cost


def costs_under(
    rows: np.ndarray, centers: np.ndarray, labels: np.ndarray, terms: Terms
) -> np.ndarray:
    """What each row pays for the centre that its int32 label names, without the price."""
    out = np.empty(len(rows))
    _costs(frozen(rows), centers, frozen(labels), terms, out)
    return out


@kernel
def _costs(
    rows: np.ndarray, centers: np.ndarray, labels: np.ndarray, terms: Terms, out: np.ndarray
) -> None:
    for i in range(len(rows)):
        out[i] = cost_of(rows, i, centers, np.intp(labels[i]), terms)
