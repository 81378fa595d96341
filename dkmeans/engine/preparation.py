"""From rows as they were read to a valid block in the coordinates that are clustered."""

from dataclasses import dataclass, field

import numpy as np

from dkmeans.engine.block import Block
from dkmeans.errors import CellError
from dkmeans.kernels.any_rows import are_zero, normalized
from dkmeans.kernels.shared.float16 import widened
from dkmeans.kernels.shared.ranges import all_within
from dkmeans.kernels.sparse.rows import Rows, SparseRows

# Squares of these, times weights, summed over any number of rows and features, stay finite.
LARGEST_VALUE = 1e120
_LARGEST_WEIGHT = 1e40


def working_dtype(dtype: np.dtype) -> np.dtype:
    """float32 if that holds every value of `dtype` exactly, else float64."""
    return np.dtype(np.float32 if np.can_cast(dtype, np.float32) else np.float64)


@dataclass(frozen=True, eq=False)
class Preparation:
    """Which rows take part, and in which coordinates: (x - shift) / scale, then unit length."""

    skip_missing: bool = False
    shift: np.ndarray | None = None  # given together with `scale`
    scale: np.ndarray | None = None
    unit_length: bool = False
    # (d,) bool: features that take no part. They are 0 in blocks, and NaN in the original units.
    aside: np.ndarray | None = field(default=None, metadata={"stored_if_given": True})

    @property
    def n_aside(self) -> int:
        """How many features take no part."""
        return 0 if self.aside is None else int(self.aside.sum())

    @property
    def transforms(self) -> bool:
        """Whether rows change their coordinates, and so become float64."""
        return self.scale is not None or self.unit_length

    @property
    def only_checks(self) -> bool:
        """Whether valid blocks hold all rows, as they were read."""
        return not (self.transforms or self.skip_missing or self.aside is not None)

    def load(
        self, span: range, rows: Rows, weights: np.ndarray | None, tags: np.ndarray | None
    ) -> Block:
        """Check and convert what was read."""
        may_be_missing = rows.dtype.kind not in "biu"
        if isinstance(rows, SparseRows):
            rows = self._without_aside(rows)
        else:
            rows = widened(rows) if rows.dtype == np.float16 else rows
            rows = np.ascontiguousarray(rows, working_dtype(rows.dtype))
            if self.aside is not None:
                rows = np.where(self.aside, rows.dtype.type(0), rows)
        if weights is not None:
            weights = np.ascontiguousarray(weights, np.float64)
        block = Block(rows, weights, span, tags=tags)
        if may_be_missing:
            block = self.checked(block)
        if block.weights is not None and not _in_range(block.weights, 0, _LARGEST_WEIGHT):
            block = self._without_missing_weights(block, block.weights)
        return self.transform(block)

    def checked(self, block: Block) -> Block:
        """The block without the rows to skip. Any other bad value is an error."""
        valid = all_within(_values(block.rows), LARGEST_VALUE)
        return block if valid else self._without_missing(block)

    def transform(self, block: Block) -> Block:
        """A valid block in the new coordinates."""
        if not self.transforms:
            return block
        block = block.with_rows(self.forward(block.rows))
        if self.unit_length and not (pointing := ~are_zero(block.rows)).all():
            if not self.skip_missing:
                raise CellError(
                    int(block.ids[pointing.argmin()]),
                    None,
                    "a row of zeros has no direction, so no cosine distance. Remove it, or give "
                    'such rows label -1 with missing="skip" (--missing skip).',
                )
            block = block.take(np.flatnonzero(pointing))
        return block

    def forward(self, points: Rows) -> Rows:
        """Float64 points in the new coordinates; a copy, if dense. Sparse ones allow no shift."""
        if isinstance(points, SparseRows):
            points = self._without_aside(points).astype(np.float64)
            if self.scale is not None:
                assert not np.any(self.shift)
                points = points.holding(points.values / self.scale[points.columns])
            return normalized(points) if self.unit_length else points
        points = np.array(points, np.float64, order="C")
        if self.scale is not None:
            points -= self.shift
            points /= self.scale
        if self.aside is not None:
            points[..., self.aside] = 0
        return normalized(points) if self.unit_length else points

    def backward(self, points: Rows) -> Rows:
        """Points in the original units."""
        if isinstance(points, SparseRows):
            scale = 1.0 if self.scale is None else self.scale[points.columns]
            return points.holding(points.values * scale)
        points = points if self.scale is None else points * self.scale + self.shift
        return points if self.aside is None else np.where(self.aside, np.nan, points)

    def _without_aside(self, rows: SparseRows) -> SparseRows:
        return rows if self.aside is None else rows.keeping(~self.aside[rows.columns])

    def _without_missing(self, block: Block) -> Block:
        if self.skip_missing:
            block = block.take(np.flatnonzero(_are_finite(block.rows)))
        rows, values = block.rows, _values(block.rows)
        limit = min(LARGEST_VALUE, float(np.finfo(rows.dtype).max))
        if all_within(values, limit):
            return block
        value = values[at := int((np.abs(values) <= limit).argmin())]
        if isinstance(rows, SparseRows):
            row, column = rows.row_of(at), int(rows.columns[at])
        else:
            row, column = divmod(at, rows.shape[1])
        if np.isfinite(value):
            problem = (
                f"{value:g} is too large to square and sum; the limit is {limit:g}. Rescale it."
            )
        else:
            problem = (
                f"the value is {'missing (NaN)' if np.isnan(value) else 'infinity'}. Fill it in, "
                'or give such rows label -1 with missing="skip" (--missing skip).'
            )
        raise CellError(int(block.ids[row]), column, problem)

    def _without_missing_weights(self, block: Block, weights: np.ndarray) -> Block:
        missing = np.isnan(weights) & self.skip_missing
        valid = missing | ((weights >= 0) & (weights <= _LARGEST_WEIGHT))
        if not valid.all():
            row = int(valid.argmin())
            raise CellError(
                int(block.ids[row]),
                None,
                f"its weight is {weights[row]:g}. Weights must be numbers from 0 to "
                f"{_LARGEST_WEIGHT:g}, never negative or missing.",
            )
        return block.take(np.flatnonzero(~missing))


class Unchecked(Preparation):
    """For a block function that notices bad values itself, which spares a pass over memory."""

    def checked(self, block: Block) -> Block:
        return block


def _values(rows: Rows) -> np.ndarray:
    return rows.values if isinstance(rows, SparseRows) else rows.reshape(-1)


def _are_finite(rows: Rows) -> np.ndarray:
    if isinstance(rows, SparseRows):
        return rows.keeping(~np.isfinite(rows.values)).counts == 0
    return np.isfinite(rows).all(axis=1)


def _in_range(values: np.ndarray, low: float, high: float) -> bool:
    """False also if any value is NaN."""
    return not values.size or low <= float(values.min()) <= float(values.max()) <= high
