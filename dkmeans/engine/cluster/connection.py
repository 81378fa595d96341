"""Waiting for a scheduler that may be gone: every wait here ends."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Iterable, Iterator
from concurrent.futures import CancelledError, wait
from contextlib import contextmanager
from typing import Any

import dask
import distributed
from dask.utils import parse_timedelta

from dkmeans.errors import ClusterError, InputError

POLL_SECONDS = 0.25


def worker_wait() -> float:
    """How many seconds a cluster may be without workers."""
    setting = dask.config.get("dkmeans.worker-wait", "120s")
    try:
        return float(parse_timedelta(setting))
    except (ValueError, TypeError, KeyError, IndexError):
        raise InputError(
            f'The Dask setting dkmeans.worker-wait must be a time such as "120s", not {setting!r}.'
        ) from None


class Connection:
    """A client's link to its scheduler. Losing it is a ClusterError, at once."""

    def __init__(self, client: distributed.Client) -> None:
        self.client = client
        self._stream = client.scheduler_comm  # a new one means that all futures are gone

    @contextmanager
    def guarded(self) -> Iterator[None]:
        """Whatever fails in here because the scheduler is lost says so."""
        self._check()
        try:
            yield
        except Exception:
            self._check()
            raise

    def wait(self, work: Callable[[], Awaitable[Any]], meanwhile: Callable[[], None]) -> Any:
        """The result of `work` on the client's event loop. Calls `meanwhile` now and then."""

        async def outcome() -> tuple[Any, BaseException | None]:
            try:
                return await work(), None
            except Exception as error:  # asyncio would turn Dask's CancelledError into its own
                return None, error

        with self.guarded():
            loop: Any = self.client.loop
            running = asyncio.run_coroutine_threadsafe(outcome(), loop.asyncio_loop)
            try:
                while not wait([running], POLL_SECONDS).done:
                    self._check()
                    meanwhile()
            finally:
                running.cancel()
            value, error = running.result()
            if error is not None:
                raise error
            return value

    def ask(self, method: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        """Call a method of the client, or of its scheduler, that should answer promptly."""
        # A question that is passed on to a dead worker takes one timeout to come back.
        patience = 3 * parse_timedelta(dask.config.get("distributed.comm.timeouts.connect"))
        deadline = time.monotonic() + patience

        def meanwhile() -> None:
            if time.monotonic() > deadline:
                raise self._lost(f"did not answer for {patience:g} s")

        try:
            return self.wait(lambda: method(*args, **kwargs), meanwhile)
        except (OSError, CancelledError) as error:
            raise self._lost("was lost") from error

    def ask_workers(self, names: Iterable[str], function: Callable[[], Any]) -> dict[str, Any]:
        """`function()` on each of these workers. One that dies meanwhile is left out."""

        async def answer(name: str) -> dict[str, Any]:
            asked = asyncio.ensure_future(
                self.client.run(function, workers=[name], on_error="ignore")
            )
            try:
                while not (await asyncio.wait([asked], timeout=POLL_SECONDS))[0]:
                    if name not in await self.client.nthreads():
                        return {}
                return asked.result()
            finally:
                asked.cancel()

        answers = self.ask(lambda: asyncio.gather(*map(answer, names)))
        return {name: value for one in answers for name, value in one.items()}

    def _check(self) -> None:
        if self.client.status != "running" or self.client.scheduler_comm is not self._stream:
            raise self._lost("was lost")

    def _lost(self, how: str) -> ClusterError:
        return ClusterError(f"The Dask scheduler {how}.")
