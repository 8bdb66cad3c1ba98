"""Unrolling expressions of arrays into one scalar expression for each entry."""

import gc
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import chain, pairwise

from malcore.operations import OPCODES
from pymal import limits
from pymal.errors import LimitError
from pymal.symbolic import graph
from pymal.symbolic.graph import Node

_products = partial(graph.apply_each, "multiply")


def entries(node: Node) -> Sequence[Node]:
    """The entries of `node`, as expressions with no array in them. They are kept with it."""
    if not node.shaped:
        return (node,)
    return all_entries([node]) if node.unrolled is None else node.unrolled


def all_entries(roots: Iterable[Node]) -> tuple[Node, ...]:
    """The `entries` of `roots`, end to end."""
    roots = list(roots)
    pending = [node for node in graph.ordered(roots, _is_ready) if not _is_ready(node)]
    check_operations(sum(map(_operations, pending)))
    with uncollected():
        for node in pending:
            node.unrolled = tuple(_unrolled(node, *map(entries, node.args)))
    return tuple(chain.from_iterable(map(entries, roots)))


@contextmanager
def uncollected() -> Iterator[None]:
    """Nodes form no cycles, and looking for some among very many would take much of the time."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()


def check_operations(count: int) -> None:
    if count > limits.MAX_OPERATIONS:
        raise LimitError(
            f"This needs the equations one group at a time, which makes {count:,} operations, and "
            f"the limit is {limits.MAX_OPERATIONS:,}. Use fewer groups, or replace a dense matrix "
            "by a scipy.sparse one or by sums that the groups share."
        )


def operations(roots: Iterable[Node]) -> int:
    """About how many scalar nodes `roots` stand for, found without making them."""
    return sum(map(_operations, graph.ordered(roots)))


def plainly(node: Node, bits: int) -> Node:
    """`node`, unrolled if it has any of these `depends` bits, since unread entries may set them."""
    return graph.join(entries(node)) if node.shaped and node.depends & bits else node


class Unrolling:
    """Single entries of `roots`, laid end to end, at the cost of only what they read.

    An array for which `whole` is true is not unrolled, but read by `graph.entry`.
    """

    def __init__(
        self, roots: Iterable[Node], whole: Callable[[Node], bool] = lambda _: False
    ) -> None:
        self._root, self._whole = graph.join(roots), whole
        self._found: dict[tuple[Node, int], Node] = {}

    def __getitem__(self, index: int) -> Node:
        found, pending = self._found, [(self._root, index)]
        while pending:
            node, i = key = pending[-1]
            if key in found:
                pending.pop()
            elif _is_ready(node):
                found[key] = entries(node)[i]
            elif node.op == "noise":
                found[key] = graph.noise(f"{node.value}[{i}]")
            elif graph.is_finished(node):
                found[key] = graph.finished(node.index + i)
            elif not node.args or self._whole(node):
                found[key] = graph.entry(node, i)
            else:
                reads = _reads(node, i)
                if missing := [read for read in reads if read not in found]:
                    pending += missing
                else:
                    check_operations(len(found))
                    found[key] = _entry(node, i, [found[read] for read in reads])
        return found[self._root, index]


def _reads(node: Node, i: int) -> list[tuple[Node, int]]:
    """The entries of its operands that entry `i` of `node` is made from."""
    a, b = node.args[0], node.args[-1]
    if isinstance(node, graph.Join):
        part = int(node.starts.searchsorted(i, side="right")) - 1
        return [(node.args[part], i - int(node.starts[part]))]
    match node.op:
        case "take":
            return [(a, int(node.value.array[i]))]
        case "sum":
            k = a.size // node.size
            return [(a, j) for j in range(i * k, (i + 1) * k)]
        case "matmul":
            _, k, n = node.value
            row, column = divmod(i, n)
            return [read for j in range(k) for read in ((a, row * k + j), (b, j * n + column))]
        case "sparse_product":
            stored = range(*node.value.indptr.array[i : i + 2])
            columns = node.value.indices.array
            return [read for j in stored for read in ((a, j), (b, int(columns[j])))]
    return [(arg, i if arg.size > 1 else 0) for arg in node.args]


def _entry(node: Node, i: int, reads: list[Node]) -> Node:
    if node.op in (*graph.MOVES, "sum"):
        return graph.total(reads)
    if node.op in graph.PRODUCTS:
        return graph.total(_products(reads[::2], reads[1::2]))
    match node.op:
        case "flow":
            name, shape, first = node.value
            return graph.flow(reads[0], name, shape, first + i)
        case "law":
            return graph.rebuild(node, reads)
    return _builder(node.op)(*reads)


def _builder(op: str) -> Callable[..., Node]:
    if op == "delayed":
        return graph.delayed
    if op == "lag":
        return graph.varying_lag
    return graph.infection if op == "infection" else partial(graph.apply, op)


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
        case "finished":
            return (graph.finished(node.value + i) for i in each)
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
            return (graph.total(_products(r, c)) for r in rows for c in columns)
        case "sparse_product":
            read = map(args[1].__getitem__, node.value.indices.array.tolist())
            terms = _products(args[0], read)
            return (graph.total(terms[a:b]) for a, b in pairwise(node.value.indptr.array.tolist()))
        case "flow":
            name, shape, first = node.value
            return (graph.flow(x, name, shape, first + i) for i, x in enumerate(args[0]))
        case "law":
            return [graph.rebuild(node, [arg[0] for arg in args])]
    operands = (arg if len(arg) == node.size else [arg[0]] * node.size for arg in args)
    if node.op in OPCODES:
        return graph.apply_each(node.op, *operands)
    return map(_builder(node.op), *operands)
