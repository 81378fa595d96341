"""The options of rows: their cheapest few centres, and a spare one.

The spare is a row's present cluster if that is not among the few, so that no solution is lost.
Otherwise it is a random one, so that rows can reach clusters that nobody is near.
"""

from dataclasses import dataclass, fields

import numpy as np

from dkmeans.algorithms.balanced.rule import Rule
from dkmeans.engine.block import Block
from dkmeans.kernels.balanced.routes import BYTES_PER_ENTRY, BYTES_PER_ROUTE
from dkmeans.kernels.nearest.codebook import Codebook
from dkmeans.kernels.ranking.costs import costs_under
from dkmeans.kernels.ranking.search import ranked
from dkmeans.kernels.shared.hashing import uniform

FEW = 5
_FEWEST_ROWS = 16384
_MOST_ROWS = 1 << 27  # options are numbered in int32
BYTES_PER_ROW = 24 + 12 * (FEW + 1)


def capacity(n_clusters: int, working_set: int) -> int:
    """How many rows are listed and solved for at a time."""
    each, routes = _solving_bytes(1, 0), BYTES_PER_ROUTE * n_clusters**2
    fitting = max((working_set - routes) // each, working_set // _solving_bytes(1, n_clusters))
    return min(max(fitting, _FEWEST_ROWS, 8 * n_clusters), _MOST_ROWS)


def memory(n_rows: int, n_clusters: int, working_set: int) -> int:
    """What that takes in the calling process."""
    rows = min(n_rows, capacity(n_clusters, working_set))
    widened = min(rows * breadth(rows, n_clusters) // FEW, 2 * _FEWEST_ROWS)
    return _solving_bytes(max(rows, widened), n_clusters)


def _solving_bytes(n_rows: int, n_clusters: int) -> int:
    """Their listing, as it is joined and as its costs are adjusted, and the routes."""
    entries = n_rows * FEW * 5 // 4
    routes = min(entries, n_clusters**2)
    return n_rows * (2 * BYTES_PER_ROW + 40) + entries * BYTES_PER_ENTRY + routes * BYTES_PER_ROUTE


def breadth(n_rows: int, n_clusters: int) -> int:
    """How many of the cheapest are listed: more, where rows are so few that it costs little."""
    return min(n_clusters, max(FEW, min(64, 2 * _FEWEST_ROWS // n_rows)))


@dataclass(frozen=True)
class Listing:
    """Rows in global order."""

    ids: np.ndarray
    weights: np.ndarray  # relative to the mean
    present: np.ndarray  # int32: the cluster that each is in
    labels: np.ndarray  # (m, few + 1) int32: the cheapest first, and the spare last
    costs: np.ndarray  # theirs, without the prices

    @classmethod
    def joined(cls, parts: list["Listing"]) -> "Listing":
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))

    def take(self, rows: np.ndarray) -> "Listing":
        return Listing(*(getattr(self, column.name)[rows] for column in fields(self)))

    @property
    def own(self) -> np.ndarray:
        """The slot of each row's present cluster."""
        return (self.labels == self.present[:, None]).argmax(axis=1)


@dataclass(frozen=True)
class Spares:
    """How the random ones are drawn."""

    seed: int
    edges: np.ndarray  # (k,): the running total of the clusters' chances


def list_options(block: Block, book: Codebook, rule: Rule, few: int, spares: Spares) -> Listing:
    """A row's present cluster is the one that the rule gives it."""
    terms, ids = rule.terms(block), block.ids
    labels, costs = ranked(block.rows, book, few, terms)
    present = rule.exceptions.over(block, labels[:, 0])
    drawn = np.searchsorted(spares.edges, uniform(spares.seed, ids) * spares.edges[-1])
    spare = np.where((labels == present[:, None]).any(axis=1), drawn.astype(np.int32), present)
    return Listing(
        ids,
        np.ones(len(block)) if block.weights is None else terms.weights,
        present,
        np.column_stack([labels, spare]),
        np.column_stack([costs, costs_under(block.rows, book.centers, spare, terms)]),
    )
