"""Ways to choose starting centres. Each returns one (k, d) array for each restart.

Those that leave nothing to chance return a single array, however many restarts are asked for.
"""

from collections.abc import Callable

from dkmeans.algorithms.seeding.first_rows import first_rows
from dkmeans.algorithms.seeding.furthest_first import furthest_first
from dkmeans.algorithms.seeding.hartigan_wong import spaced_rows
from dkmeans.algorithms.seeding.parallel import kmeans_parallel
from dkmeans.algorithms.seeding.plus_plus import kmeans_plus_plus
from dkmeans.algorithms.seeding.random_partition import random_partition
from dkmeans.algorithms.seeding.random_rows import random_rows
from dkmeans.algorithms.seeding.request import Request
from dkmeans.algorithms.shared.problem import Problem
from dkmeans.kernels.sparse.rows import Rows

SEEDINGS: dict[str, Callable[[Problem, Request], list[Rows]]] = {
    "k-means||": kmeans_parallel,
    "k-means++": kmeans_plus_plus,
    "random": random_rows,
    "random-partition": random_partition,
    "furthest-first": furthest_first,
    "hartigan-wong": spaced_rows,
    "first": first_rows,
}
