"""Every cluster cut in two as its rows arrive (MacQueen, 1967), to see what a split gains."""

import numpy as np

from dkmeans.kernels.compiling import kernel
from dkmeans.kernels.shortlists import clusters as running
from dkmeans.kernels.shortlists.clusters import LISTED, NONE, Batch, Clusters
from dkmeans.kernels.simd import vectors as simd


@kernel
def halve(batch: Batch, rows: np.ndarray, halves: Clusters) -> None:
    """Give each listed row to half 2j or 2j + 1 of its cluster j."""
    width = batch.codes.shape[1]
    for at in range(len(rows)):
        later = rows[min(at + 2, len(rows) - 1)]
        running.fetch_mean(halves, 2 * batch.lists[later, 0])
        running.fetch_mean(halves, 2 * batch.lists[later, 0] + 1)
        for f in range(0, width, 64):
            simd.prefetch(batch.codes, later * width + f)
        i = rows[at]
        weight, first = batch.weights[i], 2 * batch.lists[i, 0]
        one = running.cost(halves, first, running.distance_to(halves, first, batch, i), weight)
        other = running.distance_to(halves, first + 1, batch, i)
        # The first two rows start the halves.
        second = (
            running.cost(halves, first + 1, other, weight) < one and halves.sizes[first + 1] > 0
        )
        batch.sides[i] = second or (
            halves.sizes[first] > 0 and not halves.sizes[first + 1] and one > 0
        )
        running.transfer(halves, first + batch.sides[i], batch, i, 1)


@kernel
def renumber(batch: Batch, twins: np.ndarray, dissolved: np.ndarray) -> None:
    """Follow a relocation, in which the second half of each split cluster j became `twins[j]`."""
    lists = batch.lists
    for i in range(len(lists)):
        for slot in range(LISTED):
            if lists[i, slot] != NONE and dissolved[lists[i, slot]]:
                lists[i, slot] = NONE
        # The twins of its first few clusters take the places of its last.
        last = LISTED - 1
        for slot in range(3):
            j = lists[i, slot]
            if j != NONE and twins[j] != NONE:
                lists[i, last] = twins[j]
                if slot == 0 and batch.sides[i]:
                    lists[i, 0], lists[i, last] = twins[j], j
                last -= 1
