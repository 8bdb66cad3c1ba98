"""Sums, products and extremes along an axis, in a number of nodes that hardly grows with it."""

import numpy as np

from pymal.symbolic import graph
from pymal.symbolic.graph import Node

_LONGEST_CHAIN = 32


def reduce_rows(op: str, node: Node, rows: int) -> Node:
    """Each row of a matrix reduced by `op`. It pairs entries as `graph.combine` does."""
    if op == "add":
        return graph.row_sums(node, rows)
    while node.size > rows:
        places = np.arange(node.size).reshape(rows, -1)
        even = places.shape[1] // 2 * 2
        paired = graph.apply(op, *(graph.take(node, places[:, i:even:2]) for i in (0, 1)))
        order = np.c_[
            np.arange(paired.size).reshape(rows, -1),
            paired.size + np.arange(places[:, even:].size).reshape(rows, -1),
        ]
        node = graph.take(graph.join([paired, graph.take(node, places[:, even:])]), order)
    return node


def accumulate_down(op: str, node: Node, rows: int) -> Node:
    """The running `op` down each column of a matrix."""
    if rows < 2 or not node.size:
        return node
    places = np.arange(node.size).reshape(rows, -1)
    if rows <= _LONGEST_CHAIN:
        running = [graph.take(node, places[0])]
        for row in places[1:]:
            running.append(graph.apply(op, running[-1], graph.take(node, row)))
        return graph.join(running)
    # The odd rows are the running values of pairs, and each even row is one step from those.
    pairs = graph.apply(op, graph.take(node, places[:-1:2]), graph.take(node, places[1::2]))
    odd = accumulate_down(op, pairs, rows // 2)
    later = graph.take(node, places[2::2])
    even = graph.apply(op, graph.take(odd, np.arange(later.size)), later)
    order = np.argsort(np.r_[places[0], places[1::2].ravel(), places[2::2].ravel()])
    return graph.take(graph.join([graph.take(node, places[0]), odd, even]), order)
