"""Sorting the entries of arrays by the form of their expressions, without unrolling them."""

import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymal.symbolic import graph
from pymal.symbolic.graph import Node

Kinds = NDArray[np.uint64]


def kinds(roots: Sequence[Node], of_states: NDArray[Any]) -> Kinds:
    """A number for each entry of `roots`, alike where their expressions have one form.

    Forms do not tell apart the entries of a parameter, constants of one sign other than 1, or
    states with the same number in `of_states`.
    """
    found: dict[Node, Kinds] = {}
    for node in graph.ordered(roots):
        inner = _unmixed(node, [found[arg] for arg in node.args], of_states)
        label = f"{node.op} {node.name if graph.is_named(node) else ''}"
        if node.op not in graph.MOVES:
            inner = _mixed(inner + np.uint64(zlib.crc32(label.encode(errors="replace"))))
        found[node] = np.broadcast_to(inner, node.size)
    return np.concatenate([found[root] for root in roots])


def one_of_each(of_entries: Kinds) -> list[int]:
    """The first entry of each kind."""
    return sorted(np.unique(of_entries, return_index=True)[1].tolist())


def _unmixed(node: Node, args: list[Kinds], of_states: NDArray[Any]) -> Any:
    match node.op:
        case "state":
            return of_states[node.value : node.value + node.size].astype(np.uint64)
        case "constant":
            values = np.atleast_1d(graph.constant_value(node))
            return ((values > 0) + 2 * (values < 0) + 4 * (values == 1)).astype(np.uint64)
        case "take":
            return args[0][node.value.array]
        case "join":
            return np.concatenate(args)
        case "sum":
            return args[0].reshape(node.size, -1).sum(axis=1)
        case "matmul":
            m, k, n = node.value
            return (args[0].reshape(m, k) @ args[1].reshape(k, n)).ravel()
        case "sparse_product":
            terms = args[0] * args[1][node.value.indices.array]
            running = np.cumsum(np.concatenate([np.zeros(1, np.uint64), terms]))
            return np.diff(running[node.value.indptr.array])
    total = np.zeros(1, dtype=np.uint64)
    for arg in args:
        total = _mixed(total) + arg
    return total


def _mixed(values: Kinds) -> Kinds:
    product = (values + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    mixed: Kinds = product ^ (product >> np.uint64(29))
    return mixed
