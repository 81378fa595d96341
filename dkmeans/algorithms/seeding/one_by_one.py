"""What the seedings that add one centre a read have in common."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dkmeans.algorithms.seeding.request import padded
from dkmeans.algorithms.shared.assignment import seed_errors
from dkmeans.algorithms.shared.problem import Problem
from dkmeans.engine.block import Block
from dkmeans.kernels.any_rows import direct_errors
from dkmeans.kernels.nearest.codebook import Codebook
from dkmeans.kernels.sparse.rows import Rows


@dataclass(frozen=True)
class Chosen:
    """The centres that each restart has so far."""

    centers: tuple[Rows, ...]
    wanted: int
    rounds: int = 0
    done: bool = False

    @property
    def objective(self) -> None:
        return None


def grow(
    problem: Problem, stage: str, start: Chosen, pick: Callable[[Chosen], list[Rows]]
) -> list[Rows]:
    """Add what `pick` finds for each restart, one row or none, until there are enough."""

    def advance(state: Chosen) -> Chosen:
        rows = pick(state)
        centers = tuple(map(np.vstack, zip(state.centers, rows, strict=True)))
        done = max(map(len, centers)) == state.wanted or not any(map(len, rows))
        return Chosen(centers, state.wanted, state.rounds + 1, done)

    chosen = problem.tracker.iterate(stage, start, advance)
    return [padded(centers, chosen.wanted) for centers in chosen.centers]


def costs(block: Block, chosen: Chosen, run: int) -> np.ndarray:
    """Each row's weight times its squared distance to the nearest centre, if there is one yet."""
    centers = chosen.centers[run]
    if not len(centers):
        return block.weigh(np.ones(len(block)))
    known, errors = block.memo.pop(("growing", run), (None, None))
    if known == len(centers) - 1:
        np.minimum(errors, direct_errors(block.rows, centers[-1:]), out=errors)
    elif known != len(centers):
        errors = seed_errors(block, Codebook(centers))[1]
    weighted = errors.copy() if block.weights is None else errors * block.weights
    if len(centers) + 1 < chosen.wanted:
        block.memo["growing", run] = len(centers), errors
    return weighted
