"""Distinct rows at random, in proportion to their weight. One read."""

import numpy as np

from dkmeans.algorithms.seeding.request import Request, Seeds, padded
from dkmeans.algorithms.shared.draws import Draw, at_random
from dkmeans.algorithms.shared.problem import Problem
from dkmeans.engine.block import Block
from dkmeans.engine.blocks import pairwise
from dkmeans.kernels.shared.hashing import stream
from dkmeans.kernels.sparse.rows import Rows


def random_rows(problem: Problem, request: Request) -> list[Rows]:
    """`n_clusters` rows for each restart."""
    seeds = [stream(problem.seed, "random rows", run) for run in range(request.n_runs)]

    def draw() -> Seeds:
        draws = problem.blocks.fold(_draw, request.n_clusters, seeds, merge=pairwise)
        return Seeds(tuple(padded(each.rows, request.n_clusters) for each in draws))

    return list(problem.tracker.once("random-rows", Seeds, draw).centers)


def _draw(block: Block, count: int, seeds: list[int]) -> list[Draw]:
    return [at_random(block, np.ones(len(block)), count, seed) for seed in seeds]
