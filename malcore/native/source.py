"""A program as C text. A program is integers only, so no text of the user's can get in."""

import re
from collections.abc import Iterator
from functools import cache
from itertools import groupby
from pathlib import Path

from malcore.instructions import Instruction, Place, decode, operations_in
from malcore.native.function import Function, compilable
from malcore.native.whole_step import whole_step
from malcore.operations import OPERATIONS
from malcore.program import Bank, Program, Section
from malcore.simd import simd_level

# Compile time grows faster than a function's length, so long sections are cut into pieces.
_LONGEST_PIECE = 250


def _header(name: str) -> str:
    """One of the engine's headers, with those that it includes written out."""
    text = (Path(__file__).parent.parent / "engine" / name).read_text()
    return re.sub(r'#include "(.+)"', lambda found: _header(found[1]), text)


@cache
def _prelude(*, elementary: bool) -> str:
    lines = [
        _header("lanes.h"),
        _header("elementary.h") if elementary else "",
        "typedef __INT64_TYPE__ int64;",
        "typedef struct { void (*run)(double **, int64); const void *code; int64 count; } piece;",
    ]
    for op in OPERATIONS:
        if op.form in ("vector", "elementary"):
            lines.append(f"#define op_{op.name}({', '.join('abc'[: op.arity])}) ({op.c})")
    return "\n".join(lines)


def c_source(program: Program, lanes: int) -> str:
    """The library that `malcore.kernel.Kernel` links: see there for what it exports."""
    functions: dict[str, str] = {}
    lists = []
    for number, section in enumerate(program.sections[: Section.SETUP]):
        entries = []
        for code, stored in _pieces(decode(section), lanes):
            name = "0"
            if compilable(code[0], lanes):
                body = Function("shift")
                body.inline(code, {}, stored)
                name = functions.setdefault(body.loop(), f"piece_{len(functions)}")
            entries.append(f"{{{name}, 0, {len(code)}}}, ")
        lists.append(f"const piece malcore_pieces_{number}[] = {{{''.join(entries)}{{0, 0, 0}}}};")
    forms = {op.form for code in program.sections[: Section.SETUP] for op in operations_in(code)}
    return "\n".join([
        f"#define LANES {lanes}",
        _prelude(elementary=lanes == 1 and "elementary" in forms),
        f'const char malcore_identity[] = "{program.digest} {simd_level()} {lanes}";',
        *(f"static void {n}(double **banks, int64 shift) {{{b}}}" for b, n in functions.items()),
        *lists,
        whole_step(program, lanes),
        "",
    ])  # fmt: skip


def _pieces(
    section: list[Instruction], lanes: int
) -> Iterator[tuple[list[Instruction], set[Place]]]:
    """Runs of code to compile or to leave on the tape, each with the results it must store."""
    pieces = []
    for _, group in groupby(section, lambda instruction: compilable(instruction, lanes)):
        run = list(group)
        pieces += [run[i : i + _LONGEST_PIECE] for i in range(0, len(run), _LONGEST_PIECE)]
    live: set[Place] = set()
    handed_on = []
    for piece in reversed(pieces):
        written = {instruction.result for instruction in piece}
        handed_on.append(
            {place for place in written if place[0] != Bank.REGISTERS or place in live}
        )
        for _, result, read in reversed(piece):
            live.discard(result)
            live.update(read)
    return zip(pieces, reversed(handed_on), strict=True)
