"""NumPy's and SciPy's functions that the core lacks, written with those that it has."""

from collections.abc import Callable, Container
from typing import Any

import numpy as np

from pymal.symbolic import graph, products


def _expit(a: Any) -> Any:
    # Never overflows, and keeps its relative accuracy far into the lower tail.
    small = np.exp(np.where(a > 0, -a, a))
    return np.where(a > 0, 1.0, small) / (1.0 + small)


def _hypot(a: Any, b: Any) -> Any:
    # Scaled, since the square of a dying infection underflows long before it does.
    larger = np.maximum(abs(a), abs(b))
    scale = np.where(larger == 0, 1.0, larger)
    return scale * np.sqrt((a / scale) ** 2 + (b / scale) ** 2)


def _exprel(a: Any) -> Any:
    # The series keeps the value and the slope right at and near 0.
    near = abs(a) < 1e-4
    far = np.where(near, 1.0, a)
    return np.where(near, 1 + a * (1 / 2 + a * (1 / 6 + a / 24)), np.expm1(far) / far)


def _logaddexp(a: Any, b: Any) -> Any:
    # One test picks both, so that the slopes are right where a equals b.
    larger, smaller = np.where(a > b, a, b), np.where(a > b, b, a)
    return larger + np.log1p(np.exp(smaller - larger))


def _ndtr(a: Any) -> Any:
    from scipy.special import erfc

    return 0.5 * erfc(-a * np.sqrt(0.5))


def _step(a: Any, below: Any, at: Any, above: Any) -> Any:
    """One value for each sign of `a`. NaN stays NaN, so that a broken run is noticed."""
    return np.where(a > 0, above, np.where(a < 0, below, np.where(a == 0, at, a)))


UFUNCS: dict[str, Callable[..., Any]] = {
    "greater": lambda a, b: b < a,
    "greater_equal": lambda a, b: b <= a,
    "logical_not": lambda a: a == 0,
    "logical_and": lambda a, b: (a != 0) * (b != 0),
    "logical_or": lambda a, b: np.maximum(a != 0, b != 0),
    "logical_xor": lambda a, b: (a != 0) != (b != 0),
    "invert": np.logical_not,
    "bitwise_and": np.logical_and,
    "bitwise_or": np.logical_or,
    "bitwise_xor": np.logical_xor,
    "sign": lambda a: _step(a, -1.0, 0.0, 1.0),
    "heaviside": lambda a, b: _step(a, 0.0, b, 1.0),
    "square": lambda a: a * a,
    "reciprocal": lambda a: 1.0 / a,
    "fabs": np.absolute,
    "float_power": np.power,
    "exp2": lambda a: np.power(2.0, a),
    "hypot": _hypot,
    "ceil": lambda a: -np.floor(-a),
    "floor_divide": lambda a, b: np.floor(a / b),
    "remainder": lambda a, b: a - b * np.floor(a / b),
    "logaddexp": _logaddexp,
    "expit": _expit,
    "log_expit": lambda a: -_logaddexp(0 * a, -a),
    "logit": lambda a: np.log(a / (1 - a)),
    "exprel": _exprel,
    "exp10": lambda a: np.power(10.0, a),
    "ndtr": _ndtr,
    "xlogy": lambda a, b: a * np.log(np.where((a == 0) & (b <= 0), 1.0, b)),
    "xlog1py": lambda a, b: a * np.log1p(np.where((a == 0) & (b <= -1), 0.0, b)),
}
"""Each takes symbols."""

REARRANGING: dict[str, Container[int]] = {
    **dict.fromkeys((
        "array_split", "block", "broadcast_to", "column_stack", "concatenate", "copy", "delete",
        "diag", "diagflat", "diagonal", "dstack", "expand_dims", "flip", "fliplr", "flipud",
        "hsplit", "hstack", "moveaxis", "pad", "ravel", "repeat", "reshape", "roll", "split",
        "squeeze", "stack", "swapaxes", "take", "take_along_axis", "tile", "transpose", "tril",
        "triu", "vsplit", "vstack",
    ), (0,)),
    **dict.fromkeys((
        "atleast_1d", "atleast_2d", "atleast_3d", "broadcast_arrays", "meshgrid",
    ), range(64)),
    "append": (0, 1),
    "insert": (0, 2),
}  # fmt: skip
"""These only move entries about, so they can run on positions. Each has its operands' places."""

OPERAND_KEYWORDS = frozenset(
    {"A", "a", "arr", "array", "arrays", "ary", "constant_values", "m", "tup", "v", "values"}
)
OF_SEQUENCES = frozenset(
    {"block", "column_stack", "concatenate", "dstack", "hstack", "stack", "vstack"}
)
"""Those whose operand is a list of arrays, which may differ in shape."""


def _diff(a: Any, n: int = 1, axis: int = -1, prepend: Any = None, append: Any = None) -> Any:
    if n == 0:
        return a
    edge = list(a.shape)
    edge[axis] = 1
    given = (part for part in (prepend, a, append) if part is not None)
    parts = [part if np.ndim(part) else np.broadcast_to(part, edge) for part in given]
    whole = np.moveaxis(np.concatenate(parts, axis=axis), axis, 0)
    for _ in range(n):
        whole = whole[1:] - whole[:-1]
    return np.moveaxis(whole, 0, axis)


def _trapezoid(y: Any, x: Any = None, dx: Any = 1.0, axis: int = -1) -> Any:
    if x is not None:
        dx = np.diff(x) if np.ndim(x) == 1 else np.moveaxis(np.diff(x, axis=axis), axis, -1)
    y = np.moveaxis(y, axis, -1)
    return (dx * (y[..., 1:] + y[..., :-1]) / 2).sum(-1)


def _var(a: Any, axis: Any = None, *, ddof: int = 0, keepdims: bool = False) -> Any:
    squares = ((a - a.mean(axis, keepdims=True)) ** 2).sum(axis, keepdims=keepdims)
    return squares / (a.size // squares.size - ddof)


def _filled_like(a: Any, fill_value: Any, dtype: Any = None, *, shape: Any = None) -> Any:
    return np.broadcast_to(
        type(a)(graph.ZERO) + fill_value, a.shape if shape is None else shape
    ).copy()


def _fill_diagonal(a: Any, val: Any) -> None:
    a[(np.arange(min(a.shape)),) * a.ndim] = val


def _average(a: Any, axis: Any = None, weights: Any = None, *, keepdims: bool = False) -> Any:
    weights = 1.0 if weights is None else weights
    if axis is not None and np.ndim(weights) == 1 < a.ndim:
        weights = np.reshape(weights, (-1, *[1] * (a.ndim - 1 - axis % a.ndim)))
    total, weight = ((x * weights).sum(axis, keepdims=keepdims) for x in (a, np.ones_like(a)))
    return total / weight


def _method(name: str) -> Callable[..., Any]:
    return lambda a, *arguments, **options: getattr(a, name)(*arguments, **options)


def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    return a.clip(min if a_min is None else a_min, max if a_max is None else a_max)


FUNCTIONS: dict[str, Callable[..., Any]] = {
    "clip": _clip,
    **{name: _method(name) for name in ("sum", "prod", "mean", "max", "min", "any", "all")},
    **{name: _method(name) for name in ("cumsum", "cumprod")},
    "amax": _method("max"),
    "amin": _method("min"),
    "average": _average,
    "diff": _diff,
    "dot": lambda a, b: a.dot(b) if a.ndim and b.ndim else a * b,
    "inner": lambda a, b: products.tensordot(a, b, (-1, -1)) if a.ndim and b.ndim else a * b,
    "vdot": lambda a, b: a.ravel() @ b.ravel(),
    "tensordot": products.tensordot,
    "kron": products.kron,
    "trace": lambda a, offset=0, axis1=0, axis2=1: np.diagonal(a, offset, axis1, axis2).sum(-1),
    "trapezoid": _trapezoid,
    "trapz": _trapezoid,
    "var": _var,
    "fill_diagonal": _fill_diagonal,
    "outer": lambda a, b: a.reshape(-1, 1) * np.ravel(b),
    "zeros_like": lambda a, dtype=None, *, shape=None: _filled_like(a, 0, shape=shape),
    "empty_like": lambda a, dtype=None, *, shape=None: _filled_like(a, 0, shape=shape),
    "ones_like": lambda a, dtype=None, *, shape=None: _filled_like(a, 1, shape=shape),
    "full_like": _filled_like,
    "shape": lambda a: a.shape,
    "ndim": lambda a: a.ndim,
    "size": lambda a, axis=None: a.size if axis is None else a.shape[axis],
}
"""Each takes a symbol first, and for any argument named `b`."""
