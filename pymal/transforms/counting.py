"""Integrating a flow in the core, as states added to a model's own."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, TypeAlias

import numpy as np

from pymal.caching import kept_by_arguments
from pymal.errors import InputTypeError, ModelError, unknown_name, warn
from pymal.language.model import Model, State
from pymal.language.system import System
from pymal.language.tracing import (
    explaining_errors,
    linear_in_noise,
    symbolic,
    symbolic_state,
)
from pymal.parameters.fields import Floats
from pymal.symbolic import graph
from pymal.symbolic.graph import Node, flow_label
from pymal.symbolic.symbol import Symbol, as_symbol

Flow: TypeAlias = str | Callable[[Any, Any, State], Any]
"""A name given with `pymal.flow`, an output's name, or a function ``(model, t, state)``."""

# The running count is the sum of two states. After each step the first takes all that it can hold
# and the second keeps the rest, so that a late trickle is not lost beside an early flood.
COUNT_STATES = ("running count", "running count (remainder)")


@dataclass(frozen=True)
class Counter:
    """The ``transform`` of a request that counts `flow`.

    Run it with ``t_eval=edges`` and ``keep=COUNT_STATES``, and pass ``job.named(...)`` to
    `interval_counts`. Only the structure of `model` matters, not its numbers.
    """

    model: Model
    flow: Flow

    def __call__(self, system: System) -> System:
        if not isinstance(self.flow, str):
            # A function is traced on every call, since what it reads from outside may have changed.
            return _with_count(system, self._rate(system))
        title = type(self.model).__name__
        if _marks(system, self.flow)[1]:
            warn(
                f"{title} gives the name {self.flow!r} both to a flow that its equations use and "
                "to one that they do not, and only the first is counted. To count both, name their "
                "sum with one pm.flow; otherwise rename one."
            )
        return _with_named_count(system, self.flow, title)

    def _rate(self, system: System) -> Symbol:
        if not callable(self.flow):
            raise InputTypeError(
                f"flow = {self.flow!r}: give the name of a flow or an output, or a function "
                "(model, t, state) that returns a rate."
            )
        model = symbolic(system.under_events or self.model)
        with explaining_errors("The flow"):
            return as_symbol(self.flow(model, Symbol(graph.TIME), symbolic_state(system.states)))


def flow_name(flow: Flow) -> str:
    """What results call a flow. A lambda has no name to give."""
    name = flow if isinstance(flow, str) else getattr(flow, "__name__", "")
    return name if isinstance(flow, str) or name.isidentifier() else "count"


def interval_counts(values: Mapping[str, Floats]) -> Floats:
    """The counts between consecutive output times, from the values of `COUNT_STATES`."""
    bulk, remainder = (values[name] for name in COUNT_STATES)
    with np.errstate(invalid="ignore"):  # a failed run, if the caller allows them, gives NaN
        return np.diff(bulk) + np.diff(remainder)


@kept_by_arguments(32)
def _marks(system: System, name: str) -> tuple[list[tuple[Node, ...]], bool]:
    """The marks of each call to add up for `name`, and whether others of that name are left out."""
    place = {node: i for i, node in enumerate(system.nodes)}
    calls = [marks for marks in system.flows if flow_label(marks[0]).name == name]
    used = [marks for marks in calls if not place.keys().isdisjoint(marks)]
    # An unused flow yields to a used one or an output: it may be one that a subclass replaced.
    chosen = used if used or name in system.outputs else calls
    chosen.sort(key=lambda marks: place.get(marks[0], len(place)))
    return chosen, 0 < len(used) < len(calls)


@kept_by_arguments(32)
def _with_named_count(system: System, name: str, title: str) -> System:
    return _with_count(system, _named_rate(system, name, title))


def _named_rate(system: System, name: str, title: str) -> Symbol:
    named = _marks(system, name)[0]
    if named:
        shapes = {flow_label(marks[0]).shape for marks in named}
        if len(shapes) > 1:
            raise ModelError(
                f"{title} gives the name {name!r} to flows of shapes {sorted(shapes)}, which "
                "cannot be added up: give them different names."
            )
        return Symbol(reduce(partial(graph.apply, "add"), map(graph.join, named)), shapes.pop())
    if name in system.outputs:
        output = system.outputs[name]
        return Symbol(output.among(system.output_values), output.shape)
    known = dict.fromkeys([*(flow_label(marks[0]).name for marks in system.flows), *system.outputs])
    error = unknown_name("flow or output", name, known, title)
    raise type(error)(
        f"{error} Name a flow with pm.flow in the equations, or give a function (model, t, state)."
    )


@kept_by_arguments(32, lambda rate: (rate.shape, rate.node))
def _with_count(system: System, rate: Symbol) -> System:
    counted = system.with_states(dict(zip(COUNT_STATES, (0 * rate, rate), strict=True)))
    first, second = (counted.states[name] for name in COUNT_STATES)
    bulk, remainder = first.symbol(), second.symbol()
    total = bulk + remainder
    carried = {first.start: total.node, second.start: (remainder - (total - bulk)).node}
    after_step = {**system.after_step, **carried} if rate.size else system.after_step
    return linear_in_noise(replace(counted, after_step=after_step), "With the flow, the model")
