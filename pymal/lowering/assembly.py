"""Writing expression graphs as register code. An array takes consecutive registers."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from itertools import groupby

import numpy as np

from malcore.instructions import Code, Instruction, Place, encode
from malcore.program import Bank
from pymal.lowering.steps import Assignments, Span, Step, steps_for
from pymal.symbolic import graph
from pymal.symbolic.frozen import Indices
from pymal.symbolic.graph import Node

# Registers in the widest vector of one lane. Arrays start at a multiple, so loads are aligned.
_ALIGNMENT = 8


class Registers:
    """Hands out registers from `end` on."""

    def __init__(self, end: int = 0) -> None:
        self.end = end

    def take(self, size: int) -> Place:
        start = self.end if size < _ALIGNMENT else -(-self.end // _ALIGNMENT) * _ALIGNMENT
        self.end = start + size
        return Bank.REGISTERS, start


class IndexTable:
    """The indices of all of a program's instructions, end to end."""

    def __init__(self) -> None:
        self._starts: dict[bytes, int] = {}
        self._length = 0

    def start_of(self, indices: Indices) -> int:
        key = indices.astype(np.int32).tobytes()
        if key not in self._starts:
            self._starts[key] = self._length
            self._length += len(indices)
        return self._starts[key]

    @property
    def array(self) -> Code:
        return np.frombuffer(b"".join(self._starts), np.int32)


def hoistable(roots: Iterable[Node]) -> list[Node]:
    """The largest expressions of parameters alone, which need computing only once a run."""
    return [node for node in graph.ordered(roots, lambda n: not n.depends) if not node.depends]


def assemble(
    assignments: Assignments, known: Mapping[Node, Place], first_scratch: int, table: IndexTable
) -> tuple[Code, int]:
    """Code that puts each node in its place, and the number of registers that it needs."""
    if not assignments:
        return encode([]), first_scratch
    steps = steps_for(assignments, known)
    registers = Registers(first_scratch)
    starts = _allocate(steps, registers)

    def place(span: Span) -> Place:
        holder, offset, _ = span
        return (
            (holder, offset)
            if isinstance(holder, int)
            else (Bank.REGISTERS, starts[holder] + offset)
        )

    code = []
    for step in steps:
        details = step.details
        if step.indices is not None:
            details = {**details, "indices": table.start_of(step.indices)}
        operands = list(map(place, step.operands))
        code.append(Instruction(step.op, place(step.result), operands, step.result.size, **details))
    return encode(code), registers.end


def _allocate(steps: Sequence[Step], registers: Registers) -> dict[Node, int]:
    """The first register of each node that holds scratch values.

    Registers are used again as soon as they are free. But an array that is read or written in part
    has a pool of its own and is held to the end of its loop, which would otherwise have to be cut.
    """
    last_use: dict[Node, int] = {}
    in_part: set[Node] = set()
    for position, step in enumerate(steps):
        for holder, _, size in (step.result, *step.operands):
            if not isinstance(holder, int):
                last_use[holder] = position
                if size != holder.size:
                    in_part.add(holder)
    ending = defaultdict(list)
    for node, position in last_use.items():
        ending[position].append(node)

    starts: dict[Node, int] = {}
    free: dict[tuple[int, bool], list[int]] = defaultdict(list)

    def release(nodes: list[Node]) -> None:
        for node in nodes:
            free[node.size, node in in_part].append(starts[node])

    for _, loop in groupby(enumerate(steps), lambda numbered: numbered[1].loop):
        held: list[Node] = []
        for position, step in loop:
            holder = step.result.holder
            freed: list[Node] = []
            for node in ending.get(position, ()):
                late = node in in_part or node is holder or step.combines
                (held if late else freed).append(node)
            release(freed)
            if not isinstance(holder, int) and holder not in starts:
                pool = free[holder.size, holder in in_part]
                starts[holder] = pool.pop() if pool else registers.take(holder.size)[1]
        release(held)
    return starts
