"""Furthest-first (Gonzalez, 1985): a random row, then always the row furthest from all so far.

"Furthest" is by weight times squared distance, so that a row of next to no weight wins no centre.
"""

from dataclasses import replace

import numpy as np

from dkmeans.algorithms.seeding.one_by_one import Chosen, costs, grow
from dkmeans.algorithms.seeding.random_rows import random_rows
from dkmeans.algorithms.seeding.request import Request
from dkmeans.algorithms.shared.draws import Draw, lowest
from dkmeans.algorithms.shared.problem import Problem
from dkmeans.engine.block import Block
from dkmeans.engine.blocks import pairwise
from dkmeans.kernels.sparse.rows import Rows


def furthest_first(problem: Problem, request: Request) -> list[Rows]:
    """`n_clusters` rows for each restart."""

    def pick(chosen: Chosen) -> list[Rows]:
        return [draw.rows for draw in problem.blocks.fold(_furthest, chosen, merge=pairwise)]

    first = random_rows(problem, replace(request, n_clusters=1))
    start = Chosen(tuple(first), request.n_clusters, done=request.n_clusters == 1)
    return grow(problem, "furthest-first", start, pick)


def _furthest(block: Block, chosen: Chosen) -> list[Draw]:
    each = (costs(block, chosen, run) for run in range(len(chosen.centers)))
    return [lowest(block, np.where(cost > 0, -cost, np.inf), 1) for cost in each]
