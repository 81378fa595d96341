"""Ways to choose starting centres. Each returns one (k, d) array for each restart."""

from collections.abc import Callable

import numpy as np

from dkmeans.algorithms.problem import Problem
from dkmeans.algorithms.seeding.parallel import kmeans_parallel
from dkmeans.algorithms.seeding.random_rows import random_rows
from dkmeans.algorithms.seeding.request import Request

SEEDINGS: dict[str, Callable[[Problem, Request], list[np.ndarray]]] = {
    "k-means||": kmeans_parallel,
    "random": random_rows,
}
