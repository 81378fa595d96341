"""One pass's graph, while it is being put together."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

from dask.task_spec import DataNode, Task, TaskRef

from dkmeans.engine.block import Block
from dkmeans.engine.runner import Graph, unique_name


@dataclass
class Stage:
    """A graph under construction, over some of the blocks."""

    graph: Graph = field(default_factory=dict)
    blocks: dict[int, Any] = field(default_factory=dict)  # by position: a node that yields a Block
    to_cache: dict[int, Any] = field(default_factory=dict)  # by position: the key to hold on to

    def share(self, value: Any) -> TaskRef:
        """Put a value into the graph once, for many tasks."""
        key = unique_name("shared")
        self.graph[key] = DataNode(key, value)
        return TaskRef(key)

    def each(self, step: Callable[..., Any], args: tuple[Any, ...], *suffix: int) -> list[Any]:
        """Add `step(block, *args)` for every block. Returns the keys, which end in `suffix`."""
        name, call = unique_name(getattr(step, "__name__", "step")), self.share((step, args))
        for i, block in self.blocks.items():
            self.graph[name, i, *suffix] = Task((name, i, *suffix), _apply, call, block)
        return [(name, i, *suffix) for i in self.blocks]

    def add(
        self, label: str, function: Callable[..., Any], inputs: Iterable[list[Any]]
    ) -> list[Any]:
        """Add a task for each list of keys, which become its arguments. Returns the new keys."""
        name, keys = unique_name(label), []
        for i, group in enumerate(inputs):
            keys.append((name, i))
            self.graph[name, i] = Task((name, i), function, *map(TaskRef, group))
        return keys


def _apply(call: tuple[Callable[..., Any], tuple[Any, ...]], block: Block) -> Any:
    return call[0](block, *call[1])
