"""Timing, and what a workload hands back."""

import resource
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple


class Timing(NamedTuple):
    label: str
    seconds: float


@dataclass(frozen=True)
class Comparison:
    """One row of the table. Its ratio is a speed-up, or with ``as_cost`` a multiple of the time."""

    workload: str
    ours: Timing
    other: Timing
    target: float | None = None
    as_cost: bool = False

    @property
    def speedup(self) -> float:
        return self.other.seconds / self.ours.seconds

    @property
    def speedup_needed(self) -> float | None:
        return 1 / self.target if self.target and self.as_cost else self.target

    @property
    def met(self) -> bool | None:
        return None if self.speedup_needed is None else bool(self.speedup >= self.speedup_needed)


class Budget(NamedTuple):
    """A figure with a limit of its own and no peer: seconds, unless it `is_ratio`."""

    workload: str
    label: str
    value: float
    limit: float
    is_ratio: bool = False


class Outcome(NamedTuple):
    """A workload's rows, and lines to print under the tables."""

    comparisons: list[Comparison]
    notes: list[str]
    budgets: Sequence[Budget] = ()


def timed(call: Callable[[], Any]) -> tuple[Any, float]:
    """The call's result and its wall time in seconds."""
    start = time.perf_counter()
    result = call()
    return result, time.perf_counter() - start


def compile_time(small_call: Callable[[], Any]) -> float:
    """How much longer the first call takes than the second."""
    return max(timed(small_call)[1] - timed(small_call)[1], 0.0)


def best_times(
    calls: Mapping[str, Callable[[], Any]], repeats: int, *, batch: int = 1
) -> list[Timing]:
    """The best time of each call. They take turns, so that a slow spell hits them all.

    Each turn is the mean of ``batch`` calls, for those too short to time singly.
    """
    best = dict.fromkeys(calls, float("inf"))
    for _ in range(repeats):
        for label, call in calls.items():
            start = time.perf_counter()
            for _ in range(batch):
                call()
            best[label] = min(best[label], (time.perf_counter() - start) / batch)
    return [Timing(label, seconds) for label, seconds in best.items()]


def peak_megabytes() -> float:
    """The most memory that this process has held."""
    # On Linux, getrusage starts from the peak of the parent process.
    if (status := Path("/proc/self/status")).exists():
        return float(status.read_text().partition("VmHWM:")[2].split()[0]) / 1e3
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e6 if sys.platform == "darwin" else 1e3)


def duration(seconds: float) -> str:
    """Three significant digits in a fitting unit."""
    for unit, size in (("s", 1.0), ("ms", 1e-3), ("us", 1e-6)):
        if seconds >= 0.9995 * size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds * 1e9:.3g} ns"


def per_step_note(steps: float, *timings: Timing) -> str:
    costs = "; ".join(f"{label} {duration(seconds / steps)}" for label, seconds in timings)
    return f"Time a step, for each path or row: {costs}."


def compile_note(seconds: Mapping[str, float]) -> str:
    costs = "; ".join(f"{label} {duration(value)}" for label, value in seconds.items())
    return f"Compile time, left out above: {costs}."
