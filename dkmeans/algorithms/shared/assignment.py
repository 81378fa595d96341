"""Block functions that give rows to their nearest centres."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dkmeans.engine.block import Block
from dkmeans.engine.budget import Needs
from dkmeans.engine.preparation import Preparation, normalized
from dkmeans.kernels.lloyd.assignment import Assignment, bytes_per_row
from dkmeans.kernels.nearest.codebook import Codebook
from dkmeans.kernels.nearest.search import label_if_ordinary, labels_of
from dkmeans.kernels.shared.distance import all_squared_distances, squared_errors
from dkmeans.kernels.shared.sums import Sums, combine, copy_sums, means


@dataclass(frozen=True)
class Totals:
    """What one assignment of some rows adds up to."""

    sums: Sums
    sse: float

    def __add__(self, other: "Totals") -> "Totals":
        return Totals(combine(self.sums, other.sums), self.sse + other.sse)

    def centers(self, current: np.ndarray, spherical: bool) -> np.ndarray:
        """The best centre of each cluster. One without rows stays where it is."""
        centers = means(self.sums, current)
        if spherical:
            undefined = (self.sums.members == 0) | ~centers.any(axis=1)
            normalized(centers)[undefined] = current[undefined]
        return centers


@dataclass(frozen=True)
class _Labelled:
    centers: np.ndarray
    labels: np.ndarray


def assignment_needs(n_clusters: int, n_features: int, n_runs: int = 1) -> Needs:
    """The memory that assigning rows to `n_runs` sets of centres takes."""
    table = 8 * n_runs * n_clusters * (n_features + 2)
    return Needs(
        result=2 * table,
        memo_row=n_runs * bytes_per_row(n_clusters, n_features),
        memo_block=2 * table,
        driver=6 * table,
        operations=n_runs * n_clusters,
    )


def partial_totals(block: Block, books: Sequence[tuple[int, Codebook]]) -> list[Totals]:
    """The block's totals under each numbered set of centres, from where that run last left it."""
    totals = []
    for run, book in books:
        state = block.memo.pop(("assignment", run), None)
        if state is None or state.centers.shape != book.centers.shape:
            state = Assignment(len(block), book)
        state.update(block.rows, block.weights, book)
        totals.append(Totals(copy_sums(state.sums), state.sse))
        block.memo["assignment", run] = state
    return totals


def remember_labels(block: Block, book: Codebook, labels: np.ndarray) -> None:
    """Spare `nearest_labels` its search, should these centres be the last."""
    block.memo["assignment", "labels"] = _Labelled(book.centers, labels)


def nearest_labels(block: Block, book: Codebook) -> np.ndarray:
    """Each row's nearest centre."""
    for key in list(block.memo):
        if key[0] == "assignment" and (state := block.memo.pop(key, None)) is not None:
            known = state.labels.copy() if np.array_equal(state.centers, book.centers) else None
            block.memo[key] = state
            if known is not None:
                return known
    return labels_of(block.rows, book)


def checked_labels(block: Block, book: Codebook) -> np.ndarray:
    """The same for a block that may hold bad values, which are an error."""
    labels = np.empty(len(block), np.int32) if block.out is None else block.out
    if label_if_ordinary(block.rows, book, labels):
        return labels
    return labels_of(Preparation().checked(block).rows, book)


def nearest_errors(block: Block, book: Codebook) -> tuple[np.ndarray, np.ndarray]:
    """Each row's nearest centre, and its unweighted squared distance to it."""
    labels = nearest_labels(block, book)
    return labels, squared_errors(block.rows, book.centers, labels)


def partial_sse(block: Block, book: Codebook) -> float:
    """The block's weighted SSE."""
    return float(block.weigh(nearest_errors(block, book)[1]).sum())


def distances(block: Block, book: Codebook) -> np.ndarray:
    """The (m, k) Euclidean distances."""
    squared = all_squared_distances(block.rows, book.centers)
    return np.sqrt(squared, out=squared)
