"""Instructions as the statements of one C function, which loops over a register's vectors."""

from malcore.instructions import Instruction, Place
from malcore.operations import OPCODES, OPERATIONS
from malcore.program import Bank, phase_stride


def compilable(instruction: Instruction, lanes: int) -> bool:
    # In a block the tape is faster at elementary functions: it overlaps the vectors' long chains
    # of operations, and does once what all lanes share.
    form = OPERATIONS[OPCODES[instruction.name]].form
    return form == "vector" or (form == "elementary" and lanes == 1)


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

    def memory(self, operand: Place, phase: int = 0) -> str:
        bank, index = operand
        self._banks.add(bank)
        return element(f"b{bank}", index + phase_stride(bank) * phase)

    def inline(
        self,
        code: list[Instruction],
        held: dict[Place, str],
        stored: set[Place],
        phase: int = 0,
    ) -> dict[Place, str]:
        """Add `code`, given the variables that hold some operands, and return them updated.

        Only the results in `stored` go to memory.
        """
        last_write = {instruction.result: i for i, instruction in enumerate(code)}
        for i, (name, result, read) in enumerate(code):
            for operand in read:
                if operand not in held:
                    held[operand] = self.let(self.memory(operand, phase))
            arguments = ", ".join(held[operand] for operand in read)
            held[result] = self.let(f"op_{name}({arguments})")
            if last_write[result] == i and result in stored:
                self.do(f"{self.memory(result, phase)} = {held[result]}")
        return held

    def loop(self) -> str:
        pointers = [
            f"vec *b{bank} = (vec *)(banks[{bank}] + {self._shift if bank >= Bank.PRESENT else 0});"
            for bank in sorted(self._banks)
        ]
        return "\n".join([*pointers, "for (int64 v = 0; v < VECS; v++) {", *self._statements, "}"])
