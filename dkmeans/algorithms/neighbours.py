"""What there is to say of a row besides its label: its distance, and its nearest few clusters."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dkmeans.algorithms.shared import assignment
from dkmeans.engine.block import Block
from dkmeans.kernels.any_rows import ranked
from dkmeans.kernels.shared.closest import Closest

Call = tuple[Any, ...]  # a block function, and its further arguments
_TABLE_VALUES = 1 << 18
_MOST_RANKED = 64  # with more, sorting all distances is as fast


@dataclass(frozen=True)
class Describing:
    """A model's block functions, and what is wanted of them."""

    assigning: Call  # each row's centre
    owning: Call  # given those too, its distance from it
    measuring: Call  # its distances to all clusters
    groups: np.ndarray | None  # the cluster of each centre, if they were merged
    like: np.void  # a skipped row's record, which has the fields that are wanted


def skipped_record(*, label: bool, distance: bool, top: int) -> np.void:
    """With these fields; `top` gives top_labels and top_distances."""
    fields: list[Any] = [("label", "<i4")] * label + [("distance", "<f8")] * distance
    fields += [("top_labels", "<i4", (top,)), ("top_distances", "<f8", (top,))] * bool(top)
    record = np.empty(1, fields)
    for name, *_ in fields:
        record[name] = -1 if "label" in name else np.nan
    return record[0]


def describe(block: Block, how: Describing) -> np.ndarray:
    """A record for each row."""
    out, names, labels = np.empty(len(block), how.like.dtype), how.like.dtype.names or (), None
    if "top_labels" in names:
        out["top_labels"], out["top_distances"] = _top(block, how, out["top_labels"].shape[1])
        if how.assigning[0] is assignment.nearest_labels and how.groups is None:
            labels = out["top_labels"][:, 0]
    if "label" in names:
        labels = _called(how.assigning, block) if labels is None else labels
        out["label"] = labels if how.groups is None else how.groups[labels]
    if "distance" in names:
        out["distance"] = _called(how.owning, block, labels)
    return out


def closest(block: Block, how: Describing, n_clusters: int, n: int) -> Closest:
    """`how` must want labels and distances."""
    records, found = describe(block, how), Closest.none(n_clusters, n)
    found.enter(records["label"], records["distance"], block.ids)
    return found


def _called(call: Call, *first: Any) -> np.ndarray:
    return call[0](*first, *call[1:])


def _top(block: Block, how: Describing, n: int) -> tuple[np.ndarray, np.ndarray]:
    if how.measuring[0] is assignment.distances and n <= _MOST_RANKED:
        labels, squares = ranked(block.rows, how.measuring[1], n)
        return labels, np.sqrt(squares, out=squares)
    labels, distances = np.empty((len(block), n), np.int32), np.empty((len(block), n))
    first, length = 0, 1
    while first < len(block):
        some = np.arange(first, min(first + length, len(block)))
        table = _called(how.measuring, block.take(some))
        labels[some] = order = np.argsort(table, axis=1, kind="stable")[:, :n]
        distances[some] = np.take_along_axis(table, order, axis=1)
        first, length = first + length, max(1, _TABLE_VALUES // table.shape[1])
    return labels, distances
