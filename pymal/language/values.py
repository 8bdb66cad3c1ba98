"""Giving a system's leaves the values of one model."""

from typing import Any

from pymal.delays import Distribution, as_distribution
from pymal.delays.inside import Inside
from pymal.errors import InputError, ModelError
from pymal.parameters import Component, lookup
from pymal.symbolic import graph
from pymal.symbolic.calculus import evaluate
from pymal.symbolic.graph import Node


def leaf_value(model: Component, node: Node) -> Any:
    """The number that a parameter node has in `model`, or the array of a table node."""
    if node.op == "table":
        return lookup(model, node.value)
    name, index = node.value
    value = lookup(model, name)
    if isinstance(value, Distribution):
        raise ModelError(
            f"{name} is the distribution {value!r}, but the equations also compute with it as a "
            f"number. Pass it to pm.delayed as it is, with mortality= for the survival."
        )
    return value if index is None else float(value.flat[index])


def number(model: Component, node: Node) -> float:
    """The value of an expression of parameters."""
    if node.op == "constant":
        return float(node.value)
    if node.op == "parameter":
        return float(leaf_value(model, node))
    return float(evaluate([node], lambda leaf: leaf_value(model, leaf))[0])


def describe(node: Node, role: str) -> str:
    """What to call a delay or a mortality in a message."""
    names = [leaf.value[0] for leaf in graph.ordered([node]) if leaf.op == "parameter"]
    if node.op == "parameter":
        return str(names[0])
    return f"the {role}" + (f" built from {', '.join(dict.fromkeys(names))}" if names else "")


def delay_of(model: Component, delay: Node) -> Distribution:
    """The distribution that the second operand of a delayed node has in `model`."""
    if delay.op == "law":
        template: Distribution = delay.value[0]
        if isinstance(template, Inside):
            return Inside(delay_of(model, delay.args[0]))
        values = {n: number(model, arg) for n, arg in zip(delay.value[1], delay.args, strict=True)}
        return template.replace(**values) if values else template
    if delay.op == "parameter" and delay.value[1] is None:
        return as_distribution(lookup(model, delay.value[0]), delay.value[0])
    return as_distribution(number(model, delay), describe(delay, "delay"))


def mortality_of(model: Component, mortality: Node) -> float:
    """The value of the third operand of a delayed node, if it is constant in time."""
    value = number(model, mortality)
    check_mortality(mortality, value)
    return value


def check_mortality(mortality: Node, value: float) -> None:
    if not 0 <= value < float("inf"):
        raise InputError(
            f"{describe(mortality, 'mortality')} = {value!r} is the mortality of a delayed term: "
            "give a finite rate that is not negative."
        )
