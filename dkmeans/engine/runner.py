"""Where graphs run: on the active Dask cluster if there is one, else on Dask's threads."""

import sys
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import dask
import dask.system
import dask.threaded
from dask.base import get_scheduler
from dask.task_spec import DataNode, Task

from dkmeans.engine.graphs import Graph, Runner, Worker, unique_name
from dkmeans.events import TasksDone, emit

T = TypeVar("T")
MOST_THREADS = 4  # of `run_each`, so that its memory does not grow with the machine


class Threads:
    """Dask's threaded scheduler."""

    local = True

    def __init__(self, count: int | None = None) -> None:
        self.count = count or dask.config.get("num_workers", None) or dask.system.CPU_COUNT

    def workers(self) -> list[Worker]:
        return [Worker("local", self.count)]

    def place(self, value: Any) -> Any:
        return DataNode(None, value)

    def run(
        self,
        graph: Graph,
        fetch: Sequence[Any],
        hold: Sequence[Any] = (),
        watch: Sequence[Any] = (),
    ) -> tuple[list[Any], list[Any]]:
        waiting = set(watch)

        def after_task(key: Any, *_: Any) -> None:
            if key in waiting:
                waiting.remove(key)
                emit(TasksDone(len(watch) - len(waiting), len(watch)))

        values = dask.threaded.get(
            graph,
            [*fetch, *hold],
            num_workers=self.count,
            callbacks=[(None, None, None, after_task, None)],
        )
        return list(values[: len(fetch)]), [self.place(value) for value in values[len(fetch) :]]

    def each(
        self, function: Callable[[Any], T], items: Iterable[Any], *, watched: bool = False
    ) -> list[T]:
        """`function(item)` for each item, in order. If `watched`, progress counts them."""
        name, graph = unique_name("item"), {}
        for i, item in enumerate(items):
            graph[name, i] = Task((name, i), function, DataNode(None, item))
        return self.run(graph, list(graph), watch=list(graph) if watched else ())[0]


def current_runner() -> Runner:
    """The active `distributed.Client`'s cluster, or else threads."""
    if "distributed" in sys.modules:  # if not, there is no client, and the import is slow
        from dkmeans.engine.cluster.client import Cluster, client_of

        if (client := client_of(get_scheduler())) is not None:
            return Cluster(client)
    return Threads()


def run_each(function: Callable[[Any], T], items: Iterable[Any]) -> list[T]:
    """`function(item)` for each item, in order, on a few of this process's threads."""
    return Threads(min(Threads().count, MOST_THREADS)).each(function, items, watched=True)
