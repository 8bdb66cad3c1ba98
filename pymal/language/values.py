"""Giving a system's leaves the values of one model."""

from functools import partial
from typing import Any

from pymal.delays import Distribution, as_distribution
from pymal.delays.inside import Inside
from pymal.delays.paced import Paced
from pymal.errors import AnalysisError, InputError, ModelError
from pymal.parameters import Component, lookup
from pymal.symbolic import graph
from pymal.symbolic.calculus import Valuation
from pymal.symbolic.graph import Node


def leaf_value(model: Component, node: Node) -> Any:
    """The number or the flat array that a parameter node or a table node has in `model`."""
    assert graph.is_named(node)
    value = lookup(model, node.name)
    if isinstance(value, Distribution):
        raise ModelError(
            f"{node.name} is the distribution {value!r}, but the equations also compute with it "
            f"as a number. Pass it to pm.delayed as it is, with mortality= for the survival."
        )
    if graph.is_parameter(node) and node.entry is not None:
        return float(value.flat[node.entry])
    return value if node.size == 1 else value.ravel()


def valuation(model: Component, **others: Any) -> Valuation:
    """A `Valuation` with the parameters and tables of `model`."""
    return Valuation(partial(leaf_value, model), **others)


def number(model: Component, node: Node) -> float:
    """The value of an expression of parameters."""
    if graph.is_constant(node):
        return float(node.value)
    if graph.is_parameter(node):
        return float(leaf_value(model, node))
    return float(valuation(model)([node])[0])


def describe(node: Node, role: str) -> str:
    """What to call a delay or a mortality in a message."""
    if graph.is_parameter(node):
        return node.name
    names = graph.parameter_names([node])
    return f"the {role}" + (f" built from {', '.join(names)}" if names else "")


def delay_of(model: Component, delay: Node) -> Distribution:
    """The distribution that the `delay` of a delayed term has in `model`."""
    if graph.is_varying_lag(delay):
        raise AnalysisError(
            f"{type(model).__name__} looks back by a lag that varies, in pm.delayed(..., "
            f"longest=) with {describe(delay.lag, 'lag')}, and this analysis cannot follow such a "
            "lag. Give a constant delay without longest=, or simulate the model."
        )
    if graph.is_law(delay):
        template: Distribution = delay.template
        if isinstance(template, Inside):
            return Inside(delay_of(model, delay.parameters["delay"]))
        if isinstance(template, Paced):
            wait, speed = delay.parameters["delay"], delay.parameters["speed"]
            if not (pace := number(model, speed)) > 0:
                raise InputError(
                    f"{describe(speed, 'speed')} = {pace!r} is the speed of a wait, which then "
                    "never ends: give a positive speed."
                )
            return delay_of(model, wait).scaled(1 / pace)
        values = {name: number(model, node) for name, node in delay.parameters.items()}
        return template.replace(**values) if values else template
    if graph.is_parameter(delay) and delay.entry is None:
        return as_distribution(lookup(model, delay.name), delay.name)
    return as_distribution(number(model, delay), describe(delay, "delay"))


def mortality_of(model: Component, mortality: Node) -> float:
    """The value of a delayed term's `mortality`, if it is constant in time."""
    value = number(model, mortality)
    check_mortality(mortality, value)
    return value


def check_mortality(mortality: Node, value: float) -> None:
    if not 0 <= value < float("inf"):
        raise InputError(
            f"{describe(mortality, 'mortality')} = {value!r} is the mortality of a delayed term: "
            "give a finite rate that is not negative."
        )
