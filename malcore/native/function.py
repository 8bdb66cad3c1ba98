"""Tape code as the statements of one C function, which loops over a register's vectors."""

from malcore._core import Bank
from malcore.operations import OPERATIONS

Instruction = list[int]
Operand = tuple[int, int]


def operands(instruction: Instruction) -> list[Operand]:
    """The result, then the operands."""
    arity = OPERATIONS[instruction[0]].arity
    return [(instruction[2 * k + 1], instruction[2 * k + 2]) for k in range(arity + 1)]


def compilable(instruction: Instruction) -> bool:
    return OPERATIONS[instruction[0]].form == "vector"


def element(array: str, index: int) -> str:
    return f"{array}[{index} * VECS + v]"


class Function:
    """Statements in the making. `shift` is C text for the offset of the banks that have phases."""

    def __init__(self, shift: str = "0") -> None:
        self._shift = shift
        self._banks: set[int] = set()
        self._statements: list[str] = []

    def let(self, expression: str) -> str:
        """The name of a new variable with this value."""
        name = f"r{len(self._statements)}"
        self._statements.append(f"vec {name} = {expression};")
        return name

    def do(self, statement: str) -> None:
        self._statements.append(f"{statement};")

    def memory(self, operand: Operand, phase: int = 0) -> str:
        bank, index = operand
        self._banks.add(bank)
        stride = 2 if bank == Bank.CLOCK else bank >= Bank.OWN
        return element(f"b{bank}", index + stride * phase)

    def inline(
        self,
        code: list[Instruction],
        held: dict[Operand, str],
        stored: set[Operand],
        phase: int = 0,
    ) -> dict[Operand, str]:
        """Add `code`, given the variables that hold some operands, and return them updated.

        Only the results in `stored` go to memory.
        """
        last_write = {operands(words)[0]: i for i, words in enumerate(code)}
        for i, words in enumerate(code):
            result, *read = operands(words)
            for operand in read:
                if operand not in held:
                    held[operand] = self.let(self.memory(operand, phase))
            arguments = ", ".join(held[operand] for operand in read)
            held[result] = self.let(f"op_{OPERATIONS[words[0]].name}({arguments})")
            if last_write[result] == i and result in stored:
                self.do(f"{self.memory(result, phase)} = {held[result]}")
        return held

    def loop(self) -> str:
        pointers = [
            f"vec *b{bank} = (vec *)(banks[{bank}] + {self._shift if bank >= Bank.OWN else 0});"
            for bank in sorted(self._banks)
        ]
        return "\n".join([*pointers, "for (int64 v = 0; v < VECS; v++) {", *self._statements, "}"])
