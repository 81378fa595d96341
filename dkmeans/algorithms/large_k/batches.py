"""The training rows: coded in bytes, and dealt into batches by a hash of their numbers.

So a batch is a random sample even of sorted input, and the same however the source is chunked.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import pairwise
from math import ceil
from typing import Any

import numpy as np

from dkmeans.algorithms.shared.problem import Problem
from dkmeans.algorithms.shared.stopping import steady
from dkmeans.engine.block import Block
from dkmeans.engine.spill import Kept, Spill
from dkmeans.kernels.codes.coding import Coded, Frame, encode, padded
from dkmeans.kernels.shared.distance import squared_errors
from dkmeans.kernels.shared.hashing import stream, uniform
from dkmeans.kernels.shortlists.clusters import LISTED, NONE, Batch
from dkmeans.kernels.simd.vectors import aligned

_BATCH_BYTES = 16 << 20
_BYTES_PER_VALUE = 24  # of the centres: a batch within that fits where the general path would
_HELD = 0.75  # of `working_set`; the rest is for the strays and the centres
_FEWEST_BATCHES = 8
_ROWS_PER_CLUSTER = 256, 1024  # the first even if they spill; the second if they do not
_FAR = 4  # a row with more times the mean squared distance from the middle is likelier to be drawn


def row_bytes(n_features: int) -> int:
    """Of a training row: its codes, facts, weight, list and side."""
    return padded(n_features) + 16 + 8 + 4 * LISTED + 1


def training_rows(n_rows: int, n_features: int, n_clusters: int, working_set: int) -> int:
    """About how many rows to train on."""
    least, most = (count * n_clusters for count in _ROWS_PER_CLUSTER)
    return min(n_rows, max(least, min(most, int(_HELD * working_set) // row_bytes(n_features))))


def memory(size: int, n_features: int, n_clusters: int, working_set: int) -> tuple[int, int]:
    """The bytes of so many training rows that are held, and those of the batches in hand."""
    total = size * row_bytes(n_features)
    in_hand = 4 * total // _count(size, n_features, n_clusters)
    return min(total + total // 8, max(0, int(_HELD * working_set) - in_hand)), in_hand


def _count(size: int, n_features: int, n_clusters: int) -> int:
    most = min(_BATCH_BYTES, _BYTES_PER_VALUE * n_clusters * n_features)
    return max(_FEWEST_BATCHES, ceil(size * row_bytes(n_features) / most))


def frame_of(rows: np.ndarray) -> Frame:
    """A frame around the middle of a few float64 rows."""
    few = rows[:: max(1, len(rows) // 512)] if len(rows) else np.zeros((1, rows.shape[1]))
    origin = np.median(few, axis=0)
    return Frame.around(origin, float(np.linalg.norm(few - origin, axis=1).mean()) or 1.0)


class Batches:
    """Batches in a fixed order, of which those that do not fit are loaded in their turn."""

    def __init__(self, spill: Spill) -> None:
        self._spill, self._kept = spill, list[Kept]()
        self.n_rows = 0
        self.in_use: int | None = None  # if set, only the first so many are visited

    def add(self, coded: Coded, weights: np.ndarray) -> None:
        """Append a batch whose rows know no cluster yet."""
        if m := len(weights):
            self.n_rows += m
            lists, sides = np.full((m, LISTED), NONE, np.int32), np.zeros(m, np.int8)
            self._kept.append(self._spill.keep(Batch(*coded, weights, lists, sides)))

    def __len__(self) -> int:
        return len(self._kept)

    def __iter__(self) -> Iterator[Batch]:
        """Changes to a batch's lists and sides last."""
        return self._visit(self._kept[: self.in_use])

    def numbered(self) -> Iterator[tuple[range, Batch]]:
        """All batches, in use or not, each with the numbers of its rows."""
        span = range(0)
        for batch in self._visit(self._kept):
            yield (span := range(span.stop, span.stop + len(batch.weights))), batch

    def _visit(self, some: list[Kept]) -> Iterator[Batch]:
        for kept in some:
            batch = Batch(*self._spill.load(kept))
            yield batch
            self._spill.update(kept[3:], batch[3:])


@dataclass(frozen=True)
class _Dealing:
    frame: Frame
    seed: int
    share: float
    mean_weight: float
    mean_error: float
    n_batches: int
    evenly: bool


@contextmanager
def dealt(
    problem: Problem, frame: Frame, size: int, n_clusters: int, working_set: int, *, evenly: bool
) -> Iterator[Batches]:
    """One read. It draws about `size` rows of positive weight; more if some are heavy or far.

    Drawn `evenly`, heavy and far rows are no likelier, so that sizes stay in proportion.
    """
    found, d = problem.survey, problem.blocks.n_features
    n_batches = _count(size, d, n_clusters)
    weight, error = steady(np.array([found.weight / found.n_weighted, d * problem.variance]))
    seed, share = stream(problem.seed, "batches"), size / found.n_weighted
    how = _Dealing(frame, seed, share, weight, error, n_batches, evenly)
    spill = Spill(memory(size, d, n_clusters, working_set)[0], problem.scratch)
    try:
        pieces: list[list[Kept]] = [[] for _ in range(n_batches)]
        for parts in problem.blocks.in_groups(_deal, how, count=n_batches):
            for number, some in enumerate(zip(*parts, strict=True)):
                pieces[number].append(spill.keep(_joined(some)))
        batches = Batches(spill)
        while pieces:
            codes, facts, weights = _joined([spill.take(piece) for piece in pieces.pop(0)])
            batches.add(Coded(codes, facts), weights)
        yield batches
    finally:
        spill.close()


def _joined(pieces: Any) -> list[np.ndarray]:
    whole = []
    for column in zip(*pieces, strict=True):
        shape = sum(map(len, column)), *column[0].shape[1:]
        whole.append(np.concatenate(column, out=aligned(shape, column[0].dtype)))
    return whole


def _deal(block: Block, how: _Dealing) -> list[tuple[np.ndarray, ...]]:
    """The block's codes, facts and weights for each batch."""
    weights = block.weigh(np.full(len(block), 1 / how.mean_weight))
    drawn = weights > 0
    if how.evenly:
        drawn &= uniform(stream(how.seed, "drawn"), block.ids) < how.share
    elif how.share < 1:
        middle, labels = how.frame.origin[None], np.zeros(len(block), np.int32)
        farness = squared_errors(block.rows, middle, labels) / (_FAR * how.mean_error or 1)
        chances = np.minimum(how.share * np.maximum(weights * np.maximum(farness, 1), 1), 1)
        drawn &= uniform(stream(how.seed, "drawn"), block.ids) < chances
        weights *= how.share / chances
    if not drawn.all():
        block, weights = block.take(np.flatnonzero(drawn)), weights[drawn]
    numbers = (uniform(how.seed, block.ids) * how.n_batches).astype(np.int32)
    order = np.argsort(numbers, kind="stable")
    columns = (*encode(block.rows, how.frame, order), weights[order])
    edges = np.searchsorted(numbers[order], np.arange(how.n_batches + 1))
    return [tuple(column[a:b] for column in columns) for a, b in pairwise(edges)]
