"""Recognising a state that a delay drains, from its equation."""

from pymal.symbolic import graph
from pymal.symbolic.graph import Node

_ON_PEOPLE = graph.ON_STATE | graph.ON_PAST


def is_drained(rate: Node, state: Node) -> bool:
    """Whether `rate` subtracts a delayed term even when `state` is empty.

    Parameters and states count as positive. So E' = x - delayed(x) is drained, while
    S' = -S * delayed(I) and I' = y * (1 - delayed(I)) are not.
    """

    def emptied(node: Node, args: list[Node]) -> Node | None:
        vanishes = node is state or (node.op == "power" and args[0] is graph.ZERO)
        return graph.ZERO if vanishes else None

    # Each entry: a node, its sign in the rate, whether a delay is on it, and whether it may be
    # split into terms. A sum that multiplies other people is a factor like 1 - I, not two flows.
    pending = [(graph.rewrite([rate], emptied, graph.is_delayed)[0], 1, False, True)]
    seen = set()
    while pending:
        node, sign, lagged, splits = entry = pending.pop()
        if entry in seen or not (lagged or node.depends & graph.ON_PAST):
            continue
        seen.add(entry)
        parts = _parts(node) if splits or node.op not in ("add", "subtract") else []
        if not parts and sign < 0 and (lagged or node.op not in ("add", "subtract")):
            return True
        lagged = lagged or graph.is_delayed(node)
        pending += [(part, sign * flip, lagged, splits and alone) for part, flip, alone in parts]
    return False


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
