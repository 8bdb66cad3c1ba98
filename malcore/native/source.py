"""A program as C text. A program is integers only, so no text of the user's can get in."""

import re
from functools import cache
from pathlib import Path

from malcore.instructions import Instruction, Place, decode
from malcore.native.function import ArrayFunction, Function, compilable
from malcore.native.pieces import pieces
from malcore.native.whole_step import whole_step
from malcore.operations import OPERATIONS
from malcore.program import Program, Section
from malcore.simd import simd_level


def _header(name: str) -> str:
    """One of the engine's headers, with those that it includes written out."""
    text = (Path(__file__).parent.parent / "engine" / name).read_text()
    return re.sub(r'#include "(.+)"', lambda found: _header(found[1]), text)


@cache
def _prelude(*, elementary: bool) -> str:
    lines = [
        _header("spans.h"),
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
    elementary = False
    for number, section in enumerate(program.sections[: Section.SETUP]):
        entries = []
        for code, stored in pieces(decode(section), program, lanes):
            name = "0"
            if compilable(code[0], lanes):
                body = _body(code, stored, program)
                name = functions.setdefault(body, f"piece_{len(functions)}")
                elementary |= any(instruction.form == "elementary" for instruction in code)
            entries.append(f"{{{name}, 0, {len(code)}}}, ")
        lists.append(f"const piece malcore_pieces_{number}[] = {{{''.join(entries)}{{0, 0, 0}}}};")
    return "\n".join([
        f"#define LANES {lanes}",
        _prelude(elementary=elementary),
        f'const char malcore_identity[] = "{program.digest} {simd_level()} {lanes}";',
        *(f"static void {n}(double **banks, int64 shift) {{{b}}}" for b, n in functions.items()),
        *lists,
        whole_step(program, lanes),
        "",
    ])  # fmt: skip


def _body(code: list[Instruction], stored: set[Place], program: Program) -> str:
    if code[0].size > 1:
        return ArrayFunction("shift", program.widths).fuse(code, stored)
    function = Function("shift", program.widths)
    function.inline(code, {}, stored)
    return function.loop()
