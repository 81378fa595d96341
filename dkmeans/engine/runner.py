"""Where graphs run: on the active Dask cluster if there is one, else on Dask's threads."""

import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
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
_own = threading.local()


def thread_pool(count: int) -> ThreadPoolExecutor:
    """The calling thread's own, so that a task may run graphs too.

    Dask's would be whatever its settings name, perhaps processes, and has no threads after a fork.
    """
    pools, key = vars(_own), f"{os.getpid()}-{count}"
    if key not in pools:
        pools[key] = ThreadPoolExecutor(count, "dkmeans")
    return pools[key]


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
            pool=thread_pool(self.count),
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

    def together(self, function: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
        """The same for a few items, whose work may take less time than a graph would.

        The calling thread takes part, and so is not left waiting for others to wake.
        """
        results: list[Any] = [None] * len(items)
        left = iter(range(len(items)))

        def work() -> None:
            for i in left:
                results[i] = function(items[i])

        pool = thread_pool(self.count)
        others = [pool.submit(work) for _ in range(min(self.count, len(items)) - 1)]
        try:
            work()
        finally:
            deque(left, maxlen=0)  # after an error, nothing more is begun
            others = [other for other in others if not other.cancel()]
            wait(others)
        for other in others:
            other.result()
        return results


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
