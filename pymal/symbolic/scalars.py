"""Unrolling expressions of arrays into one scalar expression for each entry."""

from collections.abc import Iterable, Sequence
from functools import partial
from itertools import chain, pairwise

from pymal import limits
from pymal.errors import LimitError
from pymal.symbolic import graph
from pymal.symbolic.graph import Node

_multiply = partial(graph.apply, "multiply")


def entries(node: Node) -> Sequence[Node]:
    """The entries of `node`, as expressions with no array in them. They are kept with it."""
    if not node.shaped:
        return (node,)
    return all_entries([node]) if node.unrolled is None else node.unrolled


def all_entries(roots: Iterable[Node]) -> tuple[Node, ...]:
    """The `entries` of `roots`, end to end."""
    roots = list(roots)
    pending = [node for node in graph.ordered(roots, _is_ready) if not _is_ready(node)]
    if (count := sum(map(_operations, pending))) > limits.MAX_OPERATIONS:
        raise LimitError(
            f"This needs the equations one group at a time, which makes {count:,} operations, and "
            f"the limit is {limits.MAX_OPERATIONS:,}. Use fewer groups, or replace a dense matrix "
            "by a scipy.sparse one or by sums that the groups share."
        )
    for node in pending:
        node.unrolled = tuple(_unrolled(node, *map(entries, node.args)))
    return tuple(chain.from_iterable(map(entries, roots)))


def operations(roots: Iterable[Node]) -> int:
    """About how many scalar nodes `roots` stand for, found without making them."""
    return sum(map(_operations, graph.ordered(roots)))


def _is_ready(node: Node) -> bool:
    return not node.shaped or node.unrolled is not None


def _operations(node: Node) -> int:
    match node.op:
        case "take" | "join":
            return 0
        case "sum":
            return node.args[0].size
        case "sparse_product":
            return 2 * node.args[0].size
        case "matmul":
            return 2 * node.size * int(node.value[1])
    return node.size


def _unrolled(node: Node, *args: Sequence[Node]) -> Iterable[Node]:
    each = range(node.size)
    match node.op:
        case "constant":
            return map(graph.constant, node.value.array.tolist())
        case "state":
            return (graph.state(node.value + i) for i in each)
        case "parameter":
            return (graph.parameter(node.value[0], i) for i in each)
        case "noise":
            return map(graph.noise, graph.noise_names(node))
        case "take":
            return map(args[0].__getitem__, node.value.array.tolist())
        case "join":
            return chain.from_iterable(args)
        case "sum":
            k = len(args[0]) // node.size
            return (graph.total(args[0][i * k : (i + 1) * k]) for i in each)
        case "matmul":
            m, k, n = node.value
            rows = (args[0][i * k : (i + 1) * k] for i in range(m))
            columns = [args[1][j::n] for j in range(n)]
            return (graph.total(list(map(_multiply, r, c))) for r in rows for c in columns)
        case "sparse_product":
            read = map(args[1].__getitem__, node.value.indices.array.tolist())
            terms = list(map(_multiply, args[0], read))
            return (graph.total(terms[a:b]) for a, b in pairwise(node.value.indptr.array.tolist()))
        case "flow":
            name, shape, first = node.value
            return (graph.flow(x, name, shape, first + i) for i, x in enumerate(args[0]))
        case "law":
            return [graph.rebuild(node, [arg[0] for arg in args])]
    build = {"delayed": graph.delayed, "infection": graph.infection}.get(node.op)
    operands = (arg if len(arg) == node.size else [arg[0]] * node.size for arg in args)
    return map(build or partial(graph.apply, node.op), *operands)
