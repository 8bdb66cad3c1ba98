"""Instructions by name, to and from the rows of integers that engine/instructions.h lays out."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from malcore.operations import OPCODES, OPERATIONS, Operation
from malcore.program import INSTRUCTION_WORDS

Place = tuple[int, int]
"""A bank and an index into it."""

Code = NDArray[np.int32]


class Instruction(NamedTuple):
    """Put in `result` what the operation called `name` makes of `operands`."""

    name: str
    result: Place
    operands: Sequence[Place]


def encode(instructions: Iterable[Instruction]) -> Code:
    rows = [
        (OPCODES[name], *result, *operands[0], *operands[len(operands) // 2], *operands[-1])
        for name, result, operands in instructions
    ]
    return np.array(rows, dtype=np.int32).reshape(-1, INSTRUCTION_WORDS)


def decode(code: Code) -> list[Instruction]:
    instructions = []
    for opcode, *words in code.tolist():
        operation = OPERATIONS[opcode]
        result, *operands = zip(words[::2], words[1::2], strict=True)
        instructions.append(Instruction(operation.name, result, operands[: operation.arity]))
    return instructions


def operations_in(code: Code) -> list[Operation]:
    """Each instruction's operation, without the cost of decoding its places."""
    return [OPERATIONS[opcode] for opcode in code[:, 0].tolist()]
