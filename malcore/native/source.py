"""A program as C text. A program is integers only, so no text of the user's can get in."""

from collections.abc import Iterator
from functools import cache
from itertools import groupby
from pathlib import Path

from malcore._core import Bank, Program, Section, simd_level
from malcore.operations import OPERATIONS

# Compile time grows faster than a function's length, so long sections are cut into pieces.
_LONGEST_PIECE = 250

Instruction = list[int]
Operand = tuple[int, int]


@cache
def _prelude() -> str:
    lines = [
        (Path(__file__).parent.parent / "engine" / "lanes.h").read_text(),
        "typedef __INT64_TYPE__ int64;",
        "typedef struct { void (*run)(double **, int64); const void *code; int64 count; } piece;",
    ]
    for op in OPERATIONS:
        if op.form == "vector":
            lines.append(f"#define op_{op.name}({', '.join('abc'[: op.arity])}) ({op.c})")
    return "\n".join(lines)


def c_source(program: Program, lanes: int) -> str:
    """The library that `malcore.Kernel` links: see there for what it exports."""
    functions: dict[str, str] = {}
    lists = []
    for number, section in enumerate(program.sections[: Section.SETUP]):
        entries = []
        for code, needed_later in _pieces(section.tolist()):
            name = "0"
            if OPERATIONS[code[0][0]].form == "vector":
                body = _body(code, needed_later)
                name = functions.setdefault(body, f"piece_{len(functions)}")
            entries.append(f"{{{name}, 0, {len(code)}}}, ")
        lists.append(f"const piece malcore_pieces_{number}[] = {{{''.join(entries)}{{0, 0, 0}}}};")
    return "\n".join([
        f"#define LANES {lanes}",
        _prelude(),
        f'const char malcore_identity[] = "{program.digest} {simd_level()} {lanes}";',
        *(f"static void {n}(double **banks, int64 shift) {b}" for b, n in functions.items()),
        *lists,
        "",
    ])  # fmt: skip


def _operands(instruction: Instruction) -> list[Operand]:
    """The result, then the operands."""
    arity = OPERATIONS[instruction[0]].arity
    return [(instruction[2 * k + 1], instruction[2 * k + 2]) for k in range(arity + 1)]


def _pieces(section: list[Instruction]) -> Iterator[tuple[list[Instruction], set[Operand]]]:
    """Runs of code to compile or to leave on the tape, each with what it writes for later ones."""
    pieces = []
    for _, group in groupby(section, lambda words: OPERATIONS[words[0]].form == "vector"):
        run = list(group)
        pieces += [run[i : i + _LONGEST_PIECE] for i in range(0, len(run), _LONGEST_PIECE)]
    live: set[Operand] = set()
    handed_on = []
    for piece in reversed(pieces):
        handed_on.append({_operands(words)[0] for words in piece} & live)
        for words in reversed(piece):
            result, *read = _operands(words)
            live.discard(result)
            live.update(read)
    return zip(pieces, reversed(handed_on), strict=True)


def _body(code: list[Instruction], needed_later: set[Operand]) -> str:
    def memory(operand: Operand) -> str:
        banks.add(operand[0])
        return f"b{operand[0]}[{operand[1]} * VECS + v]"

    banks: set[int] = set()
    held: dict[Operand, str] = {}
    last_write = {_operands(words)[0]: i for i, words in enumerate(code)}
    lines = []
    for i, words in enumerate(code):
        result, *read = _operands(words)
        for operand in read:
            if operand not in held:
                held[operand] = f"m{operand[0]}_{operand[1]}"
                lines.append(f"vec {held[operand]} = {memory(operand)};")
        arguments = ", ".join(held[operand] for operand in read)
        lines.append(f"vec r{i} = op_{OPERATIONS[words[0]].name}({arguments});")
        held[result] = f"r{i}"
        if last_write[result] == i and (result[0] != Bank.REGISTERS or result in needed_later):
            lines.append(f"{memory(result)} = r{i};")
    pointers = [
        f"vec *b{bank} = (vec *)(banks[{bank}]{' + shift' if bank >= Bank.OWN else ''});"
        for bank in sorted(banks)
    ]
    return "\n".join(["{", *pointers, "for (int64 v = 0; v < VECS; v++) {", *lines, "}}"])
