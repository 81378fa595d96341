"""Where graphs run: on the active Dask cluster if there is one, else on Dask's threads."""

import sys
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, Protocol

import dask
import dask.system
import dask.threaded
from dask.base import get_scheduler
from dask.task_spec import DataNode, Task, TaskRef

from dkmeans.events import TasksDone, emit

Graph = dict[Any, Any]
FAN_IN = 4  # results merged by one task


@dataclass(frozen=True)
class Worker:
    """One process that runs tasks."""

    name: str
    threads: int
    memory: int | None = None  # bytes it may still fill; None if `memory_limit` decides


class Runner(Protocol):
    """Runs graphs, and holds values between them."""

    local: bool  # whether tasks run in this process

    def workers(self) -> list[Worker]:
        """Who is there now; at least one."""

    def place(self, value: Any) -> Any:
        """A node for a value of this process, usable in any later graph."""

    def run(
        self,
        graph: Graph,
        fetch: Sequence[Any],
        hold: Sequence[Any] = (),
        watch: Sequence[Any] = (),
    ) -> tuple[list[Any], list[Any]]:
        """The values of the `fetch` keys, and nodes for the `hold` keys, which stay where they are.

        Held values live as long as their nodes. Progress counts the `watch` keys.
        """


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


def current_runner() -> Runner:
    """The active `distributed.Client`'s cluster, or else threads."""
    if "distributed" in sys.modules:  # if not, there is no client, and the import is slow
        from dkmeans.engine.cluster import Cluster, client_of

        if (client := client_of(get_scheduler())) is not None:
            return Cluster(client)
    return Threads()


def unique_name(label: str) -> str:
    """A key that no other graph has, so that no stale result can answer to it."""
    return f"dkmeans-{label.replace('_', '-').strip('-')}-{uuid.uuid4().hex}"


def merge_tree(graph: Graph, keys: list[Any], merge: Callable[[Any, Any], Any]) -> Any:
    """Add tasks that merge the values of `keys`, always in this order. Returns the root's key."""
    while len(keys) > 1:
        name = unique_name("merge")
        groups = [keys[i : i + FAN_IN] for i in range(0, len(keys), FAN_IN)]
        keys = [(name, i) for i in range(len(groups))]
        for key, group in zip(keys, groups, strict=True):
            graph[key] = Task(key, _merge_all, merge, *map(TaskRef, group))
    return keys[0]


def _merge_all(merge: Callable[[Any, Any], Any], *values: Any) -> Any:
    return reduce(merge, values)
