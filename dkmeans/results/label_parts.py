"""Labels computed a few blocks at a time, and kept so that an interrupted writer can resume."""

import hashlib
import zlib
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
from dask.task_spec import List, Task

from dkmeans.engine.graphs import Graph, unique_name
from dkmeans.engine.pieces import Pieces, cut
from dkmeans.engine.runner import Threads, current_runner
from dkmeans.engine.source import Source
from dkmeans.events import TasksDone, emit
from dkmeans.readers.tables.staging import threads_within
from dkmeans.storage.failures import retrying
from dkmeans.storage.locations import Location

_PART_VERSION = 1
_STORED = np.dtype("<i4")
_SPAN_ROWS = 1 << 14  # smaller chunks are joined
_BLOCKS_A_THREAD = 4  # in one graph, and so in one part
_MOST_BYTES_A_BLOCK = 32 << 20


class LabelParts:
    """The folder beside an unfinished label file. It holds the draft and the finished parts.

    A part is bare int32, named "<key>-<first row>-<checksum>".
    """

    def __init__(self, target: Location, resume_key: str | None) -> None:
        self._folder = replace(target, url=f"{target.url}.parts")
        self.draft = self._folder / "draft"
        digest = hashlib.sha256(repr((_PART_VERSION, resume_key)).encode()).hexdigest()[:16]
        self._key = None if resume_key is None else digest
        if target.is_local:
            target.fs.makedirs(self._folder.path, exist_ok=True)

    def blocks(
        self, labels: Source, memory_limit: int | None, n_features: int
    ) -> Iterator[np.ndarray]:
        """All labels in order: first those that are stored, and then the rest."""
        if isinstance(labels, np.ndarray):
            yield labels.astype(np.int32, copy=False)
            return
        done = 0
        for block in self._stored():
            done += len(block)
            yield block
        for block in _computed(labels, done, memory_limit, n_features):
            if self._key is not None:
                data = block.astype(_STORED, copy=False).tobytes()
                part = self._folder / f"{self._key}-{done}-{zlib.crc32(data)}"
                retrying(part.fs.pipe_file, part.path, data)
            done += len(block)
            yield block

    def _stored(self) -> Iterator[np.ndarray]:
        """The parts from row 0 up to the first that is absent or damaged."""
        fs, done = self._folder.fs, 0
        fs.invalidate_cache()
        found = retrying(fs.find, self._folder.path) if self._key else []
        names = [path.rpartition("/")[2] for path in found]
        while True:
            for name in (name for name in names if name.startswith(f"{self._key}-{done}-")):
                data = retrying(fs.cat_file, (self._folder / name).path)
                if data and name.endswith(f"-{zlib.crc32(data)}"):
                    break
            else:
                return
            yield np.frombuffer(data, _STORED).astype(np.int32, copy=False)
            done += len(data) // _STORED.itemsize

    def remove(self) -> None:
        """Delete the folder."""
        with suppress(OSError):
            self._folder.fs.rm(self._folder.path, recursive=True)


def _computed(
    labels: Source, first_row: int, memory_limit: int | None, n_features: int
) -> Iterator[np.ndarray]:
    spans = [range(max(s.start, first_row), s.stop) for s in cut(labels, _SPAN_ROWS)]
    spans, pieces, runner = [span for span in spans if span], Pieces(labels), current_runner(labels)
    if isinstance(runner, Threads) and spans:
        block_bytes = min(_MOST_BYTES_A_BLOCK, max(map(len, spans)) * 8 * n_features)
        runner.count = threads_within(memory_limit, 4 * block_bytes)
    step = _BLOCKS_A_THREAD * sum(worker.threads for worker in runner.workers())
    for start in range(0, len(spans), step):
        graph: Graph = {}
        nodes, key = pieces.nodes(spans[start : start + step], graph), unique_name("labels")
        graph[key] = Task(key, np.concatenate, List(*nodes))
        yield runner.run(graph, [key])[0][0].astype(np.int32, copy=False)
        emit(TasksDone(min(start + step, len(spans)), len(spans)))
