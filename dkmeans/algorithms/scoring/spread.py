"""The two passes behind every score: sum each cluster, then measure its rows against the means."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from dkmeans.engine.block import Block, join
from dkmeans.errors import InputError
from dkmeans.kernels.any_rows import (
    AnySums,
    gathered,
    is_sparse,
    means,
    own_and_other,
    sums_by_label,
)
from dkmeans.kernels.nearest.codebook import Codebook
from dkmeans.kernels.sparse.rows import Rows

Labelling = tuple[Any, ...]  # a block function that gives labels, and its arguments
_MOST_VALUES = 1 << 27  # clusters times features, a gigabyte


@dataclass(frozen=True)
class Clusters:
    """The clusters that hold any weight."""

    names: np.ndarray  # their labels, sorted
    sums: AnySums

    @classmethod
    def numbered(cls, sums: AnySums) -> "Clusters":
        """From the sums under labels 0, 1, ..."""
        names = np.flatnonzero(sums.members)
        return cls(names, type(sums)(*(part[names] for part in sums)))

    @cached_property
    def means(self) -> Rows:
        return means(self.sums)

    @property
    def weights(self) -> np.ndarray:
        return self.sums.masses

    @property
    def n_rows(self) -> int:
        """Those of positive weight."""
        return int(self.sums.members.sum())

    def __add__(self, other: "Clusters") -> "Clusters":
        names = np.union1d(self.names, other.names)
        parts = [(np.searchsorted(names, some.names), some.sums) for some in (self, other)]
        return Clusters(names, gathered(parts, _checked(names, self.sums[0])))


@dataclass(frozen=True)
class Spread:
    """Weighted sums over rows, about the means of their clusters."""

    within: float  # squared distances
    distances: np.ndarray  # (k,): by cluster
    silhouettes: float  # centre-based

    def __add__(self, other: "Spread") -> "Spread":
        return Spread(
            self.within + other.within,
            self.distances + other.distances,
            self.silhouettes + other.silhouettes,
        )


@dataclass(frozen=True)
class Measured:
    """Several clusterings of the same rows."""

    spreads: tuple[Spread, ...]
    sample: Block  # random rows; `tags` is (m, clusterings), positions among the `Clusters`

    def __add__(self, other: "Measured") -> "Measured":
        spreads = tuple(a + b for a, b in zip(self.spreads, other.spreads, strict=True))
        return Measured(spreads, join(self.sample, other.sample))


def given_labels(block: Block) -> Any:
    """The labelling of blocks that carry their labels."""
    return block.tags


def gather_clusters(block: Block, labelling: Labelling) -> Clusters:
    """The first pass."""
    labels, counted = _labelled(block, labelling)
    if not counted.all():
        block, labels = block.take(np.flatnonzero(counted)), labels[counted]
    codes, names = pd.factorize(labels, sort=True)
    count = _checked(names, block.rows)
    return Clusters(names, sums_by_label(block.rows, block.weights, codes.astype(np.int32), count))


def measure(
    block: Block, sets: list[tuple[Labelling, np.ndarray, Codebook]], seed: int, share: float
) -> Measured:
    """The second pass, for sets of (labelling, names, means) that all leave out the same rows."""
    drawn = np.searchsorted(block.ids, block.random_share(seed, share).ids)
    spreads, tags = [], []
    for labelling, names, centers in sets:
        labels, counted = _labelled(block, labelling)
        codes = np.zeros(len(block), np.int32)
        codes[counted] = _positions(names, labels[counted])
        own, other = own_and_other(block.rows, centers, codes)
        weights = block.weigh(counted.astype(np.float64))
        by_cluster = np.bincount(codes, weights * own, len(names))
        within, silhouettes = (weights * own) @ own, weights @ contrast(own, other)
        spreads.append(Spread(float(within), by_cluster, float(silhouettes)))
        drawn = drawn[counted[drawn]]
        tags.append(codes[drawn])
    sample = block.take(drawn)
    sample.tags = np.column_stack(tags)
    return Measured(tuple(spreads), sample)


def contrast(own: np.ndarray, other: np.ndarray) -> np.ndarray:
    """(other - own) / the larger of them: a silhouette value, or 0 where there is none."""
    with np.errstate(invalid="ignore"):
        values = (other - own) / np.maximum(own, other)
    values[np.isnan(values)] = 0
    return values


def _labelled(block: Block, labelling: Labelling) -> tuple[np.ndarray, np.ndarray]:
    """Labels, and whether each row has one and a weight."""
    labels = np.asarray(labelling[0](block, *labelling[1:]))
    labels = labels.astype(object if labels.dtype.kind in "SUT" else labels.dtype.type, copy=False)
    counted = ~pd.isna(labels)
    counted[counted] = labels[counted] != -1
    return labels, counted if block.weights is None else counted & (block.weights > 0)


def _positions(names: np.ndarray, labels: np.ndarray) -> np.ndarray:
    numbered = labels.dtype.kind == "i" and np.array_equal(names, np.arange(len(names)))
    return labels if numbered else np.searchsorted(names, labels)


def _checked(names: np.ndarray, rows: Rows) -> int:
    if len(names) > min(1_000_000, _MOST_VALUES // (1 if is_sparse(rows) else rows.shape[1])):
        raise InputError(
            f"The labels name {len(names):,} clusters or more, too many to score. "
            "Check that they are clusters, not measurements or ids."
        )
    return len(names)
