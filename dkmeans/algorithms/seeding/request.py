"""What a seeding is asked for, and the rule for data that cannot supply it."""

from dataclasses import dataclass

import numpy as np

from dkmeans.kernels.sparse.rows import Rows


@dataclass(frozen=True)
class Request:
    """How many centres, how many times over, and the settings of k-means||."""

    n_clusters: int
    n_runs: int = 1
    oversampling: float = 2.0
    rounds: int | None = None


@dataclass(frozen=True)
class Seeds:
    """Starting centres for each restart, as a record that a checkpoint can hold."""

    centers: tuple[Rows, ...]


def padded(rows: Rows, n_clusters: int) -> Rows:
    """With too few distinct rows, the surplus centres repeat the first, and so stay empty."""
    return rows[np.pad(np.arange(len(rows)), (0, n_clusters - len(rows) if len(rows) else 0))]
