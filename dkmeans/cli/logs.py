"""Everything that is said on standard error: as text or JSON lines, and without credentials."""

import json
import logging
import os
import re
import sys
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from datetime import UTC, datetime
from typing import Any

_SECRET_NAME = re.compile("secret|passw|token|credential|key$|key_id|connection_string|auth", re.I)
_STORE_VARIABLE = re.compile("AWS_|AZURE_|GOOGLE_|FSSPEC_")
_SHORTEST_SECRET = 8  # blanking a shorter one would mangle ordinary words
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


class Logs(logging.Handler):
    """Writes records, its own package's and other libraries' warnings alike."""

    def __init__(self) -> None:
        super().__init__()
        self.as_json = False
        self._secrets: set[str] = set()
        self._warned: set[str] = set()
        self.conceal({k: v for k, v in os.environ.items() if _STORE_VARIABLE.match(k)})

    def conceal(self, settings: Mapping[str, Any]) -> None:
        """Never write the secret ones among these values."""
        for name, value in settings.items():
            if isinstance(value, Mapping):
                self.conceal(value)
            elif _SECRET_NAME.search(name) and len(str(value)) >= _SHORTEST_SECRET:
                self._secrets.add(str(value))

    def filter(self, record: logging.LogRecord) -> bool:
        package = record.name.partition(".")[0]
        if package == "asyncio":  # it only reports the tasks that stopping has cut off
            return False
        return package == "dkmeans" or record.levelno >= logging.WARNING

    def emit(self, record: logging.LogRecord) -> None:
        try:
            sys.stderr.write(self.format(record) + "\n")  # a progress bar swaps `sys.stderr`
            sys.stderr.flush()
        except (OSError, ValueError):
            pass  # a full or closed log must not fail the job

    def format(self, record: logging.LogRecord) -> str:
        message, level = self._cleaned(super().format(record)), record.levelname.lower()
        time = datetime.fromtimestamp(record.created, UTC)
        if self.as_json:
            stamp = time.isoformat(timespec="milliseconds")
            fields = getattr(record, "fields", {})
            return json.dumps({"time": stamp, "level": level, "message": message, **fields})
        if record.levelno > logging.INFO:
            message = f"{level.capitalize()}: {message}"
        message = printable(message)
        return message if sys.stderr.isatty() else f"{time.astimezone():%F %T} {message}"

    def warn_once(self, message: Warning | str, *_: Any, **__: Any) -> None:
        """Stands in for `warnings.showwarning`."""
        if str(message) not in self._warned:
            self._warned.add(str(message))
            logging.getLogger("dkmeans").warning("%s", message)

    def _cleaned(self, text: str) -> str:
        if "://" in text:
            from dkmeans.storage.failures import redact

            text = redact(text)
        for secret in sorted(self._secrets, key=len, reverse=True):
            text = text.replace(secret, "***")
        return text


def printable(text: str) -> str:
    """The text with its control characters spelt out, so that none can command a terminal."""
    return _CONTROL.sub(lambda match: f"\\x{ord(match[0]):02x}", text)


@contextmanager
def logging_to_stderr() -> Iterator[Logs]:
    """Send log records and warnings to one handler, and put all back afterwards."""
    logs, root, own = Logs(), logging.getLogger(), logging.getLogger("dkmeans")
    level = own.level
    root.addHandler(logs)
    own.setLevel(logging.INFO)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = logs.warn_once
            yield logs
    finally:
        own.setLevel(level)
        root.removeHandler(logs)
