"""The terms that the language adds to NumPy's functions."""

from typing import Any

import numpy as np

from pymal.delays import as_distribution
from pymal.errors import InputError, ModelError
from pymal.parameters.address import parse
from pymal.parameters.component import walk
from pymal.symbolic import graph
from pymal.symbolic.graph import Node
from pymal.symbolic.notes import note
from pymal.symbolic.symbol import Symbol, as_symbol, check_size, elementwise


class Marks(tuple[Node, ...]):
    """The nodes that one call of `flow` made."""


def delayed(expression: Any, delay: Any, mortality: Any = 0) -> Any:
    """E[exp(-mortality T) expression(t - T)], for a constant or random delay T.

    Parameters
    ----------
    expression
        Anything built from states, parameters, time and other delayed terms, but not noise.
    delay
        A number, a distribution, a parameter that holds one, or a vector with one a group.
    mortality
        The rate of loss while waiting. If it varies in time, the survival is exp(-its integral
        from t - T to t).
    """
    return elementwise(_delayed, expression, _as_delay(delay), mortality)


def _as_delay(delay: Any) -> Any:
    if isinstance(delay, list | tuple):
        return [_as_delay(entry) for entry in delay]
    if isinstance(delay, Symbol | np.ndarray | int | float | np.number):
        return delay
    if hasattr(delay, "__array__"):
        return np.asarray(delay)
    distribution = as_distribution(delay, "delay")
    symbols = {name: v for name, v in walk(distribution) if isinstance(v, Symbol)}
    if not symbols:
        return Symbol(graph.law(distribution, {}))
    return elementwise(
        lambda *nodes: graph.law(distribution, dict(zip(symbols, nodes, strict=True))),
        *symbols.values(),
    )


def _delayed(expression: Node, delay: Node, mortality: Node) -> Node:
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
        if graph.is_constant(node) and not 0 <= node.value < np.inf:
            raise InputError(
                f"pm.delayed got {name} = {node.value!r}: give a finite value that is not negative."
            )
    return graph.delayed(expression, delay, mortality)


def time_varying_delay(delay: Node) -> ModelError:
    """The refusal of a delay that changes during a run."""
    names = graph.parameter_names([delay])
    source = ", ".join(dict.fromkeys(parse(name).root for name in names))
    return ModelError(
        f"The delay{f' built from {source}' if source else ''} varies with time or the state, and "
        "time-varying delays are not supported. Give a constant or a distribution."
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
    return as_symbol([graph.noise(f"{name}[{group}]") for group in range(size)])


def infection(expression: Any) -> Any:
    """Mark `expression` as new infections, for R0. Its value is unchanged."""
    return elementwise(graph.infection, expression)


def flow(name: str, expression: Any) -> Any:
    """Name a flow, so that it can be counted over reporting intervals. Its value is unchanged.

    It need not enter any equation. Different expressions given one name are added up when counted.
    """
    if not isinstance(name, str):
        raise ModelError(f"pm.flow got the name {name!r}: give a string, such as 'cases'.")
    symbol = as_symbol(expression)
    marked = [graph.flow(node, name, symbol.shape, i) for i, node in enumerate(symbol.nodes.flat)]
    note(Marks(marked))
    return as_symbol(marked).reshape(symbol.shape)
