"""One block's part in a band read: its totals, its band, and its share of a coreset."""

from dataclasses import dataclass

import numpy as np

from dkmeans.algorithms.auto.coreset import Coreset, Odds, draw_coreset
from dkmeans.algorithms.shared.assignment import Totals, remember_labels
from dkmeans.engine.block import Block
from dkmeans.kernels.nearest.codebook import Codebook
from dkmeans.kernels.nearest.search import batches, nearest
from dkmeans.kernels.shared.distance import squared_errors
from dkmeans.kernels.shared.sums import combine, sums_by_label


@dataclass(frozen=True)
class Sifted:
    """What a read adds up to."""

    everyone: Totals
    frozen: Totals  # the rows outside the band
    clearance: float  # no row's second-nearest distance exceeds its nearest by less
    radius: float  # no row is farther from its centre
    coreset: Coreset | None

    def __add__(self, other: "Sifted") -> "Sifted":
        return Sifted(
            self.everyone + other.everyone,
            self.frozen + other.frozen,
            min(self.clearance, other.clearance),
            max(self.radius, other.radius),
            self.coreset + other.coreset if self.coreset and other.coreset else None,
        )


def sift(
    block: Block, book: Codebook, cut: float, margin: float, odds: Odds | None
) -> tuple[Block, Sifted]:
    """The band is the rows whose nearest distance is over `cut` times their second nearest.

    The clearance is measured up to `margin`.
    """
    rows, k = block.rows, len(book)
    labels, errors = np.empty(len(rows), np.int32), np.empty(len(rows))
    in_band, clearance = [np.empty(0, np.int32)], margin if k > 1 else np.inf
    for index in batches(rows, np.arange(len(rows), dtype=np.int32)):
        part = slice(index[0], index[-1] + 1)
        labels[part], near, far = nearest(rows, book, index)
        errors[part] = squared_errors(rows[part], book.centers, labels[part])
        if k > 1:
            # The bounds narrow the choice, and exact distances make it, so no processor sways it.
            maybe = index[np.flatnonzero((near > far * cut) | (far - near < clearance))]
            _, near, far = nearest(rows, book, maybe, exact=True)
            in_band.append(maybe[near > far * cut])
            clearance = float((far - near).min(initial=clearance))
    remember_labels(block, book, labels)
    inside = np.concatenate(in_band)
    band = block.take(inside)
    sums = sums_by_label(rows, block.weights, labels, k)
    everyone = Totals(sums, float(block.weigh(errors).sum()))
    frozen = Totals(
        combine(sums, sums_by_label(band.rows, band.weights, labels[inside], k), -1),
        everyone.sse - float(band.weigh(errors[inside]).sum()),
    )
    coreset = draw_coreset(block, labels, errors, odds) if odds else None
    return band, Sifted(everyone, frozen, clearance, float(errors.max(initial=0)) ** 0.5, coreset)
