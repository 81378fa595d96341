"""Running graphs on a `distributed` cluster."""

import time
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import dask
import distributed
from dask.utils import parse_timedelta

from dkmeans.engine.runner import Graph, Worker, unique_name
from dkmeans.errors import ClusterError
from dkmeans.events import TasksDone, emit

_POLL_SECONDS = 0.25
_USABLE_SHARE = 0.68  # Dask starts to spill when a worker's process reaches 70% of its limit
_WORKER_BASE = 350 << 20  # a worker's size once it has imported and compiled what we need


def client_of(scheduler: Any) -> distributed.Client | None:
    """The client behind Dask's current scheduler, unless we are inside one of its tasks."""
    client = getattr(scheduler, "__self__", None)
    if not isinstance(client, distributed.Client):
        return None
    try:
        distributed.get_worker()
    except ValueError:
        return client
    return None  # waiting for other tasks from inside one can deadlock


class Cluster:
    """The cluster of a client."""

    local = False

    def __init__(self, client: distributed.Client) -> None:
        self._client = client
        self._workers: dict[str, Worker] = {}

    def workers(self) -> list[Worker]:
        present = self._wait_for_workers()
        if not present.keys() <= self._workers.keys():
            for name, info in self._client.scheduler_info(n_workers=-1)["workers"].items():
                limit = info["memory_limit"] or 1 << 32
                room = max(0, int(_USABLE_SHARE * limit) - _WORKER_BASE)
                self._workers[name] = Worker(name, info["nthreads"], room)
        return [self._workers.get(name, Worker(name, n, 0)) for name, n in present.items()]

    def place(self, value: Any) -> Any:
        # Unlike scattered data, a task's argument outlives the worker that holds its result.
        return self._client.submit(_identity, value, key=unique_name("rows"))

    def run(
        self,
        graph: Graph,
        fetch: Sequence[Any],
        hold: Sequence[Any] = (),
        watch: Sequence[Any] = (),
    ) -> tuple[list[Any], list[Any]]:
        futures = self._client.get(graph, [*fetch, *hold, *watch], sync=False)
        wanted, watched = futures[: len(fetch) + len(hold)], futures[len(fetch) + len(hold) :]
        del futures  # a watched result is freed as soon as it has been counted and merged
        while not all(future.status == "finished" for future in wanted):
            with suppress(TimeoutError):
                distributed.wait(wanted, timeout=_POLL_SECONDS)
                break
            for future in wanted:
                if future.status == "error":
                    future.result()
            self._wait_for_workers()
            watched = [future for future in watched if not future.done()]
            emit(TasksDone(len(watch) - len(watched), len(watch)))
        emit(TasksDone(len(watch), len(watch)))
        for future in wanted:
            if future.status == "error":
                future.result()
        return self._client.gather(wanted[: len(fetch)]), wanted[len(fetch) :]

    def _wait_for_workers(self) -> dict[str, int]:
        patience = parse_timedelta(dask.config.get("dkmeans.worker-wait", "120s"))
        deadline = time.monotonic() + patience
        while not (present := self._client.nthreads()):
            if time.monotonic() > deadline:
                raise ClusterError(
                    f"The cluster had no workers for {patience:g} s. Start some with `dask worker`."
                )
            time.sleep(_POLL_SECONDS)
        return present


def _identity(value: Any) -> Any:
    return value
