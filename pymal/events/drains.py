"""Recognising a state that a delay drains, from its equation."""

from collections.abc import Callable

from pymal.symbolic import graph
from pymal.symbolic.graph import Node

_ON_PEOPLE = graph.ON_STATE | graph.ON_PAST


def is_drained(rate: Node, state: Node) -> bool:
    """Whether `rate` subtracts a delayed term even when `state` is empty.

    Parameters and states count as positive. So E' = x - delayed(x) is drained, while
    S' = -S * delayed(I) and I' = y * (1 - delayed(I)) are not.
    """
    nodes = graph.ordered([rate], graph.is_delayed)
    without_state = _vanishing(nodes, lambda node: node is state)
    without_past = _vanishing(nodes, graph.is_delayed)
    # Each entry: a node, its sign in the rate, whether it lies inside a delay, and whether it may
    # be split into terms. A sum that multiplies other people is a factor like 1 - I, not two flows.
    pending, seen = [(rate, 1, False, True)], set()
    while pending:
        node, sign, inside, splits = entry = pending.pop()
        lagged = node.depends & graph.ON_PAST and node not in without_state
        if entry in seen or not (inside or lagged):
            continue
        seen.add(entry)
        parts = _parts(node) if splits or node.op not in ("add", "subtract") else []
        if not parts and sign < 0 and (inside or node in without_past):
            return True
        inside = inside or graph.is_delayed(node)
        pending += [
            (part, sign * flip, inside, splits and alone and not inside)
            for part, flip, alone in parts
        ]
    return False


def _vanishing(nodes: list[Node], is_empty: Callable[[Node], bool]) -> set[Node]:
    """Those of `nodes` that are zero when the ones that `is_empty` picks are."""

    def rule(node: Node, args: list[Node]) -> Node | None:
        passes_zero = node.op in ("power", "flow") and args[0] is graph.ZERO
        return graph.ZERO if is_empty(node) or passes_zero else None

    emptied = graph.rewrite(nodes, rule, graph.is_delayed)
    return {node for node, value in zip(nodes, emptied, strict=True) if value is graph.ZERO}


def _parts(node: Node) -> list[tuple[Node, int, bool]]:
    """The operands that carry a flow, each with its sign and whether only rates multiply it."""
    args = node.args
    match node.op:
        case "add":
            return [(args[0], 1, True), (args[1], 1, True)]
        case "subtract":
            return [(args[0], 1, True), (args[1], -1, True)]
        case "negative":
            return [(args[0], -1, True)]
        case "where":
            return [(args[1], 1, True), (args[2], 1, True)]
        case "delayed" | "flow" | "infection":
            return [(args[0], 1, True)]
        case "multiply" | "divide":
            pairs = [args, args[::-1]] if node.op == "multiply" else [args]
            return [
                (a, _sign(b), not b.depends & _ON_PEOPLE)
                for a, b in pairs
                if a.depends & _ON_PEOPLE
            ]
    return []


def _sign(factor: Node) -> int:
    """-1 if a factor is written with a minus sign, and otherwise 1."""
    sign, pending = 1, [factor]
    while pending:
        node = pending.pop()
        if node.op == "negative" or (node.op == "constant" and node.value < 0):
            sign = -sign
        if node.op in ("negative", "multiply", "divide", "delayed", *graph.MARKS):
            pending += node.args[:1] if node.op == "delayed" else node.args
    return sign
