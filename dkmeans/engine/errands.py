"""Independent pieces of work on something small, such as a sample held by the caller."""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

from dask.task_spec import DataNode, Task

from dkmeans.engine.runner import Graph, Threads, unique_name

T = TypeVar("T")
MOST_THREADS = 4  # so that the memory of errands does not grow with the machine


def run_each(function: Callable[[Any], T], items: Iterable[Any]) -> list[T]:
    """`function(item)` for each item, in order, on this process's threads."""
    name = unique_name("errand")
    graph: Graph = {
        (name, i): Task((name, i), function, DataNode(None, item)) for i, item in enumerate(items)
    }
    keys = list(graph)
    return Threads(min(Threads().count, MOST_THREADS)).run(graph, keys, watch=keys)[0]
