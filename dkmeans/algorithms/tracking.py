"""Drives an algorithm's steps, so that progress and checkpoints need no place in its loop.

A record or state is a frozen dataclass whose fields are numbers, strings, None, NumPy arrays,
other such dataclasses, or tuples of these. Checkpoints store them by field name.
"""

from collections import Counter
from collections.abc import Callable
from typing import Any, Protocol, TypeVar

from dkmeans.events import StageStarted, StepDone, emit


class State(Protocol):
    """All that an iteration hands to the next."""

    @property
    def done(self) -> bool: ...

    @property
    def objective(self) -> float | None: ...


R = TypeVar("R")
S = TypeVar("S", bound=State)


class Store(Protocol):
    """Where the latest record of each stage survives the process."""

    def restore(self, slot: str, kind: type[R]) -> R | None:
        """The record last saved in a slot, if any."""

    def save(self, slot: str, record: Any) -> None:
        """Replace a slot's record."""


class Tracker:
    """Runs stages, reports them, and skips what its store already holds."""

    def __init__(self, store: Store | None = None) -> None:
        self.store = store
        self._uses: Counter[str] = Counter()

    def once(self, stage: str, kind: type[R], compute: Callable[[], R]) -> R:
        """A stage of one step."""
        slot = self._begin(stage)
        record = self.store.restore(slot, kind) if self.store else None
        if record is None:
            record = compute()
            if self.store:
                self.store.save(slot, record)
        return record

    def iterate(self, stage: str, state: S, advance: Callable[[S], S]) -> S:
        """Advance `state`, or the saved one, until it is done. Keep the first state cheap to make."""
        slot = self._begin(stage)
        if self.store:
            state = self.store.restore(slot, type(state)) or state
        steps = 0
        while not state.done:
            state, steps = advance(state), steps + 1
            if self.store:
                self.store.save(slot, state)
            emit(StepDone(stage, steps, state.objective))
        return state

    def _begin(self, stage: str) -> str:
        emit(StageStarted(stage))
        self._uses[stage] += 1
        return f"{stage}-{self._uses[stage]}"


class Untracked(Tracker):
    """For loops inside a step, which are neither reported nor saved."""

    def once(self, stage: str, kind: type[R], compute: Callable[[], R]) -> R:  # noqa: ARG002
        return compute()

    def iterate(self, stage: str, state: S, advance: Callable[[S], S]) -> S:  # noqa: ARG002
        while not state.done:
            state = advance(state)
        return state
