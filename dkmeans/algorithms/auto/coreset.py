"""A few weighted rows whose SSE, under any centres, estimates that of all rows.

Half of the draws go by squared distance, so that small far clusters are in it, and half are spread
evenly over the clusters (sensitivity sampling; Bachem, Lucic and Krause, 2018).
"""

from dataclasses import dataclass

import numpy as np

from dkmeans.algorithms.shared.stopping import steady
from dkmeans.engine.block import Block, join
from dkmeans.kernels.auto.coreset import important
from dkmeans.kernels.shared.hashing import uniform


@dataclass(frozen=True)
class Odds:
    """A row is drawn at the rate weight * (per_error * error + per_cluster[label])."""

    seed: int
    per_error: float
    per_cluster: np.ndarray
    most: int  # the estimates behind the rates can be far off; the size is bounded all the same

    @classmethod
    def aiming_at(cls, size: int, sse: float, masses: np.ndarray, seed: int) -> "Odds":
        """For about `size` rows, from estimates of the SSE and of each cluster's weight."""
        known = steady(np.maximum(masses, 1e-12 * masses.max())) if masses.any() else masses + 1
        per_error = size / 2 / float(steady(sse)) if sse > 1e-280 else 1e50
        return cls(seed, per_error, size / 2 / len(masses) / known, size + size // 4)


@dataclass(frozen=True)
class Coreset:
    """The rows drawn so far, trimmed to those of lowest key (priority sampling)."""

    block: Block
    rates: np.ndarray
    keys: np.ndarray  # random number over rate, so below 1
    most: int

    def __add__(self, other: "Coreset") -> "Coreset":
        rates, keys = np.append(self.rates, other.rates), np.append(self.keys, other.keys)
        return Coreset(join(self.block, other.block), rates, keys, self.most).below(self.most + 1)

    def below(self, count: int) -> "Coreset":
        """At most `count` rows, still in their order."""
        if len(self.keys) <= count:
            return self
        keep = np.sort(np.argsort(self.keys, kind="stable")[:count])
        return Coreset(self.block.take(keep), self.rates[keep], self.keys[keep], self.most)

    def points(self) -> Block:
        """The rows, each weighted by the inverse of its chance to be here."""
        limit = self.keys.max() if len(self.keys) > self.most else 1.0
        kept = self.below(self.most)
        weights = kept.block.weigh(1 / np.minimum(1, kept.rates * limit))
        return Block(kept.block.rows, weights, range(len(weights)))


def draw_coreset(block: Block, labels: np.ndarray, errors: np.ndarray, odds: Odds) -> Coreset:
    """A block's part of the coreset."""
    args = block.weights, labels, errors, odds.per_error, odds.per_cluster
    positions = important(odds.seed, block.ids, *args)
    drawn = block.take(positions)
    rates = drawn.weigh(odds.per_error * errors[positions] + odds.per_cluster[labels[positions]])
    keys = uniform(odds.seed, drawn.ids) / rates
    return Coreset(drawn, rates, keys, odds.most).below(odds.most + 1)
