"""Numerical values and exact derivatives of expression graphs."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from malcore.operations import OPCODES, OPERATIONS
from pymal.symbolic import graph
from pymal.symbolic.graph import ZERO, Node
from pymal.symbolic.symbol import Symbol, as_symbol


def evaluate(roots: Iterable[Node], leaf: Callable[[Node], Any]) -> list[Any]:
    """The values of `roots`, which broadcast if the leaves are arrays.

    `leaf` gives the value of each parameter, table, state, time, noise, law and delayed term.
    """
    roots = list(roots)
    values: dict[Node, Any] = {}
    with np.errstate(all="ignore"):
        for node in graph.ordered(roots, lambda node: node.op in ("delayed", "law")):
            if node.op == "constant":
                values[node] = node.value
            elif node.op in graph.MARKS:
                values[node] = values[node.args[0]]
            elif node.op in OPCODES:
                values[node] = graph.compute(node.op, *(values[arg] for arg in node.args))
            else:
                values[node] = leaf(node)
    return [values[root] for root in roots]


def partials(node: Node) -> tuple[Node, ...]:
    """The derivative of an operation or a mark by each of its operands."""
    if node.op in graph.MARKS:
        return (graph.ONE,)
    rule = OPERATIONS[OPCODES[node.op]].partials
    if rule is None:
        return (ZERO,) * len(node.args)
    return tuple(as_symbol(slope).node for slope in rule(np, Symbol(node), *map(Symbol, node.args)))


def differentiate(roots: Iterable[Node], direction: Mapping[Node, Node]) -> list[Node]:
    """The derivatives of `roots` when each key of `direction` changes at the rate of its value.

    A delayed term that is not itself a key becomes the delayed derivative, with its delay and
    mortality held fixed. Infection marks are kept.
    """
    roots = list(roots)
    rate: dict[Node, Node] = {}
    for node in graph.ordered(roots, lambda node: node in direction or node.op == "law"):
        if node in direction:
            rate[node] = direction[node]
        elif node.op == "law" or all(rate[arg] is ZERO for arg in node.args):
            rate[node] = ZERO
        elif node.op in ("delayed", "infection"):
            rate[node] = graph.rebuild(node, (rate[node.args[0]], *node.args[1:]))
        elif node.op == "flow":
            rate[node] = rate[node.args[0]]
        elif node.op == "where":
            # Select, since multiplying by 0 would let a NaN in the other branch through.
            rate[node] = graph.apply("where", node.args[0], *(rate[arg] for arg in node.args[1:]))
        elif node.op in ("minimum", "maximum"):
            rate[node] = graph.apply("where", partials(node)[0], *(rate[arg] for arg in node.args))
        else:
            chain = zip(partials(node), node.args, strict=True)
            terms = [graph.apply("multiply", slope, rate[arg]) for slope, arg in chain]
            rate[node] = graph.total(terms)
    return [rate[root] for root in roots]
