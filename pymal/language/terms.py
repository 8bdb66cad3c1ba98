"""The terms that the language adds to NumPy's functions."""

import math
from typing import Any

import numpy as np

from pymal.delays import as_distribution
from pymal.delays.base import VARYING_DELAY_REMEDY
from pymal.errors import InputError, ModelError
from pymal.parameters.address import parse
from pymal.parameters.component import Component, walk
from pymal.symbolic import graph
from pymal.symbolic.graph import Node
from pymal.symbolic.notes import note
from pymal.symbolic.scalars import plainly
from pymal.symbolic.symbol import Symbol, as_symbol, broadcast, check_size


class Marks(tuple[Node, ...]):
    """The nodes that one call of `flow` made."""


def delayed(expression: Any, delay: Any, mortality: Any = 0, *, longest: Any = None) -> Any:
    """E[exp(-mortality T) expression(t - T)], for a constant, random or varying delay T.

    Parameters
    ----------
    expression
        Anything built from states, parameters, time and other delayed terms, but not noise.
    delay
        A number, a distribution, a parameter that holds one, or a vector with one a group. With
        `longest`, any expression of parameters, time, states and delayed terms.
    mortality
        The rate of loss while waiting. If it varies in time, the survival is exp(-its integral
        from t - T to t).
    longest
        For a lag that varies, the most that it can be. A run stops if the lag leaves
        [0, `longest`]. The term is then a look-up, which does not conserve a flow and takes no
        `mortality`: for individuals who wait, use `transition`.
    """
    if longest is not None:
        return _look_up(expression, delay, mortality, longest)
    (inner, lag, loss), shape = broadcast(expression, as_delay(delay), mortality)
    inner, lag, loss = _checked(inner, graph.single(lag), loss)
    return Symbol(delayed_node(inner, lag, loss, math.prod(shape)), shape)


def delayed_node(expression: Node, delay: Node, mortality: Node, size: int) -> Node:
    """As `graph.delayed`. An array of delays holds only numbers, so each law gets its own term."""
    if not (groups := law_groups(delay)):
        return graph.spread(graph.delayed(expression, delay, mortality), size)
    inner, loss = graph.spread(expression, size), graph.spread(mortality, size)
    terms = (
        graph.delayed(graph.take(inner, own), law, graph.take(loss, own)) for law, own in groups
    )
    return graph.take(graph.join(terms), np.argsort(np.concatenate([own for _, own in groups])))


def law_groups(delay: Node) -> list[tuple[Node, list[int]]]:
    """Each distinct entry of an array of delays with its places, if any may be a distribution."""
    if delay.size <= 1 or not any(map(may_be_law, graph.ordered([delay], _is_computed))):
        return []
    groups: dict[Node, list[int]] = {}
    for index in range(delay.size):
        groups.setdefault(graph.entry(delay, index), []).append(index)
    return list(groups.items())


def _look_up(expression: Any, lag: Any, mortality: Any, longest: Any) -> Symbol:
    if not graph.is_zero(as_symbol(mortality).node):
        raise ModelError(
            "pm.delayed got both mortality= and longest=, but a look-up follows no individuals. "
            "For those who wait and may die, use pm.transition(after=, speed=). For a plain "
            "discount, multiply by np.exp(-mortality * lag)."
        )
    for name, value in (("lag", lag), ("longest", longest)):
        if isinstance(value, Component) or callable(value) or hasattr(value, "cdf"):
            raise ModelError(
                f"pm.delayed got {name} = {value!r}, but with longest= it takes numbers or "
                "expressions. Call a forcing or a function, as in lag(t); leave longest= out for "
                "a distribution."
            )
    (inner, back, limit), shape = broadcast(expression, lag, longest)
    limit = plainly(limit, ~0)
    if limit.depends:
        raise ModelError(
            f"pm.delayed got a longest={_built_from(limit)} that changes during the run: give a "
            "number, or a parameter that no forcing or event changes."
        )
    if graph.is_constant(limit):
        _check_constant("longest", limit)
    # The lag is checked as an expression is: it may hold anything but noise.
    inner, back = (_checked(node, graph.ZERO, graph.ZERO)[0] for node in (inner, back))
    if not (size := math.prod(shape)):
        return Symbol(graph.EMPTY, shape)
    term = graph.delayed(inner, graph.varying_lag(back, limit), graph.ZERO)
    return Symbol(graph.spread(term, size), shape)


def _is_computed(node: Node) -> bool:
    return node.op not in graph.MOVES


def may_be_law(node: Node) -> bool:
    whole = graph.is_parameter(node) and node.entry is None and node.size == 1
    return whole or graph.is_law(node)


def as_delay(delay: Any) -> Any:
    if isinstance(delay, list | tuple):
        return [as_delay(entry) for entry in delay]
    if isinstance(delay, Symbol | np.ndarray | int | float | np.number):
        return delay
    if hasattr(delay, "__array__"):
        return np.asarray(delay)
    distribution = as_distribution(delay, "delay")
    symbols = {name: v for name, v in walk(distribution) if isinstance(v, Symbol)}
    if not symbols:
        return Symbol(graph.law(distribution, {}))
    nodes, shape = broadcast(*symbols.values())
    laws = (
        graph.law(
            distribution,
            {n: graph.entry(x, i % x.size) for n, x in zip(symbols, nodes, strict=True)},
        )
        for i in range(math.prod(shape))
    )
    return Symbol(graph.join(laws), shape)


def _checked(expression: Node, delay: Node, mortality: Node) -> tuple[Node, Node, Node]:
    expression, delay = plainly(expression, graph.ON_NOISE), plainly(delay, ~0)
    mortality = plainly(mortality, ~graph.ON_ANY_TIME)
    if (expression.depends | delay.depends | mortality.depends) & graph.ON_NOISE:
        raise ModelError(
            "pm.delayed cannot hold pm.noise: white noise has no past value. Delay the rest, and "
            "multiply by the noise outside."
        )
    if delay.depends:
        raise time_varying_delay(delay)
    if mortality.depends & (graph.ON_STATE | graph.ON_PAST):
        raise ModelError(
            "The mortality of pm.delayed depends on a state. It may depend on parameters and time "
            "only: model the waiting stage as states of its own instead."
        )
    for name, node in (("delay", delay), ("mortality", mortality)):
        for part in filter(graph.is_constant, graph.ordered([node], _is_computed)):
            if node.op != "take":
                _check_constant(name, part)
    return expression, delay, mortality


def _check_constant(name: str, constant: Node) -> None:
    values = np.atleast_1d(graph.constant_value(constant))
    if len(wrong := values[~((values >= 0) & (values < np.inf))]):
        raise InputError(
            f"pm.delayed got {name} = {float(wrong[0])!r}: give a finite value that is not "
            "negative."
        )


def _built_from(node: Node) -> str:
    source = ", ".join(dict.fromkeys(parse(name).root for name in graph.parameter_names([node])))
    return f" built from {source}" if source else ""


def time_varying_delay(delay: Node) -> ModelError:
    """The refusal of a delay that changes during a run."""
    return ModelError(
        f"The delay{_built_from(delay)} varies with time or the state. {VARYING_DELAY_REMEDY}"
    )


def noise(name: str, size: int | None = None) -> Any:
    """Ito white noise: one Wiener process a name, shared by every equation that uses it.

    Equations must be linear in it. With `size`, a vector of that many independent processes.
    """
    if not isinstance(name, str):
        raise ModelError(f"pm.noise got the name {name!r}: give a string, such as 'biting'.")
    if size is None:
        return Symbol(graph.noise(name))
    if not isinstance(size, int | np.integer) or size < 1:
        raise ModelError(f"pm.noise got size = {size!r}: give an int of at least 1.")
    check_size(size)
    return Symbol(graph.noises(name, int(size)), (int(size),))


def infection(expression: Any) -> Any:
    """Mark `expression` as new infections, for R0. Its value is unchanged."""
    symbol = as_symbol(expression)
    return Symbol(graph.infection(symbol.node), symbol.shape)


def flow(name: str, expression: Any) -> Any:
    """Name a flow, so that it can be counted over reporting intervals. Its value is unchanged.

    It need not enter any equation. Different expressions given one name are added up when counted.
    """
    if not isinstance(name, str):
        raise ModelError(f"pm.flow got the name {name!r}: give a string, such as 'cases'.")
    symbol = as_symbol(expression)
    if not symbol.size:
        return symbol
    marked = graph.flow(symbol.node, name, symbol.shape)
    note(Marks([marked]))
    return Symbol(marked, symbol.shape)
