"""Instructions by name, to and from the rows of integers that engine/instructions.h lays out."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from malcore.operations import OPCODES, OPERATIONS
from malcore.program import ARRAY_OPCODES, INSTRUCTION_WORDS

Place = tuple[int, int]
"""A bank and an index into it."""

Code = NDArray[np.int32]

_EACH = ARRAY_OPCODES["each"]
_ARRAY_NAMES = {opcode: name for name, opcode in ARRAY_OPCODES.items()}
# For the instructions that combine entries: their operands, and the fields in their last two words.
_COMBINING = {
    "take": (1, "indices", "extent"),
    "sum": (1, "terms", "columns"),
    "matmul": (2, "terms", "columns"),
    "sparse_product": (2, "indices", "extent"),
    "look_up": (3, "channel", "singles"),
}


class Instruction(NamedTuple):
    """Put in `size` registers from `result` what the operation called `name` makes of `operands`.

    engine/instructions.h describes the other fields, and the operations that combine entries.
    """

    name: str
    result: Place
    operands: Sequence[Place]
    size: int = 1
    singles: int = 0
    terms: int = 1
    columns: int = 1
    indices: int = 0
    extent: int = 1
    channel: int = 0

    @property
    def form(self) -> str:
        """That of its `Operation`, or ``"combining"``."""
        return "combining" if self.name in _COMBINING else OPERATIONS[OPCODES[self.name]].form

    def extents(self, indices: Code) -> Sequence[int]:
        """How many registers it reads from each operand on, given the program's `indices`."""
        match self.name:
            case "take":
                return [self.extent]
            case "sum":
                return [self.size * self.terms]
            case "matmul":
                return [self.size // self.columns * self.terms, self.terms * self.columns]
            case "sparse_product":
                return [int(indices[self.indices + self.size]), self.extent]
        return [1 if self.singles >> k & 1 else self.size for k in range(len(self.operands))]


def encode(instructions: Iterable[Instruction]) -> Code:
    rows = []
    for instruction in instructions:
        name, result, operands, size = instruction[:4]
        if name in _COMBINING:
            opcode = ARRAY_OPCODES[name]
            details = tuple(getattr(instruction, field) for field in _COMBINING[name][1:])
        elif size > 1:
            opcode, details = _EACH, (OPCODES[name], instruction.singles)
        else:
            opcode, details = OPCODES[name], (0, 0)
        middle = operands[len(operands) // 2]
        rows.append((opcode, *result, *operands[0], *middle, *operands[-1], size, *details))
    return np.array(rows, dtype=np.int32).reshape(-1, INSTRUCTION_WORDS)


def decode(code: Code) -> list[Instruction]:
    instructions = []
    for opcode, *words, size, first, second in code.tolist():
        result, *operands = zip(words[::2], words[1::2], strict=True)
        if opcode > _EACH:
            name = _ARRAY_NAMES[opcode]
            arity, *fields = _COMBINING[name]
            details = dict(zip(map(str, fields), (first, second), strict=True))
        else:
            operation = OPERATIONS[first if opcode == _EACH else opcode]
            name, arity = operation.name, operation.arity
            details = {"singles": second} if opcode == _EACH else {}
        instructions.append(Instruction(name, result, operands[:arity], size, **details))
    return instructions
