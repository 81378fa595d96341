"""The gap statistic (Tibshirani, Walther and Hastie, 2001) of rows in memory."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dkmeans.algorithms.lloyd import lloyd
from dkmeans.algorithms.scoring.projection import leading_components
from dkmeans.algorithms.shared.assignment import nearest_labels
from dkmeans.algorithms.shared.problem import pose
from dkmeans.algorithms.shared.stopping import StopRule
from dkmeans.algorithms.shared.tracking import Untracked
from dkmeans.engine.block import Block
from dkmeans.engine.blocks import HeldBlocks
from dkmeans.engine.preparation import Preparation
from dkmeans.engine.runner import run_each
from dkmeans.kernels.any_rows import is_sparse, normalized
from dkmeans.kernels.nearest.codebook import Codebook
from dkmeans.kernels.shared.distance import squared_errors
from dkmeans.kernels.shared.hashing import stream
from dkmeans.kernels.shared.plus_plus import greedy_choice
from dkmeans.kernels.shared.sums import means, sums_by_label

_STOP = StopRule(max_iter=100, tol=3e-4)  # well below the noise between references
_COMPONENTS = 50


@dataclass(frozen=True)
class Gap:
    """How much lower log SSE is than that of uniform noise."""

    value: float
    error: float
    # In standard deviations, how much more of the variance k-means explains here than in noise.
    # It clusters the rows just as it does the noise, so that a better search is no evidence.
    structure: float


def gaps(
    block: Block, labels: np.ndarray, n_references: int, seed: int, spherical: bool
) -> list[Gap]:
    """One for each column of int32 `labels` (m, clusterings), which count from 0."""
    if not n_references or len(block) < 2:
        return [Gap(np.nan, np.nan, np.nan)] * labels.shape[1]
    if is_sparse(block.rows):  # noise in a box is dense, so the rows must be too
        places = leading_components(block.rows, _COMPONENTS)[0]
        block, spherical = block.with_rows(np.ascontiguousarray(places)), False
    box = _Box.around(block.rows.astype(np.float64))
    ks = [len(np.unique(column)) for column in labels.T]

    def log_sse(number: int) -> np.ndarray:
        """Of one cluster, then of each k. Number 0 is the data itself."""
        draw, start = (stream(seed, purpose, number) for purpose in ("noise", "noise seeds"))
        rows = box.draw(len(block), draw, spherical) if number else block.rows
        found = _fitted_sse(
            Block(rows, block.weights, range(len(rows))), [1, *ks], start, spherical
        )
        return _log(found)

    logs = np.array(run_each(log_sse, range(n_references + 1)))
    with np.errstate(divide="ignore", invalid="ignore"):
        noise, falls = logs[1:, 1:], logs[:, :1] - logs[:, 1:]
        values = noise.mean(axis=0) - _log([_within(block, column) for column in labels.T])
        errors = noise.std(axis=0) * np.sqrt(1 + 1 / n_references)
        chance = np.sqrt(falls[1:].var(axis=0) * (n_references + 1) / (n_references - 1))
        # Local optima give falls long tails, which a few references miss at one k or another.
        chance = np.maximum(chance, np.median(np.nan_to_num(chance)))
        structure = (falls[0] - falls[1:].mean(axis=0)) / chance
    return [Gap(*three) for three in np.column_stack([values, errors, structure]).tolist()]


def _log(values: list[float]) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return np.log(values)


@dataclass(frozen=True)
class _Box:
    """The smaller box around the rows: along the features, or along the principal axes."""

    low: np.ndarray
    high: np.ndarray
    axes: np.ndarray | None  # (sides, d)
    middle: np.ndarray

    @classmethod
    def around(cls, rows: np.ndarray) -> "_Box":
        """Centres `rows` in place."""
        rows -= (middle := rows.mean(axis=0))
        if len(rows) > rows.shape[1]:
            axes = np.linalg.eigh(rows.T @ rows)[1].T
        else:
            axes = np.linalg.svd(rows, full_matrices=False)[2]
        # An axis's sign is arbitrary, and must not decide which rows are drawn.
        axes *= np.sign(axes[np.arange(len(axes)), np.abs(axes).argmax(axis=1)])[:, None]
        turned = rows @ axes.T
        upright = cls(rows.min(axis=0), rows.max(axis=0), None, middle)
        tilted = cls(turned.min(axis=0), turned.max(axis=0), axes, middle)
        return min(upright, tilted, key=cls._size)

    def _size(self) -> tuple[int, float]:
        sides = self.high - self.low
        sides = sides[sides > 1e-7 * sides.max()]
        return len(sides), round(float(np.log(sides).sum()), 6)

    def draw(self, n_rows: int, seed: int, spherical: bool) -> np.ndarray:
        """Uniform rows. Only directions need the box put back in its place."""
        rows = np.random.default_rng(seed).uniform(self.low, self.high, (n_rows, len(self.low)))
        if spherical:
            return normalized((rows if self.axes is None else rows @ self.axes) + self.middle)
        return rows


def _fitted_sse(block: Block, ks: Sequence[int], seed: int, spherical: bool) -> list[float]:
    """For each k, after greedy k-means++ and Lloyd."""
    blocks, wanted = HeldBlocks.of(block, 0), Preparation(unit_length=spherical)
    problem = pose(blocks, wanted, standardize=False, seed=seed, tracker=Untracked())
    # The first k of a longer run of k-means++ are a run for k.
    picks = greedy_choice(block.rows, block.weigh(np.ones(len(block))), max(ks), seed)
    found = []
    for k in ks:
        [result] = lloyd(problem, [block.rows[picks[:k]]], _STOP)
        found.append(_within(block, nearest_labels(block, Codebook(result.centers))))
    return found


def _within(block: Block, labels: np.ndarray) -> float:
    """The SSE about the means."""
    k = int(labels.max()) + 1
    sums = sums_by_label(block.rows, block.weights, labels, k)
    centers = means(sums, np.zeros((k, block.rows.shape[1])))
    return float(block.weigh(squared_errors(block.rows, centers, labels)).sum())
