"""The tracker of one fit."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from dkmeans.algorithms.tracking import Tracker


@contextmanager
def tracking(*_: Any) -> Iterator[Tracker]:
    """A tracker that keeps nothing."""
    yield Tracker()
