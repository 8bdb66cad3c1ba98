"""A whole RK4 step as one function, which keeps its stages out of memory.

It does the arithmetic of engine/rk4.pxi, operation for operation, for the usual case: a small
program with no array that leaves nothing to the tape, and no lag shorter than a step.
"""

from malcore.instructions import Instruction, Place, decode
from malcore.native.function import Function, compilable, element
from malcore.program import Bank, Program, Section

# A longer one no longer fits the processor's registers, and gains nothing.
_MOST_INSTRUCTIONS = 120

_START, _MIDDLE, _END = range(3)  # the phases of a step


def whole_step(program: Program, lanes: int) -> str:
    """The C text of ``malcore_rk4_step``, or nothing if the program does not suit it."""
    first, stage, record = (
        decode(program.sections[s]) for s in (Section.FIRST, Section.STAGE, Section.RECORD)
    )
    states = range(program.states)
    if (
        not all(compilable(one, lanes) and one.size == 1 for one in first + stage + record)
        or len(program.lasting) > program.signs
        or max(program.widths, default=1) > 1
        or max(len(first), program.states) > _MOST_INSTRUCTIONS
    ):
        return ""
    body = Function()

    def evaluate(code: list[Instruction], state: list[str], phase: int) -> list[str]:
        written = {instruction.result for instruction in code}
        channels = {operand for operand in written if operand[0] >= Bank.CHANNELS}
        held: dict[Place, str] = {(Bank.STATE, i): name for i, name in enumerate(state)}
        signs = {(Bank.REGISTERS, port) for port in program.ports} & written
        body.inline(code, held, channels | signs, phase)
        for sign in sorted(signs):
            body.do(f"outside |= VEC_ABOVE(VEC_SPLAT(0.0), {held[sign]})")
        return [held.get((Bank.RESULT, i), "VEC_SPLAT(0.0)") for i in states]

    def keep(array: str, values: list[str]) -> list[str]:
        names = [body.let(value) for value in values]
        for i, name in enumerate(names):
            body.do(f"{element(array, i)} = {name}")
        return names

    x = [body.let(element("x", i)) for i in states]
    slopes = [keep("k0", evaluate(first, x, _START))]
    for number, (factor, phase) in enumerate(
        (("half", _MIDDLE), ("half", _MIDDLE), ("dt", _END)), 1
    ):
        y = [body.let(f"{x[i]} + {factor} * {slopes[-1][i]}") for i in states]
        slopes.append(keep(f"k{number}", evaluate(stage, y, phase)))
    k1, k2, k3, k4 = slopes
    inner = [body.let(f"{k2[i]} + {k3[i]}") for i in states]
    following = keep(
        "following", [f"{x[i]} + sixth * ({k1[i]} + 2.0 * {inner[i]} + {k4[i]})" for i in states]
    )
    middle = keep(
        "middle",
        [f"{x[i]} + quarter_sixth * (5.0 * {k1[i]} + 4.0 * {inner[i]} - {k4[i]})" for i in states],
    )
    for i in states:
        body.do(f"outside |= vec_outside({following[i]}, {element('floors', i)})")
    evaluate(record, following, _END)
    evaluate(record, middle, _MIDDLE)
    return "\n".join([
        "int malcore_rk4_step(double **banks, const vec *x, vec *middle, vec *following, vec **k,",
        "                     const vec *floors, double dt, double sixth) {",
        "vec *k0 = k[0], *k1 = k[1], *k2 = k[2], *k3 = k[3];",
        "double half = 0.5 * dt, quarter_sixth = 0.25 * sixth;",
        "mask outside = MASK_NONE;",
        body.loop(),
        "return mask_any(outside);",
        "}",
    ])  # fmt: skip
