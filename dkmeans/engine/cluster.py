"""Running graphs on a `distributed` cluster, where workers come and go."""

import logging
import time
from collections.abc import Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from typing import Any

import distributed

from dkmeans.engine.connection import POLL_SECONDS, Connection, worker_wait
from dkmeans.engine.runner import Graph, Worker, unique_name
from dkmeans.engine.versions import check_scheduler, check_workers, hold_back_strangers
from dkmeans.errors import ClusterError
from dkmeans.events import TasksDone, emit

log = logging.getLogger(__name__)

_RETRIES = 3  # in a row without progress, after Dask has given a graph up
_USABLE_SHARE = 0.68  # Dask starts to spill when a worker's process reaches 70% of its limit
_WORKER_BASE = 350 << 20  # a worker's size once it has imported and compiled what we need
_KILLED = (
    "Workers keep dying on the same task, most likely for lack of memory. Read their logs; "
    "give them more memory or fewer threads, or store the data in smaller chunks."
)
_CANCELLED = (
    "The cluster keeps cancelling the work: it was restarted, or lost scattered data that it "
    "cannot compute again. Run the job again."
)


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
    """The cluster of a client. What a lost worker held, Dask computes again."""

    local = False

    def __init__(self, client: distributed.Client) -> None:
        self._client, self._connection = client, Connection(client)
        self._workers: dict[str, Worker] = {}
        self._counted_at = float("-inf")

    def workers(self) -> list[Worker]:
        if time.monotonic() - self._counted_at > POLL_SECONDS:
            self._count_workers()
        return list(self._workers.values())

    def place(self, value: Any) -> Any:
        # Unlike scattered data, a task's argument outlives the worker that holds its result.
        self.workers()
        with self._connection.guarded():
            return self._client.submit(_identity, value, key=unique_name("rows"))

    def run(
        self,
        graph: Graph,
        fetch: Sequence[Any],
        hold: Sequence[Any] = (),
        watch: Sequence[Any] = (),
    ) -> tuple[list[Any], list[Any]]:
        self.workers()
        wanted, watched = self._submit(graph, [*fetch, *hold], watch)
        retries, least_left = 0, len(watched)
        while True:
            try:
                values = self._wait(wanted[: len(fetch)], wanted[len(fetch) :], watched, len(watch))
                break
            except (distributed.KilledWorker, CancelledError) as error:
                self._count_workers()
                killed = isinstance(error, distributed.KilledWorker)
                retries = 1 if killed and len(watched) < least_left else retries + 1
                least_left = min(least_left, len(watched))
                if retries > _RETRIES:
                    raise ClusterError(_KILLED if killed else _CANCELLED) from error
            log.warning("The cluster gave up on some tasks; trying them again.")
            if killed:
                self._retry(wanted)
            else:
                self._forget([*wanted, *watched])
                wanted, watched = self._submit(graph, [*fetch, *hold], watch)
        self._count_workers()  # no result is used before every worker's version is known
        emit(TasksDone(len(watch), len(watch)))
        return values, wanted[len(fetch) :]

    def _retry(self, futures: list[Any]) -> None:
        failed = [future for future in futures if future.status == "error"]
        with suppress(KeyError):  # Dask's, once done, for retried tasks that we hold no future of
            self._connection.ask(self._client.retry, failed)
        time.sleep(POLL_SECONDS)  # until the futures have heard of it

    def _forget(self, futures: list[Any]) -> None:
        for future in futures:
            future.release()
        time.sleep(POLL_SECONDS)  # until the scheduler has, so that the keys can be used again

    def _submit(
        self, graph: Graph, wanted: list[Any], watch: Sequence[Any]
    ) -> tuple[list[Any], list[Any]]:
        with self._connection.guarded():
            futures = self._client.get(graph, [*wanted, *watch], sync=False)
        return futures[: len(wanted)], futures[len(wanted) :]

    def _wait(self, fetch: list[Any], hold: list[Any], watched: list[Any], total: int) -> list[Any]:
        """The fetched values, the moment they are there. A task's error is raised as it is."""

        async def collect() -> list[Any]:
            values = await self._client.gather(fetch, asynchronous=True) if fetch else []
            for future in hold:
                if future.status != "finished" and (error := await future.exception()):
                    raise error
            return values

        def meanwhile() -> None:
            self._count_workers()
            # A watched result is freed as soon as it has been counted and merged.
            watched[:] = [future for future in watched if future.status != "finished"]
            emit(TasksDone(total - len(watched), total))

        values = self._connection.wait(collect, meanwhile)
        if any(future.cancelled() for future in hold):
            raise CancelledError
        return values

    def _count_workers(self) -> None:
        """Learn who is there, waiting if nobody is, and check each newcomer."""
        if not self._workers:
            check_scheduler(self._connection)
            hold_back_strangers(self._connection)
        self._workers = self._present() or self._first_to_come()
        self._counted_at = time.monotonic()

    def _first_to_come(self) -> dict[str, Worker]:
        patience = worker_wait()
        log.warning("The cluster has no workers; waiting up to %g s.", patience)
        deadline = time.monotonic() + patience
        while time.monotonic() < deadline:
            time.sleep(POLL_SECONDS)
            if present := self._present():
                return present
        raise ClusterError(
            f"The cluster had no workers for {patience:g} s. Start some with `dask worker`, or "
            "wait longer with the Dask setting dkmeans.worker-wait."
        )

    def _present(self) -> dict[str, Worker]:
        ask = self._connection.ask
        names = ask(self._client.nthreads)
        if names.keys() <= self._workers.keys():
            return {name: self._workers[name] for name in names}
        details = ask(self._client.scheduler.identity, n_workers=-1)["workers"]
        sound = check_workers(self._connection, [n for n in details if n not in self._workers])
        return {
            name: _worker(name, info)
            for name, info in details.items()
            if name in sound or name in self._workers
        }


def _worker(name: str, info: dict[str, Any]) -> Worker:
    limit = info["memory_limit"] or 1 << 32
    return Worker(name, info["nthreads"], max(0, int(_USABLE_SHARE * limit) - _WORKER_BASE))


def _identity(value: Any) -> Any:
    return value
