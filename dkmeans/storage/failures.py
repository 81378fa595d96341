"""Storage errors: which of them pass, and how to name them without credentials."""

import logging
import re
import time
from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T")
log = logging.getLogger(__name__)

RETRY_SECONDS = (0.2, 1.0, 4.0, 10.0)
_PASSING_ERRNOS = {5, 11, 16, 104, 110, 116, 121}  # I/O error, busy, reset, timeout, stale handle
_PASSING_NAMES = re.compile("Timeout|Connection|Disconnect|Incomplete|Payload|Stream|HTTPClient")
_USERINFO = re.compile(r"(?<=://)[^/\s]*@")
_QUERY = re.compile(r"(://[^\s?]*)\?[^\s'\"]*=[^\s'\"]*")


class StorageError(ConnectionError):
    """Storage kept failing in a way that may pass; the same job may succeed later."""

    retried = False


def redact(text: str) -> str:
    """The text without the user names, passwords and signed queries of its URLs."""
    return _QUERY.sub(r"\1", _USERINFO.sub("", text))


def retrying(function: Callable[..., T], *args: Any, **kwargs: Any) -> T:
    """Call a function that is safe to repeat, waiting out storage errors that tend to pass.

    Calls may nest: an error that an inner one has given up on is not tried again.
    """
    waits = iter(RETRY_SECONDS)
    while True:
        try:
            return function(*args, **kwargs)
        except Exception as error:
            if not is_passing(error) or getattr(error, "retried", False):
                raise
            if (seconds := next(waits, None)) is None:
                vars(error)["retried"] = True
                raise
            log.warning("Storage failed (%s); trying again in %g s.", cause_of(error), seconds)
            time.sleep(seconds)


def is_passing(error: BaseException) -> bool:
    """Whether a storage error may well not happen again."""
    error = _behind(error)
    return (
        (isinstance(error, OSError) and error.errno in _PASSING_ERRNOS)
        or getattr(error, "status", None) in (408, 429, 500, 502, 503, 504)
        or any(_PASSING_NAMES.search(kind.__name__) for kind in type(error).__mro__)
    )


def cause_of(error: BaseException) -> str:
    """An error for a message."""
    return redact(f"{type(_behind(error)).__name__}: {_behind(error)}")


def _behind(error: BaseException) -> BaseException:
    """Over HTTP, fsspec reports any failure as a file that is not found."""
    return error.__cause__ or error if isinstance(error, FileNotFoundError) else error
