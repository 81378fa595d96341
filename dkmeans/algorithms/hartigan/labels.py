"""The labels of Hartigan's method, when they are not handed from one sweep to the next."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from dkmeans.algorithms.shared.assignment import nearest_labels
from dkmeans.algorithms.shared.tracking import Sheet
from dkmeans.engine.block import Block
from dkmeans.engine.scan import Scan
from dkmeans.kernels.nearest.codebook import Codebook
from dkmeans.kernels.sparse.rows import Rows

Labels = list[np.ndarray]  # what a block carries from sweep to sweep: an array for each restart
_Exceptions = tuple[np.ndarray, np.ndarray]  # positions in an (n_runs, m) table, and their labels

_MOST_EXCEPTIONS = 100_000
_FILE_ROWS = 200_000  # making a file costs as much as sweeping some thousands of rows


@dataclass(frozen=True)
class Recipe:
    """Each restart's labels as the nearest of some centres, but for a few rows."""

    books: Sequence[Codebook]
    exceptions: dict[range, _Exceptions] = field(default_factory=dict)  # by the block's span

    def load(self, block: Block) -> np.ndarray:
        """The (m, n_runs) labels of a block's rows."""
        labels = np.stack([nearest_labels(block, book) for book in self.books])
        if block.span in self.exceptions:
            labels.put(*self.exceptions[block.span])
        return labels.T


@dataclass(frozen=True)
class Unsaved:
    """The labels of consecutive blocks, handed from visit to visit until they are worth a file."""

    sheet: Sheet
    span: range = range(0)
    parts: tuple[np.ndarray, ...] = ()

    def plus(self, block: Block, labels: np.ndarray) -> "Unsaved":
        """With the next block's labels, and zeros for the rows that it skips."""
        if block.picks is not None:
            present, labels = labels, np.zeros((len(block.span), *labels.shape[1:]), labels.dtype)
            labels[block.picks - block.span.start] = present
        more = Unsaved(self.sheet, range(self.span.start, block.span.stop), (*self.parts, labels))
        return more.saved() if len(more.span) >= _FILE_ROWS else more

    def saved(self) -> "Unsaved":
        """Write them out."""
        if self.span:
            self.sheet.save(self.span, np.concatenate(self.parts))
        return Unsaved(self.sheet, range(self.span.stop, self.span.stop))


def label_type(n_clusters: int) -> np.dtype:
    """The narrowest type, as labels are kept even for rows that are not."""
    return np.min_scalar_type(n_clusters - 1)


def loaded(source: Recipe | Sheet, n_clusters: int, block: Block) -> Labels:
    """A block's labels, ready to be carried."""
    labels = [each.astype(label_type(n_clusters)) for each in source.load(block).T]
    block.memo.clear()  # the gaps take its place
    return labels


def recipe_of(scan: Scan, centers: Sequence[Rows], n_rows: int) -> Recipe | None:
    """One pass. None if too many rows are not with their nearest centre."""
    nearest = Recipe([Codebook(each) for each in centers])
    found = scan.fold(_exceptions, (nearest, _MOST_EXCEPTIONS / n_rows), operator.or_)
    return None if None in found else Recipe(nearest.books, found)


def _exceptions(
    block: Block, labels: Labels, arguments: tuple[Recipe, float]
) -> dict[range | None, _Exceptions | None]:
    nearest, most_share = arguments
    table = np.stack(labels)
    # A row without weight is never moved, and its label counts for nothing.
    positions = np.flatnonzero(block.weigh(table != nearest.load(block).T))
    if len(positions) > 16 + most_share * len(block.span):
        return {None: None}
    return {block.span: (positions, table.take(positions))}
