"""Cells of neighbouring centres, of which a row needs to meet only the nearest few."""

from dataclasses import dataclass, replace
from functools import cached_property
from math import ceil
from typing import Any

import numpy as np

from dkmeans.algorithms.large_k.nested import clustered
from dkmeans.algorithms.large_k.rounds import Training
from dkmeans.algorithms.large_k.searches import Everywhere, Search
from dkmeans.kernels.codes.coding import NORM, Coded, Frame, decode, encode
from dkmeans.kernels.codes.panels import PANEL, Panels, in_order, pack
from dkmeans.kernels.shared.hashing import stream
from dkmeans.kernels.shortlists import probing, scan
from dkmeans.kernels.shortlists.clusters import Batch

_FEWEST_CELLS = 64
_TRAINING_RECALL = 0.97  # a centre that one scan misses, another may find
_TRIAL_ROWS = 512
_WORTHWHILE = 0.6  # of the work of meeting every centre


@dataclass(frozen=True)
class Cells:
    """A search that goes through cells."""

    cell_of: np.ndarray  # (k,) int32
    means: np.ndarray  # (cells, d) float32, in the frame of the codes
    probes: int  # the cells that a row meets

    @cached_property
    def _panels(self) -> np.ndarray:
        return -(-np.bincount(self.cell_of, minlength=len(self.means)) // PANEL)

    @cached_property
    def routes(self) -> probing.Routes:
        d = self.means.shape[1]
        bounds = np.append(0, np.cumsum(self._panels)).astype(np.int32)
        means = by_distance(encode(self.means, Frame.plain(d)), d, in_order(len(self.means)))
        return probing.Routes(means, bounds, self.probes)

    @cached_property
    def ids(self) -> np.ndarray:
        """Each cell begins a panel."""
        order, bounds = np.argsort(self.cell_of, kind="stable"), self.routes.bounds
        cells = self.cell_of[order]
        ids = np.full(bounds[-1] * PANEL, -1, np.int32)
        ids[bounds[cells] * PANEL + np.arange(len(order)) - np.searchsorted(cells, cells)] = order
        return ids

    @cached_property
    def lanes(self) -> np.ndarray:
        lanes, used = np.empty(len(self.cell_of), np.int32), np.flatnonzero(self.ids >= 0)
        lanes[self.ids[used]] = used % PANEL
        return lanes

    @property
    def pays(self) -> bool:
        """Whether it is much less work than meeting every centre. Rows favour the larger cells."""
        lanes = PANEL * self._panels[self.cell_of].mean() * self.probes * 9 / 8
        return bool(len(self.means) + lanes < _WORTHWHILE * len(self.cell_of))

    def __reduce__(self) -> tuple[Any, ...]:
        return Cells, (self.cell_of, self.means, self.probes)

    def meet(self, rows: Coded, panels: Panels, leaders: scan.Leaders) -> None:
        probing.meet_near(rows, self.routes, panels, leaders)

    def ranks(self, rows: Coded, labels: np.ndarray) -> np.ndarray:
        """How many cells each row must probe to meet the centre that its label names."""
        means = self.means.astype(np.float64)
        ranks, norms = np.empty(len(labels), np.intp), np.einsum("ij,ij->i", means, means)
        for start in range(0, len(labels), 256):
            part = slice(start, start + 256)
            scores = norms - 2 * decode(rows.part(part))[:, : means.shape[1]] @ means.T
            own = np.take_along_axis(scores, self.cell_of[labels[part], None], axis=1)
            ranks[part] = (scores <= own).sum(axis=1)
        return ranks


def by_distance(centers: Coded, n_features: int, ids: np.ndarray) -> Panels:
    """Panels whose scores are squared distances."""
    return pack(centers, n_features, ids, centers.facts[:, NORM], -2, 1)


def cells_of(centers: Coded, n_features: int, seed: int) -> Cells | None:
    """Cluster the centres themselves. None if they are too few, or too few are distinct."""
    k = len(centers.codes)
    count = int(k / max(24, k**0.5 / 4))
    if count < _FEWEST_CELLS or not (
        found := clustered(centers, np.ones(k), count, n_features, seed)
    ):
        return None
    return Cells(found[0], np.ascontiguousarray(found[1].means[:, :n_features]), 1)


def quickest(training: Training, batch: Batch) -> Search:
    """Cells, with as many probes as some of the batch's rows need; or everywhere, if as fast."""
    centers, d = training.centers.signed, training.n_features
    everywhere = Everywhere(len(centers.codes))
    cells = cells_of(centers, d, stream(training.seed, "cells", training.rounds))
    if cells is None:
        return everywhere
    trial = np.arange(0, len(batch.weights), ceil(len(batch.weights) / _TRIAL_ROWS))
    # What a scan must find is the best centre other than a row's own.
    rows, leaders = batch.coded.part(trial), scan.Leaders.none(len(trial), batch.lists[trial, 0])
    scan.meet_all(rows, by_distance(centers, d, everywhere.ids), leaders)
    ranks = cells.ranks(rows, leaders.ids[np.arange(len(trial)), leaders.scores.argmin(axis=1)])
    cells = replace(cells, probes=ceil(np.quantile(ranks, _TRAINING_RECALL)))
    return cells if cells.pays else everywhere
