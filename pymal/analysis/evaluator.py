"""Values and exact derivatives of a large expression graph, in a few array operations.

Nodes of equal depth and operation are computed together, so the cost in Python follows the depth
of the equations and not the number of groups.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import groupby
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from malcore.operations import OPCODES, OPERATIONS
from pymal.language.values import leaf_value
from pymal.parameters import Component, lookup
from pymal.parameters.fields import Floats
from pymal.symbolic import graph
from pymal.symbolic.graph import Node, Parameter

Indices: TypeAlias = NDArray[np.intp]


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
    if graph.is_delayed(node):
        return (node.expression,)
    return tuple(arg for arg in node.args if not graph.is_table(arg))


def _ranges(starts: Indices, counts: Indices) -> Indices:
    """The concatenation of ``range(start, start + count)`` over both arrays."""
    return np.repeat(starts - np.cumsum(counts) + counts, counts) + np.arange(counts.sum())


class Evaluator:
    """Expressions of `states` states, with the delayed terms in them as further variables.

    Variable ``states + k`` is delayed term k, and row ``len(roots) + k`` is the expression that it
    delays. Arrays of values have one entry per node, and may have a further axis for time.
    """

    def __init__(self, roots: Sequence[Node], states: int) -> None:
        depth = _depths(roots)

        def kind(node: Node) -> tuple[int, str, str]:
            table = node.args[0].value if node.args and node.args[0].op == "table" else ""
            return depth[node], node.op, table

        inputs = [graph.state(index) for index in range(states)]
        others = [n for n in depth if not graph.is_state(n)]
        self.nodes = inputs + sorted(others, key=kind)
        self.place = {node: index for index, node in enumerate(self.nodes)}
        self.states = states
        self.delayed = list(filter(graph.is_delayed, self.nodes))
        self.variables = self.places([*inputs, *self.delayed])
        self.rows = self.places([*roots, *(term.expression for term in self.delayed)])
        self.clocks = self.places([node for node in others if node.op == "time"])
        self._constants = np.array([n.value if n.op == "constant" else 0.0 for n in self.nodes])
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
        for (level, op, table), group in groupby(self.nodes[states:], kind):
            if level:
                members = list(group)
                first = self.place[members[0]]
                operands = np.array([[self.place[a] for a in _operands(n)] for n in members]).T
                results = slice(first, first + len(members))
                span = slice(edges, edges + operands.size)
                self._batches.append(_Batch(op, results, operands, span, table))
                edges = last_edge[level] = span.stop
        ends = list(last_edge.values())
        self._levels = [slice(a, b) for a, b in zip([0, *ends], ends, strict=False)]
        self._tails, self._heads = np.empty((2, edges), dtype=np.intp)
        for batch in self._batches:
            self._tails[batch.edges] = batch.operands.ravel()
            results_of = np.arange(batch.results.start, batch.results.stop)
            self._heads[batch.edges] = np.tile(results_of, len(batch.operands))
        self._ops = np.array([node.op for node in self.nodes])
        self._selects = self._ops[self._heads] == "where"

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

    def run(self, model: Component, values: Floats, delay: Callable[[slice, Floats], Any]) -> None:
        """Fill in `values` from its leaves. `delay` gives a range of terms from what they delay."""
        done = 0
        with np.errstate(all="ignore"):
            for op, results, operands, _, table in self._batches:
                given = values[operands]
                if op == "delayed":
                    values[results] = delay(slice(done, done + len(given[0])), given[0])
                    done += len(given[0])
                elif op in graph.MARKS:
                    values[results] = given[0]
                elif table:
                    values[results] = graph.compute(op, lookup(model, table), *given)
                else:
                    values[results] = graph.compute(op, *given)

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
                elif rule := OPERATIONS[OPCODES[op]].partials:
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

    @cached_property
    def pattern(self) -> _Pattern:
        """Where derivatives can differ from 0. What passes an infection mark is listed apart."""
        width = len(self.variables)
        start, count = np.zeros((2, len(self.nodes)), dtype=np.intp)
        start[self.variables], count[self.variables] = np.arange(width), 1
        columns = np.arange(width)
        flat = ["delayed", *(op.name for op in OPERATIONS if op.partials is None)]
        passes = ~np.isin(self._ops, flat)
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


def _depths(roots: Sequence[Node]) -> dict[Node, int]:
    """The depth of each node that has a value. Delays and mortalities are not entered."""
    depth: dict[Node, int] = {}
    stack = list(roots)
    while stack:
        node = stack[-1]
        operands = _operands(node)
        if waiting := [arg for arg in operands if arg not in depth]:
            stack.extend(waiting)
        else:
            depth[stack.pop()] = 1 + max((depth[arg] for arg in operands), default=-1)
    return depth
