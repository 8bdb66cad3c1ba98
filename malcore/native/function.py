"""Instructions of one size as the statements of one C function, which loops over their vectors."""

from collections.abc import Sequence

from malcore.instructions import Instruction, Place
from malcore.program import Bank, channel_of, phase_stride


def compilable(instruction: Instruction, lanes: int) -> bool:
    # On several vectors the tape is faster at elementary functions: it overlaps their long chains
    # of operations, and does once what all lanes share.
    form = instruction.form
    return form == "vector" or (form == "elementary" and instruction.size == lanes == 1)


def element(array: str, index: int) -> str:
    return f"{array}[{index} * VECS + v]"


class Function:
    """Statements in the making.

    `shift` is C text for the offset of the banks that have phases, in channels of width 1.
    """

    def __init__(self, shift: str = "0", widths: Sequence[int] = ()) -> None:
        self._shift = shift
        self._widths = widths
        self._banks: set[int] = set()
        self._statements: list[str] = []

    def let(self, expression: str, kind: str = "vec") -> str:
        """The name of a new variable with this value."""
        name = f"r{len(self._statements)}"
        self._statements.append(f"{kind} {name} = {expression};")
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
        for i, (name, result, read, *_) in enumerate(code):
            for operand in read:
                if operand not in held:
                    held[operand] = self.let(self.memory(operand, phase))
            arguments = ", ".join(held[operand] for operand in read)
            held[result] = self.let(f"op_{name}({arguments})")
            if last_write[result] == i and result in stored:
                self.do(f"{self.memory(result, phase)} = {held[result]}")
        return held

    def loop(self) -> str:
        pointers = [f"vec *b{bank} = (vec *)({start});" for bank, start in self._starts()]
        return "\n".join([*pointers, "for (int64 v = 0; v < VECS; v++) {", *self._statements, "}"])

    def _starts(self) -> list[tuple[int, str]]:
        """Each bank that is used, and the address of its present phase."""
        starts = []
        for bank in sorted(self._banks):
            width = self._widths[channel_of(bank)] if self._widths and bank >= Bank.CHANNELS else 1
            shift = f"{self._shift} * {width}" if bank >= Bank.PRESENT else "0"
            starts.append((bank, f"banks[{bank}] + {shift}"))
        return starts


class ArrayFunction(Function):
    """The same for instructions on arrays, as one loop over their entries and lanes."""

    def fuse(self, code: list[Instruction], stored: set[Place]) -> str:
        """The function's body. Only the results in `stored` go to memory."""
        last_write = {instruction.result: i for i, instruction in enumerate(code)}
        held: dict[Place, str] = {}
        for i, (name, result, read, _, singles, *_) in enumerate(code):
            arguments = []
            for k, operand in enumerate(read):
                if singles >> k & 1:
                    arguments.append(self.let(f"span_repeat({self._address(operand)}, at)", "wide"))
                    continue
                if operand not in held:
                    loaded = f"span_load({self._address(operand)} + at, left)"
                    held[operand] = self.let(loaded, "wide")
                arguments.append(held[operand])
            held[result] = self.let(f"op_{name}({', '.join(arguments)})", "wide")
            if last_write[result] == i and result in stored:
                self.do(f"span_store({self._address(result)} + at, {held[result]}, left)")
        pointers = [f"double *b{bank} = {start};" for bank, start in self._starts()]
        return "\n".join([*pointers, f"SPAN_LOOP({code[0].size}L * LANES,", *self._statements, ")"])

    def _address(self, operand: Place) -> str:
        bank, index = operand
        self._banks.add(bank)
        return f"b{bank} + {index}L * LANES"
