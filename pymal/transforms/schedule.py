"""Putting events into a model's equations. The events themselves are in `pymal.events`.

A changed parameter becomes an expression of time, and the equations are traced again with it. So a
delayed term sees the value at its own past time, and a changed mortality acts as a survival.
"""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import groupby
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from pymal.caching import kept_by_arguments
from pymal.delays.base import VARYING_DELAY_REMEDY
from pymal.errors import InputError, InputTypeError, ModelError, collecting_warnings, warn
from pymal.language.axes import check_fit, declared_axes, shape_of
from pymal.language.model import Model
from pymal.language.system import Jump, System
from pymal.language.tracing import structure, symbolic, trace_afresh
from pymal.parameters import Component, lookup
from pymal.parameters.address import Address, check_entry, holding, is_inside, overlap, parse
from pymal.parameters.component import values_of
from pymal.parameters.fields import Floats
from pymal.symbolic import graph
from pymal.symbolic.graph import Node
from pymal.symbolic.symbol import Symbol, as_symbol

_TO_SCHEDULE = {
    clock: twin
    for clock in graph.CLOCKS
    for twin in graph.CLOCKS
    if twin.value == clock.value._replace(scheduled=True)
}


class Change(NamedTuple):
    """From `time` up to `until`, the parameter is ``rule(what it would otherwise be)``."""

    parameter: str
    time: float
    until: float | None
    rule: Callable[[Any], Any]

    @property
    def address(self) -> Address:
        return parse(self.parameter)


class Event(Component):
    """Something that happens to a run at given times.

    Its methods get `symbols`, which has one for each of its numbers. What they return is reused
    for events of the same structure and times, whatever their numbers.
    """

    def _times(self) -> tuple[float, ...]:
        """When it acts. All must lie on the time grid, and none can differ between rows."""
        raise NotImplementedError

    def _changes(self, model: Model, symbols: Any) -> Sequence[Change]:
        return ()

    def _jumps(self, model: Model, system: System, symbols: Any) -> Sequence[Jump]:
        return ()

    def _changes_to_check(self, model: Model) -> Sequence[Change]:
        """Those of its changes that could take a parameter out of range, as rules on numbers."""
        return ()


class Schedule(Component):
    """A run's events, whose parameters are named as in ``"events.0.coverage"``."""

    events: Any


def as_events(events: Any, name: str = "events") -> tuple[Event, ...]:
    several = type(events) is tuple or (
        isinstance(events, Iterable) and not isinstance(events, str | Mapping)
    )
    given = tuple(events) if several else () if events is None else (events,)
    for event in given:
        if not isinstance(event, Event):
            raise InputTypeError(f"{name} holds {event!r}: give a list of events from pm.events.")
    return given


def as_schedule(events: Any) -> Schedule | None:
    given = () if events is None or (type(events) is tuple and not events) else as_events(events)
    return Schedule(events=given) if given else None


def _form(model: Model, schedule: Schedule) -> Hashable:
    return structure(schedule), tuple(event._times() for event in schedule.events)


def check_ranges(model: Model, schedule: Schedule) -> None:
    """Refuse events that give a parameter a value which the model itself would refuse."""
    changes = [change for event in schedule.events for change in event._changes_to_check(model)]
    changes.sort(key=_turn)
    for time in sorted({t for c in changes for t in (c.time, c.until) if t is not None}):
        active = [c for c in changes if c.time <= time and (c.until is None or time < c.until)]
        then = model
        try:
            for _, equally_deep in groupby(active, key=lambda change: _turn(change)[0]):
                by_path: dict[str, list[Change]] = {}
                for change in equally_deep:
                    by_path.setdefault(change.address.path, []).append(change)
                ends = {path: _outcomes(then, path, each) for path, each in by_path.items()}
                if any(len(outcomes) > 1 for outcomes in ends.values()):
                    then.replace(**{path: outcomes[0] for path, outcomes in ends.items()})
                then = then.replace(**{path: outcomes[-1] for path, outcomes in ends.items()})
        except InputError as error:
            raise type(error)(f"With the events at t = {time!r}: {error}") from None


def _outcomes(model: Model, path: str, changes: Sequence[Change]) -> Sequence[Any]:
    """What `changes` make of a parameter, or its least and greatest if they pick out entries."""
    value = lookup(model, path)
    if not any(change.address.entry for change in changes):
        for change in changes:
            new = change.rule(value)
            spread = isinstance(new, np.ndarray) and isinstance(value, np.ndarray)
            value = np.broadcast_arrays(new, value)[0] if spread else new
        return [value]
    shape = value.shape if isinstance(value, np.ndarray) else symbolic(value, path).shape
    low, high = _extremes(value, shape)
    for change in changes:
        entry = change.address.entry
        new = [_extremes(change.rule(end[entry]), end[entry].shape) for end in (low, high)]
        low[entry], high[entry] = np.min(new, axis=(0, 1)), np.max(new, axis=(0, 1))
    return [low] if np.array_equal(low, high) else [low, high]


def _extremes(value: Any, shape: tuple[int, ...]) -> Floats:
    """The least and the greatest value over time of each entry, shaped ``(2, *shape)``."""
    if isinstance(value, tuple):
        return np.stack([_extremes(entry, shape[1:]) for entry in value], axis=1)
    extremes = np.empty((2, *shape))
    if not isinstance(value, Component):
        extremes[:] = value
        return extremes
    arrays = {n: np.broadcast_to(v, shape) for n, v in value.parameters().items() if np.ndim(v)}
    for entry in np.ndindex(shape):
        alone = value.replace(**{name: array[entry] for name, array in arrays.items()})
        extremes[:, *entry] = alone._extremes()
    return extremes


def _turn(change: Change) -> tuple[int, float]:
    """Changes apply in time order, but "beta.amplitude" is settled before "beta" is built on it."""
    return -len(change.address.parts), change.time


def with_events(system: System, model: Model, schedule: Schedule) -> System:
    """The `system` of `model`, with its changed parameters and its jumps."""
    changed, warnings = _with_warnings(system, model, schedule)
    for message in warnings:
        warn(message)
    return changed


@kept_by_arguments(32, _form)
def _with_warnings(system: System, model: Model, schedule: Schedule) -> tuple[System, list[str]]:
    with collecting_warnings() as warnings:
        return _with_events(system, model, schedule), warnings


def _with_events(system: System, model: Model, schedule: Schedule) -> System:
    if "events" in values_of(model):
        raise ModelError(
            f"{type(model).__name__} has a parameter named 'events', which a run with events needs "
            "for their own numbers. Rename it."
        )
    events = [(event, _symbols_of(event, f"events.{i}")) for i, event in enumerate(schedule.events)]
    changes = sorted(
        (c for event, symbols in events for c in event._changes(model, symbols)), key=_turn
    )
    for address in dict.fromkeys(change.address for change in changes):
        _check_keeps_waits(system, address.path)
        _check_changeable(system, model, address)
    # A parameter left at None may follow another, whose changes it must follow too.
    changes.sort(key=lambda change: lookup(model, change.address.path) is None)
    changed = model
    for change in changes:
        changed = _changed(system, model, changed, change)
    try:
        traced = _traced(system, changed) if changes else system
    except ModelError as error:
        error.add_note(
            "That was with the events' values in the parameters. As in NumPy, a vector runs along "
            "the last axis: give values[:, None] for the axis before it."
        )
        raise
    for name, variable in system.states.items():
        if traced.states[name] != variable:
            raise InputError(
                f"The events make {name} a vector of shape {traced.states[name].shape}: give them "
                f"one value for all groups, or give {name} its groups in the history."
            )
    jumps = [jump for event, symbols in events for jump in event._jumps(model, system, symbols)]
    jumps.sort(key=lambda jump: jump.time)
    return replace(traced, jumps=tuple(jumps), under_events=changed)


def _symbols_of(event: Event, path: str) -> SimpleNamespace:
    def on_schedule(value: Any) -> Any:
        if not isinstance(value, Symbol):
            return value
        return Symbol(graph.substitute([value.node], _TO_SCHEDULE)[0], value.shape)

    return SimpleNamespace(
        **{name: on_schedule(value) for name, value in values_of(symbolic(event, path)).items()}
    )


def _check_keeps_waits(system: System, name: str) -> None:
    for timed in system.timed:
        if any(overlap(name, part) for part in graph.parameter_names([timed.wait])):
            raise InputError(
                f"An event changes {name}, which sets the wait of {timed.title}. Give that "
                "transition a parameter as its speed=, and change that: half the speed doubles "
                "the wait."
            )


def _check_changeable(system: System, model: Model, address: Address) -> None:
    name = address.path
    value = lookup(model, name)
    for delay in graph.parameter_names(map(graph.fixed_part, system.delays)):
        if overlap(name, delay):
            raise InputError(
                f"An event changes {name}, which sets a delay or a longest lag, and those are "
                f"fixed for a run. {VARYING_DELAY_REMEDY}"
            )
    stands_for_number = isinstance(value, Component | tuple) and isinstance(
        symbolic(value, name), Symbol
    )
    if not (value is None or stands_for_number or name in model.parameters()):
        inner = [other for other in model.parameters() if is_inside(other, name)]
        raise InputError(
            f"An event changes {name}, which shapes the equations and is not a number in them: "
            + (f"change {' or '.join(inner)}." if inner else "make one run for each value.")
        )
    if address.entry:
        check_entry(address, () if value is None else symbolic(value, name).shape)


def _changed(system: System, original: Model, model: Model, change: Change) -> Model:
    name, path, parts, entry = change.address
    value = lookup(model, path)
    whole = _stand_in(system, model, path) if value is None else symbolic(value, path)
    old = whole[entry] if entry else whole
    try:
        given: Any = as_symbol(change.rule(as_symbol(1.0))).shape
    except ModelError as error:
        raise InputError(
            f"The event at t = {change.time!r} has values whose shapes do not fit each other, so "
            f"it does not fit {name}. {error}"
        ) from None
    if entry and given:
        raise InputError(
            f"The event at t = {change.time!r} gives {name} values of shape {given}: give one "
            f"value for this entry, or name all of {path}."
        )
    axes = {} if entry or path in model.states else declared_axes(original, path)
    if target := shape_of(axes) or old.shape:
        check_fit(f"The event at t = {change.time!r} has values of", given, name, target, axes)
    new: Any = as_symbol(change.rule(old))
    now = Symbol(graph.SCHEDULE_TIME)
    if change.until is not None:
        new = np.where(now < change.until, new, old)
    new = np.where(now >= change.time, new, old)
    if entry:
        entries = whole.copy()
        entries[entry] = new
        new = entries
    changed: Model = holding(model, parts, new)
    return changed


def _traced(system: System, model: Model) -> System:
    return trace_afresh(model, {name: v.shape for name, v in system.states.items()})


def _stand_in(system: System, model: Model, name: str) -> Symbol:
    """What the equations use where `name` is None, as DelayedSEIRS uses mu for mu_v."""
    blank = graph.parameter(" blank")
    marked = holding(model, parse(name).parts, Symbol(blank))
    systems = (_traced(system, marked), _traced(system, model))
    if all(traced.small for traced in systems):
        systems = (systems[0].scalar, systems[1].scalar)
    given, left_out = (
        [*s.rates, *s.output_values, *sum(s.flows, ()), *s.of_timed] for s in systems
    )
    for candidate in (*_counterpart(blank, given, left_out), graph.ZERO, graph.ONE):
        if given != left_out and graph.substitute(given, {blank: candidate}) == left_out:
            return Symbol(candidate)
    raise InputError(
        f"An event changes {name}, which is None, and the equations do not show what value that "
        f"stands for: give the model a number for {name}."
    )


def _counterpart(target: Node, ours: Sequence[Node], theirs: Sequence[Node]) -> list[Node]:
    """The nodes under `theirs` that lie where `target` lies under `ours`."""
    found, pairs, seen = [], list(zip(ours, theirs, strict=False)), set()
    while pairs:
        a, b = pair = pairs.pop()
        if graph.single(a) is target:
            found.append(graph.single(b))
        elif a is not b and a.op == b.op and pair not in seen:
            seen.add(pair)
            pairs.extend(zip(a.args, b.args, strict=False))
    return [node for node in dict.fromkeys(found) if node.size == 1]
