"""A reader that keeps opening a run folder, as a user's program might, and notes what it sees."""

import hashlib
import json
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import fsspec
import numpy as np
import xarray as xr

import dkmeans
from benchmarks.faults.store import Store


@dataclass(frozen=True)
class Sight:
    """Digests of the results that opened without an error; None for the others."""

    summary: str | None = None
    model: str | None = None
    labels: str | None = None
    report: str | None = None


def digest(values: Any) -> str:
    """Of an array's or a file's bytes."""
    return hashlib.sha256(np.asarray(values).tobytes()).hexdigest()


class Watcher:
    """Looks at a folder on disk every 10 ms, and at one in the store after every change."""

    def __init__(self, output: str, store: Store) -> None:
        self._output, self._store, self._local = output, store, "://" not in output
        self._options = None if self._local else store.options
        self.sights: list[Sight] = []

    def read(self, name: str) -> bytes:
        """A file of the run."""
        with fsspec.open(f"{self._output}/{name}", **self._options or {}) as file:
            return file.read()

    def summary(self) -> dict[str, Any]:
        """The run's summary."""
        return json.loads(self.read("summary.json"))

    def look(self) -> Sight:
        """What a reader gets now."""
        place, options, found = self._output, self._options, {}
        readers = {
            "summary": lambda: self.read("summary.json"),
            "model": lambda: (
                dkmeans.load(f"{place}/model.zarr", storage_options=options).cluster_centers_
            ),
            "labels": lambda: (
                xr.open_zarr(
                    f"{place}/labels.zarr", storage_options=options, chunks=None
                ).labels.values
            ),
            "report": lambda: self.read("report.html"),
        }
        for name, reader in readers.items():
            with suppress(Exception):
                found[name] = digest(reader())
        return Sight(**found)

    @contextmanager
    def watching(self) -> Iterator[None]:
        """Collect sights meanwhile, and one at either end."""
        self.sights, done = [self.look()], threading.Event()
        poller = threading.Thread(target=self._poll, args=(done,), daemon=True)
        if self._local:
            poller.start()
        else:
            self._store.on_change = lambda: self.sights.append(self.look())
        try:
            yield
        finally:
            done.set()
            self._store.on_change = lambda: None
        if self._local:
            poller.join()
        self.sights.append(self.look())

    def complaints(self) -> list[str]:
        """Everything seen must be of the first sight's run or the last's; with a summary, all."""
        before, after, found = self.sights[0], self.sights[-1], []
        for sight in self.sights:
            if sight.summary and sight not in (before, after):
                found.append(f"a summary lay beside other or missing results: {sight}")
            elif self._local and before.summary and not sight.summary:
                found.append("the previous run was gone before the new one was there")
            for name, seen in vars(sight).items():
                if seen not in (None, getattr(before, name), getattr(after, name)):
                    found.append(f"a partial {name} opened")
        return found

    def _poll(self, done: threading.Event) -> None:
        seen = None
        while not done.wait(0.01):
            if (state := self._state()) != seen:
                sight = self.look()
                if state == self._state():  # else the four reads were of different moments
                    self.sights.append(sight)
                    seen = state

    def _state(self) -> set[Any]:
        state = set()
        for folder, folders, names in os.walk(self._output, followlinks=True):
            folders[:] = [name for name in folders if name != ".dkmeans"]
            for path in (os.path.join(folder, name) for name in names):
                with suppress(OSError):
                    state.add((path, (stat := os.stat(path)).st_ino, stat.st_ctime_ns))
        return state
