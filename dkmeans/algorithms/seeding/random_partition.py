"""Random partition: give every row to a random cluster, and take the means. One read."""

import numpy as np

from dkmeans.algorithms.seeding.random_rows import random_rows
from dkmeans.algorithms.seeding.request import Request, Seeds
from dkmeans.algorithms.shared.assignment import Totals
from dkmeans.algorithms.shared.problem import Problem
from dkmeans.engine.block import Block
from dkmeans.engine.blocks import pairwise
from dkmeans.kernels.any_rows import replaced, squared_lengths, sums_by_label, undefined
from dkmeans.kernels.shared.hashing import stream, uniform
from dkmeans.kernels.sparse.rows import Rows


def random_partition(problem: Problem, request: Request) -> list[Rows]:
    """`n_clusters` means for each restart. A cluster that drew no row starts at a random one."""
    seeds = [stream(problem.seed, "random partition", run) for run in range(request.n_runs)]
    none = undefined(request.n_clusters, problem.blocks.n_features, problem.blocks.extent.sparse)

    def average() -> Seeds:
        totals = problem.blocks.fold(_deal, request.n_clusters, seeds, merge=pairwise)
        return Seeds(tuple(each.centers(none, problem.spherical) for each in totals))

    means = problem.tracker.once("random-partition", Seeds, average).centers
    lacking = [np.flatnonzero(np.isnan(squared_lengths(centers))) for centers in means]
    if not any(map(len, lacking)):
        return list(means)
    each = zip(means, lacking, random_rows(problem, request), strict=True)
    return [replaced(centers, empty, rows[empty]) for centers, empty, rows in each]


def _deal(block: Block, k: int, seeds: list[int]) -> list[Totals]:
    labels = ((uniform(seed, block.ids) * k).astype(np.int32) for seed in seeds)
    return [Totals(sums_by_label(block.rows, block.weights, each, k), 0.0) for each in labels]
