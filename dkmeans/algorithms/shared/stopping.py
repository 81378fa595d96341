"""When an iteration has done enough."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

STALLED = "stalled"  # a reason to stop: there is more to gain, but no way to it


@dataclass(frozen=True)
class StopRule:
    """A tolerance on the centres' movement or on the objective's fall, and an iteration limit."""

    max_iter: int
    tol: float
    criterion: Literal["shift", "sse"] = "sse"
    variance: float = 1.0  # the mean variance of a feature, which "shift" is relative to
    refills: bool = True  # whether an empty cluster must be moved to a row before the end

    def between_reads(self) -> "StopRule":
        """The rule for iterations in memory, which cost little beside a read."""
        return replace(self, max_iter=300, tol=self.tol / 10)

    def is_met(self, history: Sequence[float], shift: float) -> bool:
        """Whether the last iteration, whose centres moved by `shift` squared, is within `tol`."""
        if self.tol == 0 or len(history) < 2:
            return False
        if self.criterion == "shift":
            return shift <= self.tol * self.variance
        return history[-2] - history[-1] <= self.tol * abs(history[-2])

    def reason(self, history: Sequence[float], shift: float, may_end: bool = True) -> str | None:
        """Why to end after this iteration, if at all. `tol` counts only if the state `may_end`."""
        if may_end and self.is_met(history, shift):
            return "tol"
        return "max-iter" if len(history) > self.max_iter else None


def steady(values: np.ndarray | float) -> np.ndarray:
    """Sums cut to 30 bits, which hides the last digits, where chunking shows."""
    fraction, exponent = np.frexp(values)
    return np.ldexp(np.round(fraction * 2.0**30), exponent - 30)


def best_position(objectives: Sequence[float]) -> int:
    """The first of the lowest objectives. Rounding, which chunking changes, decides nothing."""
    least = min(objectives)
    return next(i for i, value in enumerate(objectives) if value <= least + 1e-10 * abs(least))
