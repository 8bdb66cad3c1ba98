"""Writing expression graphs as register code."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

from malcore.instructions import Code, Instruction, Place, encode
from malcore.program import Bank
from pymal.symbolic import graph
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


def hoistable(roots: Iterable[Node]) -> list[Node]:
    """The largest expressions of parameters alone, which need computing only once a run."""
    return [node for node in graph.ordered(roots, lambda n: not n.depends) if not node.depends]


def assemble(
    assignments: Assignments, known: Mapping[Node, Place], first_scratch: int
) -> tuple[Code, int]:
    """Code that puts each node in its place, and the number of registers that it needs."""
    steps = _instructions([node for _, node in assignments], known)
    last_read = {arg: position for position, (_, _, args) in enumerate(steps) for arg in args}
    homes = {node: place for place, node in reversed(assignments)}
    placed: dict[Node, Place] = {}
    free: list[Place] = []
    registers = first_scratch
    code = []
    for position, (node, op, args) in enumerate(steps):
        operands = [known.get(arg) or placed[arg] for arg in args]
        for arg in dict.fromkeys(args):
            if last_read[arg] == position and arg in placed and arg not in homes:
                free.append(placed[arg])
        if node not in homes and not free:
            free.append((Bank.REGISTERS, registers))
            registers += 1
        placed[node] = homes.get(node) or free.pop()
        code.append(Instruction(op, placed[node], operands))
    for place, node in assignments:
        source = known.get(node) or placed[node]
        if source != place:
            code.append(Instruction("positive", place, [source]))
    return encode(code), registers


def _instructions(
    roots: list[Node], known: Mapping[Node, Place]
) -> list[tuple[Node, str, tuple[Node, ...]]]:
    """(result, operation, operands) in order, with products merged into their only reader."""
    nodes = [node for node in graph.ordered(roots, known.__contains__) if node not in known]
    readers = Counter([*roots, *(arg for node in nodes for arg in node.args)])
    steps: dict[Node, tuple[Node, str, tuple[Node, ...]]] = {}
    for node in nodes:
        steps[node] = (node, node.op, node.args)
        for position, arg in enumerate(node.args):
            pair = _PAIRS.get((node.op, position))
            if pair and readers[arg] == 1 and arg in steps and steps[arg][1] == "multiply":
                steps[node] = (node, pair, (*steps.pop(arg)[2], node.args[1 - position]))
                break
    return list(steps.values())
