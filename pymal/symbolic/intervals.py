"""Bounds on the values that expressions can take, by interval arithmetic."""

import math
from collections.abc import Callable, Iterable

from pymal.symbolic import graph
from pymal.symbolic.graph import Node

Interval = tuple[float, float]
"""The least and the greatest value of all of a node's entries."""

ANYTHING: Interval = (-math.inf, math.inf)
NOT_NEGATIVE: Interval = (0.0, math.inf)

_RANGES: dict[str, Interval] = {
    **dict.fromkeys(("sin", "cos", "tanh"), (-1.0, 1.0)),
    **dict.fromkeys(("less", "less_equal", "equal", "not_equal", "expit"), (0.0, 1.0)),
    **dict.fromkeys(("absolute", "sqrt", "search", "cosh"), NOT_NEGATIVE),
}


def intervals(roots: Iterable[Node], leaf: Callable[[Node], Interval]) -> dict[Node, Interval]:
    """Bounds for the nodes under `roots`, where they are not NaN.

    `leaf` gives those of states, time and expressions of parameters.
    """
    found: dict[Node, Interval] = {}
    for node in graph.ordered(roots, lambda n: not n.depends or graph.is_delayed(n)):
        if graph.is_delayed(node):
            low, high = intervals([node.expression], leaf)[node.expression]
            found[node] = (min(low, 0.0), max(high, 0.0))
        elif node.depends and node.args:
            low, high = _of_operation(node, [found[arg] for arg in node.args])
            found[node] = (low, high) if low <= high else ANYTHING
        else:
            low, high = leaf(node)
            found[node] = (float(low), float(high)) if low <= high else ANYTHING
    return found


def _hull(parts: list[Interval]) -> Interval:
    return min(low for low, _ in parts), max(high for _, high in parts)


def _product(a: Interval, b: Interval) -> Interval:
    corners = [x * y if x and y else 0.0 for x in a for y in b]
    return min(corners), max(corners)


def _of_sums(terms: Interval) -> Interval:
    return 0.0 if terms[0] >= 0 else -math.inf, 0.0 if terms[1] <= 0 else math.inf


def _of_operation(node: Node, args: list[Interval]) -> Interval:
    a, b = args[0], args[-1]
    if node.op in (*graph.MARKS, *graph.MOVES):
        return _hull(args)
    if node.op in graph.PRODUCTS:
        return _of_sums(_product(a, b))
    match node.op:
        case "add":
            return a[0] + b[0], a[1] + b[1]
        case "subtract":
            return a[0] - b[1], a[1] - b[0]
        case "negative":
            return -a[1], -a[0]
        case "multiply":
            low, high = _product(a, b)
            return max(low, 0.0) if node.args[0] is node.args[1] else low, high
        case "divide" if b[0] >= 0 < b[1]:
            return _product(a, (1 / b[1], 1 / b[0] if b[0] else math.inf))
        case "maximum":
            return max(a[0], b[0]), max(a[1], b[1])
        case "minimum":
            return min(a[0], b[0]), min(a[1], b[1])
        case "where":
            return _hull(args[1:])
        case "pick":
            return a
        case "sum":
            return _of_sums(a)
        case "exp":
            return 0.0, 1.0 if a[1] <= 0 else math.inf
        case "power" | "log1p" | "expm1" | "floor" if a[0] >= 0:
            return NOT_NEGATIVE
    return _RANGES.get(node.op, ANYTHING)
