"""Values and exact derivatives of a large expression graph, in a few array operations.

Nodes of equal depth and operation are computed together, so the cost in Python follows the depth
of the equations and not the number of groups.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from malcore.operations import OPCODES, OPERATIONS
from pymal.analysis.leaving import HELD, Waits
from pymal.language.values import leaf_value
from pymal.parameters import Component, lookup
from pymal.parameters.fields import Floats
from pymal.symbolic import graph
from pymal.symbolic.graph import Node, Parameter

Indices: TypeAlias = NDArray[np.intp]

SPARSE_FROM = 150
"""The states and delayed terms from which sparse matrices are the faster."""

FULL_UP_TO = 600
"""The same for equations whose matrix is well filled, as under dense mixing."""

WIDE = 24
"""An expression of more variables than this, used in more places than this, is a variable."""

_FLAT = [op.name for op in OPERATIONS if op.partials is None] + list(HELD)
_MOST_OPERANDS = max(op.arity for op in OPERATIONS)


class _Batch(NamedTuple):
    op: str
    results: slice
    operands: Indices
    edges: slice
    table: str


class _Sweep(NamedTuple):
    """Gradient entries of one depth: ``results = sums of slopes[edges] * entries[sources]``."""

    results: slice
    edges: Indices
    sources: Indices
    starts: Indices


class _Pattern(NamedTuple):
    size: int
    sweeps: list[_Sweep]
    entries: Indices
    rows: Indices
    columns: Indices
    marked: NDArray[np.bool_]


def _operands(node: Node) -> tuple[Node, ...]:
    if node.op == "delayed":
        return node.args[:1]
    if node.op == "leaving":
        return node.args[:2]
    return node.args[1:] if node.args and node.args[0].op == "table" else node.args


def _ranges(starts: Indices, counts: Indices) -> Indices:
    """The concatenation of ``range(start, start + count)`` over both arrays."""
    return np.repeat(starts - np.cumsum(counts) + counts, counts) + np.arange(counts.sum())


class Evaluator:
    """Expressions of `states` states, with the delayed terms in them as further variables.

    Variable ``states + k`` is delayed term k, and row ``len(roots) + k`` is the expression that it
    delays. Arrays of values have one entry per node, and may have a further axis for time.

    In large equations, a sum over many groups that feeds many is a delayed term too, of no
    lag, so that the derivatives number about as many as the nodes.
    """

    def __init__(self, roots: Sequence[Node], states: int, *, sparse: bool | None = None) -> None:
        inputs = [graph.state(index) for index in range(states)]
        nodes, depth, operands, tops = _listed(inputs, roots)
        if sparse is None:
            sparse = states + sum(node.op == "delayed" for node in nodes) >= SPARSE_FROM
        self._large = sparse
        if sparse and len(wide := _wide(nodes, depth, operands, tops)):
            stand_in = np.r_[: len(nodes), -1]
            stand_in[wide] = len(nodes) + np.arange(len(wide))
            nodes += [graph.delayed(nodes[k], graph.ZERO, graph.ZERO) for k in wide]
            own = np.full((len(wide), _MOST_OPERANDS), -1)
            own[:, 0] = wide
            operands = np.vstack([stand_in[operands], own])
            depth, tops = np.r_[2 * depth, 2 * depth[wide] + 1], stand_in[tops]
        names = [
            (n.op, n.args[0].value if n.args and n.args[0].op == "table" else "") for n in nodes
        ]
        kinds = sorted(set(names))
        number = {name: k for k, name in enumerate(kinds)}
        kind = np.array([number[name] for name in names], dtype=np.intp)
        key = depth * len(kinds) + kind
        key[:states] = -1
        order = np.argsort(key, kind="stable")
        moved = np.r_[np.argsort(order), -1]
        key, operands = key[order], moved[operands[order]]

        self.nodes = [nodes[k] for k in order.tolist()]
        self._ops = np.array([op for op, _ in kinds])[kind[order]]
        others = self.nodes[states : int((depth == 0).sum())]
        self.place = {node: index for index, node in enumerate(self.nodes)}
        self.states = states
        self.delayed = list(filter(graph.is_delayed, self.nodes))
        terms = np.flatnonzero(self._ops == "delayed")
        self.leaving = np.flatnonzero(self._ops == "leaving")
        self.variables = np.r_[:states, terms]
        self.rows = np.r_[moved[tops], operands[terms, 0]]
        self.clocks = self.places([node for node in others if node.op == "time"])
        self._constants = np.zeros(len(nodes))
        self._constants[states : states + len(others)] = [
            node.value if node.op == "constant" else 0.0 for node in others
        ]
        self.parameters: dict[str, list[Parameter]] = {}
        for node in filter(graph.is_parameter, others):
            self.parameters.setdefault(node.name, []).append(node)
        self._loads = [
            (nodes[0], self.places(nodes), np.array([node.entry or 0 for node in nodes]))
            for nodes in self.parameters.values()
        ]

        self._batches: list[_Batch] = []
        last_edge: dict[int, int] = {}
        edges = 0
        for first, last in pairwise([*np.flatnonzero(np.diff(key, prepend=-2)).tolist(), len(key)]):
            level, which = divmod(int(key[first]), len(kinds))
            if level > 0:
                given = operands[first:last, operands[first] >= 0].T.copy()
                span = slice(edges, edges + given.size)
                op, table = kinds[which]
                self._batches.append(_Batch(op, slice(first, last), given, span, table))
                edges = last_edge[level] = span.stop
        ends = list(last_edge.values())
        self._levels = [slice(a, b) for a, b in zip([0, *ends], ends, strict=False)]
        self._tails, self._heads = np.empty((2, edges), dtype=np.intp)
        for batch in self._batches:
            self._tails[batch.edges] = batch.operands.ravel()
            results_of = np.arange(batch.results.start, batch.results.stop)
            self._heads[batch.edges] = np.tile(results_of, len(batch.operands))
        self._selects = self._ops[self._heads] == "where"

    @cached_property
    def sparse(self) -> bool:
        """Whether the derivatives are better held in sparse matrices."""
        width = len(self.variables)
        return self._large and (width > FULL_UP_TO or len(self.pattern.rows) < 0.05 * width**2)

    def places(self, nodes: Sequence[Node]) -> Indices:
        return np.array([self.place[node] for node in nodes], dtype=np.intp)

    def load(self, model: Component) -> Floats:
        """Values with the constants and the parameters of `model` filled in."""
        values = self._constants.copy()
        for node, places, entries in self._loads:
            if node.entry is None:
                values[places] = leaf_value(model, node)
            else:
                values[places] = lookup(model, node.name).flat[entries]
        return values

    def run(
        self,
        model: Component,
        values: Floats,
        delay: Callable[[slice, Floats], Any],
        waits: Waits | None = None,
    ) -> None:
        """Fill in `values` from its leaves. `delay` gives a range of terms from what they delay."""
        done = 0
        with np.errstate(all="ignore"):
            for op, results, operands, _, table in self._batches:
                given = values[operands]
                if op == "delayed":
                    values[results] = delay(slice(done, done + len(given[0])), given[0])
                    done += len(given[0])
                elif op in graph.MARKS or op == "held":
                    values[results] = given[0]
                elif op == "leaving":
                    waits = waits or Waits(model)
                    values[results] = waits.leaving(self.nodes[results], given)
                elif table:
                    values[results] = graph.compute(op, lookup(model, table), *given)
                else:
                    values[results] = graph.compute(op, *given)

    def leaving_under(self, model: Component, values: Floats) -> Floats:
        """The values at the places `leaving` if only the waits were those of `model`."""
        waits = Waits(model)
        batches = [batch for batch in self._batches if batch.op == "leaving"]
        return np.concatenate(
            [waits.leaving(self.nodes[b.results], values[b.operands]) for b in batches]
        )

    def slopes(self, values: Floats, factors: Floats | None = None) -> Floats:
        """The partial derivative along each edge. Those of the delayed terms are `factors`."""
        slopes = np.zeros((len(self._tails), *values.shape[1:]))
        done = 0
        with np.errstate(all="ignore"):
            for op, results, operands, edges, _ in self._batches:
                if op in graph.MARKS:
                    slopes[edges] = 1.0
                elif op == "delayed":
                    slopes[edges] = 0.0 if factors is None else factors[done : done + operands.size]
                    done += operands.size
                elif op not in HELD and (rule := OPERATIONS[OPCODES[op]].partials):
                    target = slopes[edges].reshape(*operands.shape, *values.shape[1:])
                    for row, slope in enumerate(rule(np, values[results], *values[operands])):
                        target[row] = slope
        return slopes

    def tamed(self, values: Floats, slopes: Floats) -> Floats:
        """`slopes` for a solver: 0 where one is infinite at 0, as for a power below 1."""
        if (finite := np.isfinite(slopes)).all():
            return slopes
        return np.where(~finite & (values[self._tails] == 0), 0.0, slopes)

    def rounding(self, values: Floats, slopes: Floats) -> Floats:
        """For each row, the size of which its rounding error is a few units in the last place."""
        sizes = np.abs(values)
        with np.errstate(all="ignore"):
            for edges in self._levels:
                carried = np.abs(slopes[edges]) * sizes[self._tails[edges]]
                carried[~np.isfinite(carried)] = 0.0
                np.add.at(sizes, self._heads[edges], carried)
        return sizes[self.rows]

    def pull_back(self, slopes: Floats, weights: Floats) -> Floats:
        """The derivative by every node of the first rows, summed with `weights`."""
        adjoint = np.zeros(len(self.nodes))
        np.add.at(adjoint, self.rows[: len(weights)], weights)
        with np.errstate(all="ignore"):
            for edges in reversed(self._levels):
                above, slope = adjoint[self._heads[edges]], slopes[edges]
                carried = np.where((above == 0) | (slope == 0), 0.0, above * slope)
                np.add.at(adjoint, self._tails[edges], carried)
        return adjoint

    def derivatives(self, slopes: Floats) -> Floats:
        """The derivatives of rows by variables, at the positions that `pattern` lists."""
        pattern = self.pattern
        entries = np.ones((pattern.size, *slopes.shape[1:]))
        selects = self._selects.any()
        with np.errstate(all="ignore"):
            for results, edges, sources, starts in pattern.sweeps:
                terms = slopes[edges] * entries[sources]
                if selects:
                    # A NaN in the branch that was not taken must not come through.
                    terms[((slopes[edges] == 0).T & self._selects[edges]).T] = 0.0
                entries[results] = np.add.reduceat(terms, starts)
        return entries[pattern.entries]

    def edges(self) -> tuple[Indices, Indices, NDArray[np.bool_]]:
        """The places of each node and of an operand that moves it, and if that node is a mark."""
        ops = self._ops[self._heads]
        sloped = ~np.isin(ops, _FLAT)
        return self._heads[sloped], self._tails[sloped], ops[sloped] == "infection"

    @cached_property
    def pattern(self) -> _Pattern:
        """Where derivatives can differ from 0. What passes an infection mark is listed apart."""
        width = len(self.variables)
        start, count = np.zeros((2, len(self.nodes)), dtype=np.intp)
        start[self.variables], count[self.variables] = np.arange(width), 1
        columns = np.arange(width)
        passes = ~np.isin(self._ops, ["delayed", *_FLAT])
        marks = self._ops == "infection"
        sweeps = []
        for level in self._levels:
            edges = np.arange(level.start, level.stop)[passes[self._heads[level]]]
            tails = self._tails[edges]
            sources = _ranges(start[tails], count[tails])
            if not len(sources):
                continue
            edges = np.repeat(edges, count[tails])
            heads = self._heads[edges]
            column = np.where(marks[heads], columns[sources] % width + width, columns[sources])
            keys = heads * (2 * width) + column
            order = np.argsort(keys, kind="stable")
            keys, starts = np.unique(keys[order], return_index=True)
            owners, first, counts = np.unique(
                keys // (2 * width), return_index=True, return_counts=True
            )
            start[owners], count[owners] = len(columns) + first, counts
            results = slice(len(columns), len(columns) + len(keys))
            sweeps.append(_Sweep(results, edges[order], sources[order], starts))
            columns = np.concatenate([columns, keys % (2 * width)])
        entries = _ranges(start[self.rows], count[self.rows])
        rows = np.repeat(np.arange(len(self.rows)), count[self.rows])
        found = columns[entries]
        return _Pattern(len(columns), sweeps, entries, rows, found % width, found >= width)


def _listed(
    inputs: list[Node], roots: Sequence[Node]
) -> tuple[list[Node], Indices, Indices, Indices]:
    """The nodes that have a value, `inputs` first. Delays and mortalities are not entered.

    With them come their depths, the places of their operands (then -1), and those of `roots`.
    """
    place = {node: index for index, node in enumerate(inputs)}
    padding = [[-1] * (_MOST_OPERANDS - count) for count in range(_MOST_OPERANDS + 1)]
    depth, operands = [0] * len(inputs), padding[0] * len(inputs)
    stack = list(roots)
    while stack:
        node = stack.pop()
        if node in place:
            continue
        args = _operands(node)
        if waiting := [arg for arg in args if arg not in place]:
            stack += [node, *waiting]
            continue
        places = [place[arg] for arg in args]
        place[node] = len(depth)
        depth.append(1 + max([depth[k] for k in places]) if places else 0)
        operands += places + padding[len(places)]
    table = np.array(operands, dtype=np.intp).reshape(-1, _MOST_OPERANDS)
    tops = np.array([place[root] for root in roots], dtype=np.intp)
    return list(place), np.array(depth, dtype=np.intp), table, tops


def _wide(nodes: list[Node], depth: Indices, operands: Indices, tops: Indices) -> Indices:
    """The nodes at which an expression of many variables branches out to many uses."""
    ops = np.array([node.op for node in nodes])
    terms, sloped = ops == "delayed", ~np.isin(ops, ["delayed", *_FLAT])
    order = np.argsort(depth, kind="stable")
    levels = np.split(order, np.flatnonzero(np.diff(depth[order])) + 1)[1:]
    # Both count routes, so they may count a variable or a use twice. The last entry is for -1.
    uses, width = np.zeros((2, len(nodes) + 1))
    np.add.at(uses, np.r_[tops, operands[terms, 0]], 1.0)
    for level in (level[sloped[level]] for level in reversed(levels)):
        np.add.at(
            uses, operands[level].ravel(), np.minimum(uses[level], 1e9).repeat(_MOST_OPERANDS)
        )
    readers = np.bincount(operands[operands >= 0], minlength=len(nodes))
    branches = (readers > 1) & (uses[:-1] > WIDE) & sloped
    width[:-1] = terms | (ops == "state")
    wide = np.zeros(len(nodes), dtype=bool)
    for level in (level[sloped[level]] for level in levels):
        counts = np.minimum(width[operands[level]].sum(axis=1), 1e9)
        wide[level] = branches[level] & (counts > WIDE)
        width[level] = np.where(wide[level], 1.0, counts)
    return np.flatnonzero(wide)
