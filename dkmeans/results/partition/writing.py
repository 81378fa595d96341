"""Cut the order of all rows into ranges that fit in memory, shuffle rows to theirs, and write them.

Dask's shuffle carries parcels: the rows of one piece for one range, as Arrow bytes. So no value
passes through pandas.
"""

import json
import re
from collections import Counter
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import cloudpickle
import dask
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from dask.task_spec import DataNode, Task, TaskRef

from dkmeans.engine.graphs import Runner, unique_name
from dkmeans.engine.runner import Threads, current_runner
from dkmeans.errors import InputError
from dkmeans.events import StageStarted, emit
from dkmeans.readers.dataset.base import Dataset
from dkmeans.readers.tables.per_row import LABEL, METADATA_KEY
from dkmeans.results.column_types import beside
from dkmeans.results.partition.picking import Picking
from dkmeans.results.partition.pieces import Whole, packed, unpacked, whole_of
from dkmeans.results.runs.files import COMPLETE
from dkmeans.results.table_labels import changed
from dkmeans.results.zarr_labels import StoredRecords
from dkmeans.storage.atomic import write_whole
from dkmeans.storage.failures import retrying
from dkmeans.storage.locations import Location
from dkmeans.storage.records import Format
from dkmeans.storage.scratch import Scratch

FORMAT = Format("partition", 1)
_RANGE_BYTES, _LEAST_BYTES = 40 << 20, 4 << 20
_COPIES = 6  # of a range or a piece, as a task reads, sorts and packs it
_MARKS = 256  # in a range
_KEY = np.dtype([("label", "<i4"), ("distance", "<f8"), ("row", "<i8")])
_OWN = 3  # the last columns of a parcel are those


@dataclass(frozen=True)
class _Plan:
    stored: StoredRecords
    picking: Picking | None
    cuts: np.ndarray  # the first key of each range but the first


def write_partition(
    data: Dataset, stored: StoredRecords, picking: Picking | None, folder: Location, limit: int
) -> dict[int, int]:
    """Write `folder/label=N/part-M.parquet`. Returns the rows written under each label."""
    emit(StageStarted("planning"))
    runner = current_runner()
    size = _size_for(runner, limit)
    whole = whole_of(data, size, size // _MARKS)
    cuts, expected = _cuts(stored, picking, whole.marks)
    emit(StageStarted("partition"))
    written = sum(_shuffled(data, whole, _Plan(stored, picking, cuts), folder, runner), Counter())
    if written != expected:
        raise changed(data)
    write_whole(folder / COMPLETE, b"")
    return dict(written)


def _size_for(runner: Runner, limit: int) -> int:
    """The bytes of a range, and of a piece. Threads are cut back to what the limit allows."""
    if isinstance(runner, Threads):
        runner.count = max(1, min(runner.count, 2 * limit // (_COPIES * _RANGE_BYTES)))
        each = limit // runner.count
    else:  # the shuffle's own buffers take the other half
        each = min((worker.memory or 0) // (2 * worker.threads) for worker in runner.workers())
    return max(_LEAST_BYTES, min(_RANGE_BYTES, each // _COPIES))


def _keys(span: range, records: np.ndarray) -> np.ndarray:
    keys = np.empty(len(span), _KEY)
    keys["label"], keys["distance"] = records["label"], np.nan_to_num(records["distance"])
    keys["row"] = np.arange(span.start, span.stop)
    return keys


def _cuts(
    stored: StoredRecords, picking: Picking | None, marks: np.ndarray
) -> tuple[np.ndarray, Counter[int]]:
    """Also the rows to expect under each label. A small cluster is never cut."""
    marked, sizes = [], Counter[int]()
    for span, records in stored.blocks():
        kept = picking.keeps(span, records) if picking else np.ones(len(span), bool)
        counts = np.bincount(records["label"][kept] + 1)
        sizes.update({int(j) - 1: int(counts[j]) for j in np.flatnonzero(counts)})
        some = marks[slice(*np.searchsorted(marks, (span.start, span.stop)))] - span.start
        marked.append(_keys(span, records)[some[kept[some]]])
    keys = np.sort(np.concatenate(marked))
    cuts, at = [], _MARKS
    while at < len(keys):
        first = int(np.searchsorted(keys["label"], keys["label"][at]))
        if at - first < _MARKS // 2:
            at, keys[first] = first, (keys["label"][at], -1, -1)
        cuts.append(at)
        at += _MARKS
    return keys[cuts], sizes


def _shuffled(
    data: Dataset, whole: Whole, plan: _Plan, folder: Location, runner: Runner
) -> list[Counter[int]]:
    import dask.dataframe as dd

    graph, name, shared = dict(whole.graph), unique_name("parcels"), unique_name("plan")
    graph[shared] = DataNode(shared, plan)
    for i, (span, node) in enumerate(zip(whole.spans, whole.nodes, strict=True)):
        graph[name, i] = Task((name, i), _parcels, TaskRef(shared), span, node)
    keys, n_ranges = [(name, i) for i in range(len(whole.spans))], len(plan.cuts) + 1
    settings: dict[str, Any] = {"dataframe.convert-string": False}
    if runner.local:
        place = data.options.scratch
        scratch = Scratch(place if place and Location.of(place).is_local else None)
        settings |= {"temporary_directory": scratch.location.path}
    with dask.config.set(settings):
        parcels = dd.from_graph(graph, _frame([], []), (None,) * (len(keys) + 1), keys, name)
        ranges = parcels.set_index(
            "range",
            divisions=list(range(n_ranges + 1)),
            shuffle_method="disk" if runner.local else "p2p",
        ).optimize()
        graph = dict(ranges.__dask_graph__())
        if runner.local:  # unless it has been pickled, the shuffle keeps a gigabyte in memory
            graph = cloudpickle.loads(cloudpickle.dumps(graph))
        name = unique_name("write")
        keys = [(name, i) for i in range(n_ranges)]
        for key, source in zip(keys, ranges.__dask_keys__(), strict=True):
            graph[key] = Task(key, _write, DataNode(None, folder), key[1], TaskRef(source))
        return runner.run(graph, keys, watch=keys)[0]


def _frame(ranges: Any, parcels: list[bytes]) -> pd.DataFrame:
    return pd.DataFrame(
        {"range": np.array(ranges, np.int64), "rows": pd.Series(parcels, dtype=object)}
    )


def _parcels(plan: _Plan, span: range, table: pa.Table) -> pd.DataFrame:
    if len(table) != len(span):
        raise InputError("The input has changed since it was labelled. Run again.")
    records = plan.stored.read(span)
    keys = _keys(span, records)
    order = np.lexsort((keys["distance"], keys["label"]))
    order = order[plan.picking.keeps(span, records)[order]] if plan.picking else order
    edges = [0, *np.searchsorted(keys[order], plan.cuts).tolist(), len(order)]
    for name in _KEY.names or ():
        table = table.append_column(name, pa.array(keys[name]))
    table = table.combine_chunks()  # or every `take` would
    filled = {i: order[a:b] for i, (a, b) in enumerate(pairwise(edges)) if a < b}
    return _frame(list(filled), [packed(table.take(rows)) for rows in filled.values()])


def _write(folder: Location, number: int, parcels: pd.DataFrame) -> Counter[int]:
    """One file for each cluster in a range."""
    if not len(parcels):
        return Counter()
    table = pa.concat_tables(map(unpacked, parcels["rows"]))
    labels, distances, rows = (column.to_numpy() for column in table.columns[-_OWN:])
    order = np.lexsort((rows, distances, labels))
    names = [*beside([LABEL, "distance"], table.column_names[:-_OWN], str.lower), "distance"]
    columns = [*table.columns[:-_OWN], pa.array(distances, mask=labels < 0)]
    table = pa.table(columns, names, metadata={METADATA_KEY: json.dumps(FORMAT.stamp)}).take(order)
    # A dictionary of floats is seldom of use, and trying one takes most of a write's time.
    coded = [field.name for field in table.schema if not re.search("float|double", str(field.type))]
    found, starts, sizes = np.unique(labels[order], return_index=True, return_counts=True)
    for label, start, size in zip(found, starts, sizes, strict=True):
        file = folder / f"{LABEL}={label}" / f"part-{number:06}.parquet"
        retrying(_write_file, file, table.slice(start, size), coded)
    return Counter(dict(zip(found.tolist(), sizes.tolist(), strict=True)))


def _write_file(file: Location, table: pa.Table, coded: list[str]) -> None:
    if not file.fs.async_impl:  # object stores have no folders
        file.fs.makedirs(file.path.rpartition("/")[0], exist_ok=True)
    with pa.OSFile(file.path, "wb") if file.is_local else file.fs.open(file.path, "wb") as sink:
        pq.write_table(table, sink, use_dictionary=coded)
