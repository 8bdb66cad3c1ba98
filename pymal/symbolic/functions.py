"""NumPy's and SciPy's functions that the core lacks, written with those that it has."""

from collections.abc import Callable
from typing import Any

import numpy as np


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
    "matmul": lambda a, b: a.dot(b),
}
"""Each takes symbols."""

REARRANGING = frozenset({
    "append", "atleast_1d", "atleast_2d", "broadcast_to", "column_stack", "concatenate", "copy",
    "delete", "diag", "diagonal", "expand_dims", "flip", "hstack", "ravel", "repeat", "reshape",
    "roll", "squeeze", "stack", "take", "tile", "transpose", "tril", "triu", "vstack",
})  # fmt: skip
"""These only move entries about, so they can run on arrays of nodes."""


def _diff(a: Any, *, prepend: Any = (), append: Any = ()) -> Any:
    ends = [
        np.broadcast_to(e, (*a.shape[:-1], *(np.shape(e)[-1:] or [1]))) for e in (prepend, append)
    ]
    whole = np.concatenate([ends[0], a, ends[1]], axis=-1)
    return whole[..., 1:] - whole[..., :-1]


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
    "dot": lambda a, b: a.dot(b) if a.ndim and np.ndim(b) else a * b,
    "outer": lambda a, b: a.reshape(-1, 1) * np.ravel(b),
    "zeros_like": lambda a, dtype=None: 0 * a,
    "ones_like": lambda a, dtype=None: 0 * a + 1,
    "full_like": lambda a, fill_value, dtype=None: 0 * a + fill_value,
    "shape": lambda a: a.shape,
    "ndim": lambda a: a.ndim,
    "size": lambda a: a.size,
}
"""Each takes a symbol first."""
