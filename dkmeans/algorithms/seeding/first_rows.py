"""The first distinct rows. Only the blocks at the front are read."""

import numpy as np

from dkmeans.algorithms.seeding.request import Request, Seeds, padded
from dkmeans.algorithms.shared.draws import Draw, lowest
from dkmeans.algorithms.shared.problem import Problem
from dkmeans.engine.block import Block
from dkmeans.kernels.sparse.rows import Rows

_NEGLIGIBLE = 2.0**-30  # of the mean weight


def first_rows(problem: Problem, request: Request) -> list[Rows]:
    """One set of `n_clusters` rows, as restarts would all be alike."""
    blocks, k, survey = problem.blocks, request.n_clusters, problem.survey
    arguments = k, _NEGLIGIBLE * survey.weight / survey.n_weighted, blocks.n_rows

    def read() -> Seeds:
        draw, done = blocks.fold(_first, *arguments, only=[0]), 1
        while (draw.keys < blocks.n_rows).sum() < k and done < len(blocks.spans):
            more = range(done, min(2 * done, len(blocks.spans)))
            draw, done = draw + blocks.fold(_first, *arguments, only=more), more.stop
        return Seeds((padded(draw.rows, k),))

    return list(problem.tracker.once("first-rows", Seeds, read).centers)


def _first(block: Block, count: int, negligible: float, n_rows: int) -> Draw:
    """Rows of negligible weight queue behind all others, and those of none stay out."""
    keys = block.ids.astype(np.float64)
    if block.weights is not None:
        keys[block.weights < negligible] += n_rows
        keys[block.weights == 0] = np.inf
    return lowest(block, keys, count)
