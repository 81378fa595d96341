"""Random partition: give every row to a random cluster, and take the means. One read."""

import numpy as np

from dkmeans.algorithms.seeding.random_rows import random_rows
from dkmeans.algorithms.seeding.request import Request, Seeds
from dkmeans.algorithms.shared.assignment import Totals
from dkmeans.algorithms.shared.problem import Problem
from dkmeans.engine.block import Block
from dkmeans.engine.blocks import pairwise
from dkmeans.kernels.shared.hashing import stream, uniform
from dkmeans.kernels.shared.sums import sums_by_label


def random_partition(problem: Problem, request: Request) -> list[np.ndarray]:
    """`n_clusters` means for each restart. A cluster that drew no row starts at a random one."""
    seeds = [stream(problem.seed, "random partition", run) for run in range(request.n_runs)]
    undefined = np.full((request.n_clusters, problem.blocks.n_features), np.nan)

    def average() -> Seeds:
        totals = problem.blocks.fold(_deal, request.n_clusters, seeds, merge=pairwise)
        return Seeds(tuple(each.centers(undefined, problem.spherical) for each in totals))

    means = problem.tracker.once("random-partition", Seeds, average).centers
    if not any(np.isnan(centers).any() for centers in means):
        return list(means)
    pairs = zip(means, random_rows(problem, request), strict=True)
    return [np.where(np.isnan(centers), rows, centers) for centers, rows in pairs]


def _deal(block: Block, k: int, seeds: list[int]) -> list[Totals]:
    labels = ((uniform(seed, block.ids) * k).astype(np.int32) for seed in seeds)
    return [Totals(sums_by_label(block.rows, block.weights, each, k), 0.0) for each in labels]
