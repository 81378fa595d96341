"""Store Dask arrays in Zarr arrays, with exactly one writer for each chunk."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import dask.array as da
import numpy as np
import zarr
from dask.task_spec import DataNode, Task, TaskRef

from dkmeans.engine.chunks import graph_of
from dkmeans.engine.graphs import unique_name
from dkmeans.engine.runner import Threads, current_runner
from dkmeans.storage.failures import retrying

Index = tuple[int, ...]


def for_chunks(
    values: da.Array,
    write: Callable[[Any, Index, np.ndarray], None],
    target: Any,
    indices: Sequence[Index],
    most_threads: int | None = None,
) -> None:
    """Run `write(target, index, chunk)` for these chunks, computing only what they need."""
    if not indices:
        return
    array: Any = values
    needed = [(array.name, *index) for index in indices]
    graph = graph_of(array, needed)
    name, shared = unique_name("write"), unique_name("target")
    graph[shared] = DataNode(shared, target)
    keys = [(name, *index) for index in indices]
    for key, index, chunk in zip(keys, indices, needed, strict=True):
        graph[key] = Task(key, retrying, write, TaskRef(shared), index, TaskRef(chunk))
    runner = current_runner(values)
    if most_threads and isinstance(runner, Threads):
        runner.count = min(runner.count, most_threads)
    runner.run(graph, keys, watch=keys)


def store(
    values: da.Array,
    target: zarr.Array,
    indices: Iterable[Index] | None = None,
    most_threads: int | None = None,
) -> None:
    """Write these chunks of the target, by default all. Its shards, if any, count as chunks."""
    values = values.rechunk(target.shards or target.chunks, method="tasks")
    wanted = np.ndindex(values.numblocks) if indices is None else indices
    for_chunks(values, _write_chunk, target, list(wanted), most_threads)


def store_fields(
    records: da.Array, targets: dict[str, zarr.Array], indices: Sequence[Index], most_threads: int
) -> None:
    """The same for each field of records, whose targets are chunked alike."""
    chunks = next(iter(targets.values())).chunks[: records.ndim]
    for_chunks(
        records.rechunk(chunks, method="tasks"), _write_fields, targets, indices, most_threads
    )


def _write_fields(targets: dict[str, zarr.Array], index: Index, records: np.ndarray) -> None:
    for field, target in targets.items():
        _write_chunk(target, index, np.ascontiguousarray(records[field]))


def _write_chunk(target: zarr.Array, index: Index, values: np.ndarray) -> None:
    # An absent chunk is then always one that has not been written yet.
    target.with_config({"write_empty_chunks": True}).blocks[index] = values
