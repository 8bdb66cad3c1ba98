"""How a run steps its timed states: as delayed terms if that is exact, and otherwise in queues.

A run and its resumption must choose alike. So the choice rests on the equations, the parameters,
the step and the method, which they share, and on the start, whose verdict the snapshot keeps.
"""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from malcore.grid import grid_position
from pymal.caching import kept, kept_by_arguments
from pymal.delays import Distribution
from pymal.delays.base import Density
from pymal.delays.inside import Inside
from pymal.errors import (
    InputError,
    NegativeStateWarning,
    SimulationError,
    collecting_warnings,
    warn,
)
from pymal.language.conditions import check_conditions, with_guards
from pymal.language.noise import active_noises
from pymal.language.system import START_TIME, System, Timed
from pymal.language.values import delay_of
from pymal.parameters import Component, lookup
from pymal.parameters.fields import Floats
from pymal.simulation.history import Start
from pymal.simulation.methods import AT_START, method_for
from pymal.simulation.request import Request, Resumed
from pymal.simulation.rows import Rows
from pymal.simulation.weights import baseline_time
from pymal.symbolic import graph
from pymal.symbolic.calculus import Valuation, by_entry
from pymal.symbolic.graph import Node
from pymal.transforms.schedule import with_events
from pymal.transforms.waits import (
    as_exit_rates,
    delayable,
    duration,
    named_waits,
    steady,
    wait_groups,
    with_steady_past,
    without_past,
)


class Reading(NamedTuple):
    """A system that is ready to be stepped.

    Attributes
    ----------
    supplied
        The values of the parameters that it has gained, as `Rows.leaf` gives them.
    instant
        The timed states with a wait of 0, and in which rows and groups.
    unwatched
        The states that the run no longer checks for going negative.
    """

    system: System
    supplied: Mapping[str, Any] = {}
    instant: Sequence[tuple[Timed, Any]] = ()
    unwatched: Sequence[int] = ()

    def check_history(self, history: Floats, on_negative: str) -> None:
        if self.unwatched and on_negative != "ignore" and history.min() < 0:
            for k in np.flatnonzero((history[:, self.unwatched] < 0).any(axis=0))[:1]:
                message = f"{self.system.label(self.unwatched[k])} starts negative: check history."
                if on_negative == "raise":
                    raise SimulationError(message)
                warn(message, NegativeStateWarning)
        for timed, where in self.instant:
            if (where & (history[:, timed.index : timed.index + timed.size] != 0)).any():
                raise InputError(
                    f"The history has individuals waiting for {timed.title}, whose wait is 0: "
                    "start them in the state that it leads to."
                )


def reading_of(system: System, rows: Rows, request: Request, start: Start | None) -> Reading:
    """Check a run's transitions, guard them, and choose. `system` has the run's events."""
    if isinstance(request.history, Resumed):
        queued = request.history.queued
    else:
        queued = bool(system.timed) and start is not None and _needs_queues(system, start)
    if rows.changes or rows.schedule:
        return _reading(system, rows, request, queued)
    return _reading_of_model(rows.model, system, rows, request, queued)


def _needs_queues(system: System, start: Start) -> bool:
    """Delayed terms cannot follow anyone who did not flow in, or was taken out."""
    if (names := _delayable_names(system)) is None:
        return True
    timed, read_late = names
    return not (start.jumping().isdisjoint(timed) and start.functions().isdisjoint(read_late))


@kept
def _delayable_names(system: System) -> tuple[set[str], set[str]] | None:
    """The timed states, and those whose past the model reads. None if any needs a queue."""
    firsts = {timed.index for timed in system.timed}
    moved = any(not firsts.isdisjoint(jump.values) for jump in system.jumps)
    if moved or len(delayable(system)) < len(system.timed):
        return None
    names = list(system.states)
    timed = {names[system.owners[index]] for index in firsts}
    late = filter(graph.is_state, graph.ordered(system.delayed_terms))
    read = {names[k] for n in late for k in np.unique(system.owners[n.index : n.index + n.size])}
    return timed, timed & read


def _all_that_matters(system: System, rows: Rows, request: Request, queued: bool) -> Hashable:
    method = request.method and request.method.name
    return system, request.grid.t0, request.grid.dt, method, request.on_negative, queued


@kept_by_arguments(1, _all_that_matters)
def _reading_of_model(
    model: Component, system: System, rows: Rows, request: Request, queued: bool
) -> Reading:
    return _reading(system, rows, request, queued)


def _reading(system: System, rows: Rows, request: Request, queued: bool) -> Reading:
    if rows.changes or rows.schedule:  # otherwise tracing has done it
        check_conditions(system, rows.leaf)
    system = with_guards(system, rows.leaf)
    if queued or not system.timed:
        return Reading(system)
    grid = request.grid
    before = baseline_time(grid)  # an event at t0 has not yet acted on those who wait
    values = Valuation(rows.leaf, time=lambda clock: before if clock.scheduled else grid.t0)
    laws = _laws(system, rows)
    supplied: dict[Node, Any] = {START_TIME: grid.t0}
    instant = []
    for timed in system.timed:
        speed, mortality = (_by_row(node, values) for node in (timed.speed, timed.mortality))
        if not (speed > 0).all() or (
            _ends_inside_steps(duration(timed, laws), laws, rows, values, grid.dt)
            and _samples_phases(system, rows, request)
        ):
            return Reading(system)
        stay = _clock_spent(timed, mortality / speed, laws, rows, values) / speed
        if not stay.all():
            instant.append((timed, stay == 0))
        past = steady(system, timed)
        supplied[past.turnover] = _as_leaf(past.turnover, 1 / np.where(stay == 0, np.inf, stay))
        supplied[past.mortality] = _as_leaf(past.mortality, mortality)
    by_name = {node.value[0]: value for node, value in supplied.items()}
    system = with_steady_past(system, laws)
    if request.on_negative == "clip":
        return Reading(system, by_name, instant)
    system, unwatched = _without_watch(system)
    return Reading(system, by_name, instant, unwatched)


@kept
def _without_watch(system: System) -> tuple[System, list[int]]:
    """A timed state holds what has flowed in, so its sign is that of states that are watched.
    Once empty, it keeps the error of the steps, which may have either sign."""
    timed = {each.source for each in system.transitions if each.kind == "after"}
    own = {i for name, v in system.states.items() if name in timed for i in v.indices}
    watched = tuple(i for i in system.nonnegative if i not in own)
    return replace(system, nonnegative=watched), sorted(own.intersection(system.nonnegative))


def _samples_phases(system: System, rows: Rows, request: Request) -> bool:
    noise = next(iter(active_noises(system, rows.leaf)), None)
    return method_for(request.method, noise).storage != AT_START


def _ends_inside_steps(
    delay: Node, laws: frozenset[Node], rows: Rows, values: Valuation, dt: float
) -> bool:
    """Whether many finish at once, between the points at which RK4 reads a delayed term.

    The inflow jumps at t0 for most histories. Such a term would pass that jump on with an error
    of order dt, and leave it in the state for good.
    """
    for part in [part for part, _ in wait_groups(delay, laws)] or [delay]:
        if not (graph.is_law(part) or part in laws):
            lags: Iterable[float] = np.unique(values([part])[0]).tolist()
        else:
            count = rows.count if any(map(rows.touches, graph.parameter_names([part]))) else 1
            found = (delay_of(rows.subject(row), part) for row in range(count))
            lags = (lag for law in found for lag in _sharp_lags(law, dt))
        if any(lag >= 0 and grid_position(lag, 0.0, dt / 2) % 1 for lag in lags):
            return True
    return False


@lru_cache(maxsize=64)
def _sharp_lags(law: Distribution, dt: float) -> list[float]:
    """Those of its point masses, or a lag off the grid for a density that is mostly in one step."""
    if not isinstance(law, Density) and (lags := law.atoms()[0].tolist()):
        return list(lags)
    middle = law.expectation
    below, above = law.cdf([max(middle - dt / 2, 0.0), middle + dt / 2])
    return [dt / 4] if above - below > 2 / 3 else []


def routes_of(traced: System, rows: Rows) -> System:
    """The equations under the events, in a form that shows the routes between states and their
    lags however a run steps them. A wait that has no set duration shows as a stage."""
    with collecting_warnings():
        system = with_events(traced, rows.model, rows.schedule) if rows.schedule else traced
    speeds = Valuation(rows.leaf)(timed.speed for timed in delayable(system))
    if all(np.all(speed > 0) for speed in speeds):
        system = without_past(system, _laws(system, rows))
    return as_exit_rates(system)


def _laws(system: System, rows: Rows) -> frozenset[Node]:
    """The waits that are a distribution in any row."""

    def holds_law(node: graph.Parameter) -> bool:
        count = rows.count if rows.touches(node.name) and rows.column(node) is None else 1
        values = (lookup(rows.subject(row), node.name) for row in range(count))
        return any(isinstance(value, Distribution) for value in values)

    return frozenset(filter(holds_law, named_waits(system)))


def _by_row(node: Node, values: Valuation) -> Floats:
    """Shaped (rows, entries), either of which may be 1."""
    return np.atleast_2d(by_entry(node, values([node])[0]))


def _as_leaf(node: Node, by_row: Floats) -> Any:
    if node.size > 1:
        by_row = np.broadcast_to(by_row, (len(by_row), node.size))
        return by_row if len(by_row) > 1 else by_row[0]
    return by_row[:, 0] if len(by_row) > 1 else float(by_row[0, 0])


def _clock_spent(
    timed: Timed, loss: Floats, laws: frozenset[Node], rows: Rows, values: Valuation
) -> Floats:
    """How far the clock of one who enters runs on average, with this `loss` per unit of it."""
    if not (groups := wait_groups(timed.wait, laws)):
        return _before_end_or_loss(timed.wait, loss, laws, rows, values)
    loss = np.broadcast_to(loss, (len(loss), timed.size))
    parts = [_before_end_or_loss(wait, loss[:, own], laws, rows, values) for wait, own in groups]
    spent = np.empty((max(map(len, parts)), timed.size))
    for (_, own), part in zip(groups, parts, strict=True):
        spent[:, own] = part
    return spent


def _before_end_or_loss(
    wait: Node, loss: Floats, laws: frozenset[Node], rows: Rows, values: Valuation
) -> Floats:
    if not (graph.is_law(wait) or wait in laws):
        return _spent_of_length(_by_row(wait, values), loss)
    if not any(map(rows.touches, graph.parameter_names([wait]))):
        return _spent_of_law(delay_of(rows.subject(), wait), loss)
    loss = np.broadcast_to(loss, (rows.count, loss.shape[1]))
    waits = (delay_of(rows.subject(row), wait) for row in range(rows.count))
    return np.array([_spent_of_law(law, own) for law, own in zip(waits, loss, strict=True)])


def _spent_of_length(length: Floats, loss: Floats) -> Floats:
    with np.errstate(all="ignore"):
        return np.where(loss * length != 0, -np.expm1(-loss * length) / loss, length)


def _spent_of_law(law: Distribution, loss: Floats) -> Floats:
    """From the panels that its weights need too, if they resolve the survival."""
    atoms, masses, panels = law._cut
    if loss.max() * np.max(panels.high - panels.low, initial=0) > 10:
        return np.asarray(Inside(law).laplace(loss))
    lags, weights = (part.ravel() for part in panels.rule())
    distinct, which = np.unique(loss, return_inverse=True)
    spent = _spent_of_length(np.r_[atoms, lags], distinct[:, None]) * np.r_[masses, weights]
    return np.reshape(spent.sum(axis=1)[which], loss.shape)
