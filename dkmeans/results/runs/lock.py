"""One job at a time on an output. A dead job's lock blocks nobody."""

import json
import logging
import os
import socket
import threading
import time
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Protocol

import psutil
from filelock import FileLock, Timeout

from dkmeans.results.runs import files
from dkmeans.storage.failures import retrying
from dkmeans.storage.locations import Location

LEASE_SECONDS = 30.0  # a lease that has not been renewed for so long is dead
_RENEWALS = 10  # in that time
_log = logging.getLogger(__name__)


class BusyError(RuntimeError):
    """Another live job is writing this output."""

    def __init__(self, output: Location) -> None:
        super().__init__(
            f"Another job is writing {output}. Wait for it to end, or choose another output."
        )


class Lock(Protocol):
    """Held from its making until `release`."""

    def confirm(self) -> None:
        """Raise BusyError if another job has taken over."""

    def release(self) -> None:
        """Let the next job in."""


def acquire(folder: Location, output: Location) -> Lock:
    """Lock `output` with a file in `folder`, or raise BusyError."""
    return _SystemLock(folder, output) if folder.is_local else _Lease(folder, output)


class _SystemLock:
    """The operating system's lock, which ends with its process."""

    def __init__(self, folder: Location, output: Location) -> None:
        os.makedirs(folder.path, exist_ok=True)
        self._lock = FileLock((folder / "lock").path)
        try:
            self._lock.acquire(blocking=False)
        except Timeout:
            raise BusyError(output) from None

    def confirm(self) -> None:
        """It cannot be lost."""

    def release(self) -> None:
        self._lock.release()


class _Lease:
    """An object that its holder keeps rewriting. No two machines' clocks are compared.

    Leases are numbered, and the highest counts. Taking over means creating the next number, which
    the store grants to one job only.
    """

    def __init__(self, folder: Location, output: Location) -> None:
        self._folder, self._output = folder, output
        self._token = uuid.uuid4().hex
        earlier = self._numbers()
        if earlier and self._lives(max(earlier)):
            raise BusyError(output)
        self._number = max(earlier, default=0) + 1
        self._file = self._lease(self._number)
        try:
            retrying(self._file.fs.pipe_file, self._file.path, self._content(), mode="create")
        except OSError:
            if not files.exists(self._file):  # stores differ in how they say that it exists
                raise
        self.confirm()
        for number in earlier:
            files.remove(self._lease(number))
        self._released = threading.Event()
        self._renewer = threading.Thread(target=self._renew, name="dkmeans-lease", daemon=True)
        self._renewer.start()

    def confirm(self) -> None:
        newest = max(self._numbers(), default=0) == self._number
        if not newest or self._token not in str(files.read(self._file)):
            raise BusyError(self._output)

    def release(self) -> None:
        self._released.set()
        self._renewer.join(LEASE_SECONDS / _RENEWALS)
        with suppress(Exception):  # if it stays, it runs out; the store may be what failed
            if self._token in str(self._file.fs.cat_file(self._file.path)):
                self._file.fs.rm_file(self._file.path)

    def _renew(self) -> None:
        while not self._released.wait(LEASE_SECONDS / _RENEWALS):
            with suppress(Exception):  # the job learns of a lost lease when it next confirms
                self.confirm()
                if not self._released.is_set():
                    self._file.fs.pipe_file(self._file.path, self._content())

    def _lives(self, number: int) -> bool:
        first = files.read(self._lease(number))
        if first is None or _known_dead(first):
            return False
        _log.info(
            "%s is locked; watching up to %g s for signs of life.", self._output, LEASE_SECONDS
        )
        deadline = time.monotonic() + LEASE_SECONDS
        while time.monotonic() < deadline:
            time.sleep(LEASE_SECONDS / _RENEWALS / 3)
            if (latest := files.read(self._lease(number))) != first:
                return latest is not None
        return False

    def _content(self) -> bytes:
        holder = {"token": self._token, "machine": _machine(), "pid": os.getpid()}
        return json.dumps({**holder, "renewal": uuid.uuid4().hex}).encode()

    def _lease(self, number: int) -> Location:
        return self._folder / f"lock-{number}"

    def _numbers(self) -> list[int]:
        ends = (name.removeprefix("lock-") for name in files.names_in(self._folder))
        return [int(end) for end in ends if end.isdecimal()]


def _machine() -> str | None:
    """Equal for two processes only if they see the same process numbers; None if unknown."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{socket.gethostname()} {boot} {os.readlink('/proc/self/ns/pid')}"
    except OSError:
        return None


def _known_dead(lease: bytes) -> bool:
    """Whether the holder ran on this machine and has gone, which spares the wait."""
    try:
        holder = json.loads(lease)
        if holder["machine"] is None or holder["machine"] != _machine():
            return False
        os.kill(holder["pid"], 0)  # unlike /proc, this also sees other users' processes
        return bool(psutil.Process(holder["pid"]).status() == psutil.STATUS_ZOMBIE)
    except ProcessLookupError:
        return True
    except (ValueError, KeyError, TypeError, OSError, psutil.Error):
        return False
