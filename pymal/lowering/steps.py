"""From expression graphs to instructions in order, whose scratch values have no registers yet.

A slice is a view of its array, and the parts of a join are computed in place where they can be.
Arithmetic on arrays of one size is brought together, so that a native kernel makes one loop of it.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from malcore.instructions import Place
from malcore.operations import OPCODES, OPERATIONS
from pymal.symbolic import graph
from pymal.symbolic.frozen import Indices
from pymal.symbolic.graph import Node

Assignments = Sequence[tuple[Place, Node]]

# (operation, position of a product among its operands) -> the instruction that does both.
_PAIRS = {
    ("add", 0): "multiply_add",
    ("add", 1): "multiply_add",
    ("subtract", 0): "multiply_subtract",
    ("subtract", 1): "subtract_product",
    ("multiply", 0): "multiply_multiply",
    ("multiply", 1): "multiply_multiply",
}
_ARITHMETIC = {operation.name for operation in OPERATIONS if operation.form == "vector"}
_VIEW, _ALONE = "view", 0


class Span(NamedTuple):
    """`size` registers from `offset` in a bank, or in the scratch array that a node will have."""

    holder: int | Node
    offset: int
    size: int


class Step(NamedTuple):
    """One instruction, with the further fields of `Instruction` as `details`.

    Steps with the same `loop` can share one, if they are arithmetic.
    """

    op: str
    result: Span
    operands: list[Span]
    loop: tuple[int, int]
    details: Mapping[str, int] = {}
    indices: Indices | None = None

    @property
    def combines(self) -> bool:
        return self.op not in OPCODES


class _Recipe(NamedTuple):
    op: str
    args: tuple[Node, ...]


def steps_for(assignments: Assignments, known: Mapping[Node, Place]) -> list[Step]:
    recipes = _recipes([node for _, node in assignments], known)
    spans = _homes(assignments, recipes)
    alone = {node for node, (op, _) in recipes.items() if _loop_size(node, op) == _ALONE}
    scalar = not alone and all(node.size == 1 and not node.shaped for node in recipes)
    depths = dict.fromkeys(recipes, 0) if scalar else _depths(recipes, alone)

    def span_of(node: Node) -> Span:
        return spans.get(node) or Span(*known[node], node.size)

    steps = []

    def deliver(node: Node, target: Span, depth: int) -> None:
        if (source := span_of(node)) != target:
            steps.append(Step("positive", target, [source], (-depth, node.size)))

    for node, (op, args) in recipes.items():
        if op == _VIEW:
            holder, offset, _ = span_of(args[0])
            spans[node] = Span(holder, offset + int(node.value.array[0]), node.size)
        elif op == "join":
            holder, offset, _ = spans[node]
            for part, start in zip(args, graph.starts(args), strict=True):
                deliver(part, Span(holder, offset + start, part.size), depths[node])
        else:
            loop = (-depths[node], _loop_size(node, op))
            step = Step(op, spans[node], list(map(span_of, args)), loop)
            steps.append(_with_details(step, node) if node.shaped or op == "look_up" else step)
    for place, node in assignments:
        deliver(node, Span(*place, node.size), -1 if node in alone else 0)
    return sorted(steps, key=lambda step: step.loop)


def _recipes(roots: list[Node], known: Mapping[Node, Place]) -> dict[Node, _Recipe]:
    """How to make each node, operands first, with products merged into their only reader."""
    nodes = [node for node in graph.ordered(roots, known.__contains__) if node not in known]
    readers = Counter([*roots, *(arg for node in nodes for arg in node.args)])
    recipes: dict[Node, _Recipe] = {}
    for node in nodes:
        is_slice = node.op == "take" and bool((np.diff(node.value.array) == 1).all())
        recipes[node] = _Recipe(_VIEW if is_slice else node.op, node.args)
        for position, arg in enumerate(node.args):
            if (
                (pair := _PAIRS.get((node.op, position)))
                and readers[arg] == 1
                and arg.size == node.size
                and arg in recipes
                and recipes[arg].op == "multiply"
            ):
                recipes[node] = _Recipe(pair, (*recipes.pop(arg).args, node.args[1 - position]))
                break
    return recipes


def _homes(assignments: Assignments, recipes: Mapping[Node, _Recipe]) -> dict[Node, Span]:
    """Where each node is computed: in its place, in a join that it is part of, or in scratch."""
    wanted = {node: Span(*place, node.size) for place, node in reversed(assignments)}
    homes = {}
    for node, (op, args) in reversed(list(recipes.items())):
        if op == _VIEW:
            continue
        holder, offset, _ = homes[node] = wanted.get(node) or Span(node, 0, node.size)
        if op == "join":
            for part, start in zip(args, graph.starts(args), strict=True):
                wanted.setdefault(part, Span(holder, offset + start, part.size))
    return homes


def _loop_size(node: Node, op: str) -> int:
    """The length of a loop that this step can share. A costly function has a tight one alone."""
    if op in _ARITHMETIC or (node.size == 1 and op in OPCODES):
        return node.size
    return node.size if op == "take" and node.value.uniform else _ALONE


def _depths(recipes: Mapping[Node, _Recipe], alone: set[Node]) -> dict[Node, int]:
    """How many loops must end between each node and the last, if it is made as late as can be."""
    depths = dict.fromkeys(recipes, 0)
    for node, (op, args) in reversed(list(recipes.items())):
        for arg in args:
            if arg not in recipes:
                continue
            if op == _VIEW:
                waits = False
            elif op == "join":  # a part that is copied is so in a loop of its size
                waits = arg in alone
            else:
                waits = node in alone or arg in alone or arg.size != node.size or op == "take"
            depths[arg] = max(depths[arg], depths[node] + waits)
    return depths


def _with_details(step: Step, node: Node) -> Step:
    match step.op:
        case "take":
            picks, (holder, offset, _) = node.value.array, step.operands[0]
            first = int(picks.min())
            read = Span(holder, offset + first, int(picks.max()) + 1 - first)
            if read.size == 1:
                return step._replace(op="positive", operands=[read], details={"singles": 1})
            return step._replace(
                operands=[read], details={"extent": read.size}, indices=picks - first
            )
        case "sum":
            return step._replace(details={"terms": node.args[0].size // node.size})
        case "matmul":
            _, terms, columns = node.value
            return step._replace(details={"terms": terms, "columns": columns})
        case "sparse_product":
            indptr, indices, columns = node.value
            pattern = np.concatenate([indptr.array, indices.array])
            return step._replace(details={"extent": columns}, indices=pattern)
    singles = sum(1 << k for k, operand in enumerate(step.operands) if operand.size < node.size)
    channel = {"channel": node.value} if step.op == "look_up" else {}
    return step._replace(details={"singles": singles, **channel})
