"""An expression as a sum of flows, each with its sign and the rate that multiplies it."""

from typing import NamedTuple

import numpy as np

from pymal.symbolic import graph
from pymal.symbolic.graph import Node

_ON_AMOUNTS = graph.ON_STATE | graph.ON_PAST
# Sums that share their parts can unfold into exponentially many.
_MOST_SUMMANDS = 20_000


class Summand(NamedTuple):
    """`sign` * `factor` * `amount`, where `factor` holds no state and no delayed term.

    `marked` says that it lies under an infection mark.
    """

    sign: int
    factor: Node
    amount: Node
    marked: bool = False

    @property
    def node(self) -> Node:
        product = graph.apply("multiply", self.factor, self.amount)
        return product if self.sign > 0 else graph.apply("negative", product)


def summands(whole: Summand) -> list[Summand]:
    """`whole` with its sums, signs and constant factors multiplied out."""
    found: list[Summand] = []
    pending = [whole]
    while pending and len(found) + len(pending) < _MOST_SUMMANDS:
        part = pending.pop()
        if inner := _unfolded(part):
            pending += reversed(inner)
        elif not graph.is_zero(part.amount):
            found.append(part)
    return [whole] if pending else found


def _unfolded(part: Summand) -> list[Summand]:
    sign, factor, node, marked = part
    if (alike := graph.single(node)) is not node:
        return [part._replace(amount=alike)]
    if not node.depends & _ON_AMOUNTS:
        return [] if node in (graph.ZERO, graph.ONE) else [_times(part, node, graph.ONE)]
    match node.op, [bool(arg.depends & _ON_AMOUNTS) for arg in node.args]:
        case "add", _:
            return [part._replace(amount=arg) for arg in node.args]
        case "subtract", _:
            first, second = node.args
            return [part._replace(amount=first), Summand(-sign, factor, second, marked)]
        case "negative", _:
            return [Summand(-sign, factor, node.args[0], marked)]
        case "infection" | "flow", _:
            return [Summand(sign, factor, node.args[0], marked or node.op == "infection")]
        case "multiply", [False, True]:
            return [_times(part, *node.args)]
        case "multiply", [True, False]:
            return [_times(part, *node.args[::-1])]
        case "divide", [True, False]:
            return [_times(part, graph.apply("divide", graph.ONE, node.args[1]), node.args[0])]
    return []


def _times(part: Summand, factor: Node, amount: Node) -> Summand:
    sign = part.sign
    if factor.op == "negative" or (
        graph.is_constant(factor) and np.all(graph.constant_value(factor) < 0)
    ):
        sign, factor = -sign, graph.apply("negative", factor)
    return Summand(sign, graph.apply("multiply", part.factor, factor), amount, part.marked)
