"""Interleaved timing: contenders take turns, so that the machine's drift hits all alike."""

import gc
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from statistics import median
from typing import Any

_SETTLE_SECONDS = 0.1  # OpenMP and BLAS threads spin for a while after the previous contender


@dataclass
class Timing:
    """One contender's time and result in each round that it ran."""

    times: list[float] = field(default_factory=list)
    results: list[Any] = field(default_factory=list)

    @property
    def seconds(self) -> float:
        return median(self.times)

    def over(self, other: "Timing") -> float:
        """How many times as long this took: the median over rounds, if both ran in all."""
        if len(self.times) != len(other.times):
            return self.seconds / other.seconds
        return median(a / b for a, b in zip(self.times, other.times, strict=True))


def timed(run: Callable[..., Any], *args: Any) -> tuple[float, Any]:
    """The wall-clock seconds and the result of one call."""
    start = time.perf_counter()
    result = run(*args)
    return time.perf_counter() - start, result


def interleave(
    contenders: Mapping[str, Callable[[int], Any]],
    repeats: int,
    again: Callable[[str, dict[str, Timing]], bool] | None = None,
) -> dict[str, Timing]:
    """Call each contender with the round's number, which serves as a seed, `repeats` times.

    Warm contenders up first. Before each later round, `again(name, timings)` may leave one out.
    A result with `seconds` of its own, such as a finished process, is taken at that time.
    """
    timings = {name: Timing() for name in contenders}
    for number in range(repeats):
        running = [name for name in contenders if not (number and again) or again(name, timings)]
        for name in running:
            gc.collect()
            time.sleep(_SETTLE_SECONDS)
            seconds, result = timed(contenders[name], number)
            timings[name].times.append(getattr(result, "seconds", seconds))
            timings[name].results.append(result)
    return timings
