"""Numerical values and exact derivatives of expression graphs."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from malcore.operations import OPCODES, OPERATIONS
from pymal.symbolic import graph
from pymal.symbolic.graph import ZERO, DelayTerm, Node
from pymal.symbolic.symbol import Symbol, as_symbol


class Valuation:
    """What the leaves of expressions are worth. A call gives the values of some expressions.

    Values broadcast if they are arrays. That of a node with several entries has one more axis for
    them, which comes last. Each node is computed once, however many calls need it.

    Parameters
    ----------
    parameters
        Gives the value of a parameter or a table.
    states
        The value of each state, by its index.
    time
        The time, or a function that gives it for each `graph.Clock`.
    delayed
        Gives the value of a delayed term, and may ask this valuation for the term's operands.
    known
        Values of any nodes, which are then not entered.
    """

    def __init__(
        self,
        parameters: Callable[[Node], Any] | None = None,
        *,
        states: Any = (),
        time: Any = None,
        delayed: Callable[[DelayTerm, "Valuation"], Any] | None = None,
        known: Mapping[Node, Any] = {},
    ) -> None:
        self._parameters, self._states = parameters, states
        self._time, self._delayed = time, delayed
        self._values = dict(known)

    def __call__(self, roots: Iterable[Node]) -> list[Any]:
        roots, values = list(roots), self._values
        with np.errstate(all="ignore"):
            for node in graph.ordered(roots, lambda n: n in values or n.op in ("delayed", "law")):
                if node not in values:
                    values[node] = self._value(node)
        return [values[root] for root in roots]

    def rows(self, roots: Sequence[Node], shape: tuple[int, ...]) -> NDArray[np.float64]:
        """The values as one array, with a row of this `shape` for each entry of each root."""
        found = np.empty((sum(root.size for root in roots), *shape))
        by_entry = np.moveaxis(found, 0, -1)
        for root, row, value in zip(roots, graph.starts(roots), self(roots), strict=True):
            if root.size == 1:
                found[row] = value
            else:
                by_entry[..., row : row + root.size] = value
        return found

    def _value(self, node: Node) -> Any:
        if node.op == "constant":
            return graph.constant_value(node)
        if node.args and node.op not in ("delayed", "law"):
            return computed(node, [self._values[arg] for arg in node.args])
        if graph.is_named(node) and self._parameters:
            return self._parameters(node)
        if graph.is_state(node):
            if node.size == 1:
                return self._states[node.index]
            return np.moveaxis(np.asarray(self._states[node.index : node.index + node.size]), 0, -1)
        if node.op == "time" and self._time is not None:
            return self._time(node.value) if callable(self._time) else self._time
        if graph.is_delayed(node) and self._delayed:
            return self._delayed(node, self)
        raise LookupError(f"No value was given for {node!r}.")


def by_entry(node: Node, value: Any) -> Any:
    """The value of `node` with a last axis for its entries, even if it has only one."""
    return np.asarray(value)[..., None] if node.size == 1 else value


def computed(node: Node, operands: Sequence[Any]) -> Any:
    """The value of an operation or a mark, from those of its operands."""
    if node.op in graph.MARKS:
        return operands[0]
    if node.size == 1 and node.op in OPCODES:
        return graph.compute(node.op, *operands)
    arrays = [
        value if graph.is_table(arg) else by_entry(arg, value)
        for arg, value in zip(node.args, operands, strict=True)
    ]
    result = _of_arrays(node, *arrays)
    return result[..., 0][()] if node.size == 1 else result


def _of_arrays(node: Node, *arrays: Any) -> Any:
    first = arrays[0]
    match node.op:
        case "take":
            return first[..., node.value.array]
        case "join":
            cases = np.broadcast_shapes(*{array.shape[:-1] for array in arrays})
            return np.concatenate([np.broadcast_to(a, (*cases, a.shape[-1])) for a in arrays], -1)
        case "sum":
            return first.reshape(*first.shape[:-1], node.size, -1).sum(-1)
        case "matmul":
            m, k, n = node.value
            a, b = first.reshape(*first.shape[:-1], m, k), arrays[1]
            product = a @ b.reshape(*b.shape[:-1], k, n)
            return product.reshape(*product.shape[:-2], m * n)
        case "sparse_product":
            terms = first * arrays[1][..., node.value.indices.array]
            indptr = node.value.indptr.array
            filled = np.flatnonzero(np.diff(indptr))
            sums = np.zeros((*terms.shape[:-1], node.size))
            sums[..., filled] = np.add.reduceat(terms, indptr[filled], axis=-1)
            return sums
    return graph.compute(node.op, *arrays)


def evaluate(roots: Iterable[Node], parameters: Callable[[Node], Any]) -> list[Any]:
    """The values of expressions of parameters and tables alone."""
    return Valuation(parameters)(roots)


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
    for node in graph.ordered(roots, lambda n: n in direction or n.op in ("law", "lag")):
        if node in direction:
            rate[node] = direction[node]
        elif node.op in ("law", "lag") or all(rate[arg] is ZERO for arg in node.args):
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
