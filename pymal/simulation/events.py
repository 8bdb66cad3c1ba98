"""What a run needs from an event. The events themselves are in `pymal.events`."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from pymal.errors import InputTypeError
from pymal.language.model import Model
from pymal.language.system import System
from pymal.language.tracing import structure
from pymal.parameters import Component
from pymal.simulation.grid import Grid

_CACHED_SCHEDULES = 32


class Event(Component):
    """Something that happens to a run at given times."""

    def _times(self) -> tuple[float, ...]:
        """When it acts. All must lie on the time grid, and none can differ between rows."""
        raise NotImplementedError

    def _apply(self, system: System, model: Model, path: str) -> System:
        """`system` with this event in it. Its own numbers are the parameters under `path`.

        The result is reused for events of the same structure and times, whatever their numbers.
        """
        raise NotImplementedError


class Schedule(Component):
    """A run's events, whose parameters are named as in ``"events.0.coverage"``."""

    events: Any


def as_schedule(events: Any) -> Schedule | None:
    given = tuple(events) if isinstance(events, Iterable) else () if events is None else (events,)
    for event in given:
        if not isinstance(event, Event):
            raise InputTypeError(f"events holds {event!r}: give events from pm.events.")
    return Schedule(events=given) if given else None


def apply_schedule(system: System, model: Model, schedule: Schedule, grid: Grid) -> System:
    times = tuple(event._times() for event in schedule.events)
    for event, own_times in zip(schedule.events, times, strict=True):
        for time in own_times:
            grid.step_of(time, type(event).__name__)
    known = system.cache.setdefault("scheduled", {})
    key = (structure(schedule), times)
    changed: System | None = known.get(key)
    if changed is None:
        changed = system
        for position in sorted(range(len(times)), key=lambda i: min(times[i])):
            changed = schedule.events[position]._apply(changed, model, f"events.{position}")
        changed = replace(changed, jumps=tuple(sorted(changed.jumps, key=lambda jump: jump.time)))
        if len(known) >= _CACHED_SCHEDULES:
            known.clear()
        known[key] = changed
    return changed


def model_under_events(system: System, model: Model) -> Model:
    """What `system` was traced from: `model`, with an expression for each changed parameter."""
    changed: Model = system.cache.get("model under events", model)
    return changed
