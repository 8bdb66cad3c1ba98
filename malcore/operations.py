"""The one table of operations.

The tape interpreter, the native kernel's C text, NumPy evaluation and the derivative rules all
follow from it, so a new function is one entry. The build reads this file: it imports nothing
outside the standard library.
"""

import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple


class Operation(NamedTuple):
    """One instruction of the tape.

    Attributes
    ----------
    name
        The function's name in NumPy or in ``scipy.special``, where one of them has it.
    arity
        Number of operands.
    c
        C text in the operands ``a``, ``b`` and ``c``.
    partials
        ``(np, result, *operands) -> one partial derivative an operand``. It works on numbers and
        on symbols alike. None where the result is piecewise constant or never differentiated.
    form
        ``"vector"``: `c` acts on vector registers and may be compiled into a native kernel.
        ``"elementary"``: the same, from engine/elementary.h, but compiled only for one lane.
        ``"scalar"``: `c` acts on one lane and always runs in the core, so that both back ends
        call the same C library. ``"table"``: the same, with `a` the number of a table.
    """

    name: str
    arity: int
    c: str
    partials: Callable[..., tuple[Any, ...]] | None
    form: Literal["vector", "elementary", "scalar", "table"] = "vector"


def _elementary(name: str, slope: Callable[[Any, Any, Any], Any]) -> Operation:
    text = f"ELEMENTARY_OF({name}, a)(a)"
    return Operation(name, 1, text, lambda np, r, a: (slope(np, r, a),), "elementary")


def _libm(name: str, c_name: str, slope: Callable[[Any, Any, Any], Any]) -> Operation:
    return Operation(name, 1, f"{c_name}(a)", lambda np, r, a: (slope(np, r, a),), "scalar")


def _power_partials(np: Any, result: Any, a: Any, b: Any) -> tuple[Any, Any]:
    # The guards give the limits at a = 0, where the textbook forms are 0 * inf.
    by_base = np.where(b == 0, 0.0, b * np.power(a, b - 1))
    return by_base, result * np.log(np.where(a == 0, 1.0, a))


def _pick_partials(first: Any) -> tuple[Any, Any]:
    return 1.0 * first, 1.0 - first


OPERATIONS: tuple[Operation, ...] = (
    Operation("positive", 1, "a", lambda np, r, a: (1.0,)),
    Operation("negative", 1, "-a", lambda np, r, a: (-1.0,)),
    Operation("add", 2, "a + b", lambda np, r, a, b: (1.0, 1.0)),
    Operation("subtract", 2, "a - b", lambda np, r, a, b: (1.0, -1.0)),
    Operation("multiply", 2, "a * b", lambda np, r, a, b: (b, a)),
    Operation("divide", 2, "a / b", lambda np, r, a, b: (1.0 / b, -r / b)),
    Operation("absolute", 1, "vec_abs(a)", lambda np, r, a: (np.sign(a),)),
    Operation("sqrt", 1, "vec_sqrt(a)", lambda np, r, a: (0.5 / r,)),
    Operation("minimum", 2, "vec_min(a, b)", lambda np, r, a, b: _pick_partials(a <= b)),
    Operation("maximum", 2, "vec_max(a, b)", lambda np, r, a, b: _pick_partials(a >= b)),
    Operation(
        "where", 3, "vec_where(a, b, c)", lambda np, r, a, b, c: (0.0, *_pick_partials(a != 0))
    ),
    Operation("less", 2, "VEC_TRUTH(a < b)", None),
    Operation("less_equal", 2, "VEC_TRUTH(a <= b)", None),
    Operation("equal", 2, "VEC_TRUTH(a == b)", None),
    Operation("not_equal", 2, "VEC_TRUTH(a != b)", None),
    Operation("floor", 1, "ELEMENTARY_OF(floor, a)(a)", None, "elementary"),
    Operation("power", 2, "ELEMENTARY_OF(power, a)(a, b)", _power_partials, "elementary"),
    _elementary("exp", lambda np, r, a: r),
    _elementary("expm1", lambda np, r, a: r + 1.0),
    _elementary("log", lambda np, r, a: 1.0 / a),
    _elementary("log1p", lambda np, r, a: 1.0 / (1.0 + a)),
    _elementary("log10", lambda np, r, a: 1.0 / (math.log(10.0) * a)),
    _elementary("log2", lambda np, r, a: 1.0 / (math.log(2.0) * a)),
    _elementary("cbrt", lambda np, r, a: 1.0 / (3.0 * r * r)),
    _elementary("sin", lambda np, r, a: np.cos(a)),
    _elementary("cos", lambda np, r, a: -np.sin(a)),
    _elementary("tan", lambda np, r, a: 1.0 + r * r),
    _elementary("sinh", lambda np, r, a: np.cosh(a)),
    _elementary("cosh", lambda np, r, a: np.sinh(a)),
    _elementary("tanh", lambda np, r, a: 1.0 - r * r),
    _libm("arcsin", "asin", lambda np, r, a: 1.0 / np.sqrt(1.0 - a * a)),
    _libm("arccos", "acos", lambda np, r, a: -1.0 / np.sqrt(1.0 - a * a)),
    _elementary("arctan", lambda np, r, a: 1.0 / (1.0 + a * a)),
    # The index of the last entry of table a that is <= b, and entry b of table a. Both stay
    # within the table.
    Operation("search", 2, "table_search(tables, a, b)", None, "table"),
    Operation("pick", 2, "table_pick(tables, a, b)", None, "table"),
    # Pairs that save the tape a trip through memory. Each rounds twice, as its parts do, so
    # forming them changes no bit.
    Operation("multiply_add", 3, "a * b + c", None),
    Operation("multiply_subtract", 3, "a * b - c", None),
    Operation("subtract_product", 3, "c - a * b", None),
    Operation("multiply_multiply", 3, "a * b * c", None),
    # An operation's place is its opcode, so new ones go last.
    _libm("erf", "erf", lambda np, r, a: 2.0 / math.sqrt(math.pi) * np.exp(-a * a)),
    _libm("erfc", "erfc", lambda np, r, a: -2.0 / math.sqrt(math.pi) * np.exp(-a * a)),
)

OPCODES: dict[str, int] = {operation.name: code for code, operation in enumerate(OPERATIONS)}
