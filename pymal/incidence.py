"""Incidence functions G: how the force of infection responds to the level of infection.

Any function of one argument written with NumPy serves as well. The classes here add parameters
that can be varied and fitted, such as ``"incidence.a"``.
"""

from collections.abc import Callable
from typing import Annotated, Any, NamedTuple, TypeAlias

import numpy as np

from pymal.errors import InputError, InputTypeError
from pymal.parameters import Component, Convert, Positive, Rate, as_number
from pymal.parameters.fields import Floats

__all__ = [
    "Assumptions",
    "Bilinear",
    "Holling",
    "Incidence",
    "Ivlev",
    "Nonmonotone",
    "Saturating",
    "Scaled",
    "Sigmoidal",
    "check",
]


def _as_incidence(name: str, value: Any) -> Any:
    if isinstance(value, type):
        raise InputTypeError(f"{name} = {value.__name__} is a class: call it, to make an instance.")
    if not callable(value):
        raise InputTypeError(
            f"{name} = {value!r} is not a function: give one such as pm.incidence.Saturating(a=1), "
            "or your own, written with NumPy."
        )
    return value


Incidence: TypeAlias = Annotated[Callable[[Any], Any], Convert(_as_incidence)]
"""The annotation of a parameter that holds an incidence function."""


class Bilinear(Component, kw_only=False):
    """G(I) = a I: mass action."""

    a: Rate = 1.0

    def __call__(self, I: Any) -> Any:
        return self.a * I


class Saturating(Component, kw_only=False):
    """G(I) = a I / (1 + I), the form in Wanduku's papers, where `a` is the incidence intensity."""

    a: Rate = 1.0

    def __call__(self, I: Any) -> Any:
        return self.a * I / (1 + I)


class Holling(Component, kw_only=False):
    """G(I) = a I / (1 + b I): Holling's type II, half saturated at I = 1 / b."""

    a: Rate = 1.0
    b: Rate = 1.0

    def __call__(self, I: Any) -> Any:
        return self.a * I / (1 + self.b * I)


class Ivlev(Component, kw_only=False):
    """G(I) = a (1 - exp(-b I)) / b: slope `a` at 0, and an exponential approach to a / b."""

    a: Rate = 1.0
    b: Positive = 1.0

    def __call__(self, I: Any) -> Any:
        return -self.a / self.b * np.expm1(-self.b * I)


class Sigmoidal(Component, kw_only=False):
    """G(I) = a I^2 / (1 + b I^2): Holling's type III. Its slope at 0, and so R0, is 0."""

    a: Rate = 1.0
    b: Rate = 1.0

    def __call__(self, I: Any) -> Any:
        return self.a * I**2 / (1 + self.b * I**2)


class Nonmonotone(Component, kw_only=False):
    """G(I) = a I / (1 + b I^2), which falls beyond I = 1 / sqrt(b) as people avoid exposure."""

    a: Rate = 1.0
    b: Rate = 1.0

    def __call__(self, I: Any) -> Any:
        return self.a * I / (1 + self.b * I**2)


class Scaled(Component, kw_only=False):
    """G(k I) / k: the incidence `function` with I in units `k` times as large. G'(0) is kept."""

    function: Incidence
    k: Positive

    def __call__(self, I: Any) -> Any:
        return self.function(self.k * I) / self.k


class Assumptions(NamedTuple):
    """Which of Wanduku and Oluyede's conditions an incidence function meets. True if all do.

    Attributes
    ----------
    zero_at_zero, increasing, concave, bounded, below_identity
        A1 to A5 of their Assumption 1.1: G(0) = 0, G rises strictly, G'' < 0, G has a finite
        limit, and G(I) <= I.
    falling_ratio
        Condition (3.1): G(I) / I falls wherever G rises, and the other way round.
    """

    zero_at_zero: bool
    increasing: bool
    concave: bool
    bounded: bool
    below_identity: bool
    falling_ratio: bool

    def __bool__(self) -> bool:
        return all(self)


def check(incidence: Incidence, *, upper: float = 1e15) -> Assumptions:
    """Test an incidence function against the conditions of Wanduku and Oluyede's theorems.

    The function is sampled at 0 and at 100 points a decade from 1e-6 to `upper`, so a pass is
    evidence, not proof. Simulation and analysis need none of these conditions.

    Parameters
    ----------
    incidence
        A function that takes an array of levels of infection.
    upper
        The greatest level tried. The function counts as bounded if it has levelled off by then.
    """
    function = _as_incidence("incidence", incidence)
    upper = as_number("upper", upper)
    if upper < 1:
        raise InputError(f"upper = {upper!r} is too small: give at least 1.")
    sampled = np.geomspace(1e-6, upper, round(100 * (np.log10(upper) + 6)) + 1)
    levels = np.append(0.0, sampled)
    G = _sample(function, levels)
    peak = np.abs(G).max()
    # A formula such as 1 - exp(-I) has an absolute error, however small its value.
    rounding = 8 * np.finfo(float).eps * np.maximum(np.abs(G), min(1.0, peak))
    return Assumptions(
        zero_at_zero=bool(abs(G[0]) <= rounding[0]),
        increasing=_rises_strictly(G, rounding),
        concave=_bends_down(levels, G, rounding),
        bounded=bool(np.ptp(G[-100:]) <= 1e-3 * peak),
        below_identity=bool(np.all(G[1:] <= sampled + rounding[1:])),
        falling_ratio=_ratio_opposes(levels[1::4], G[1::4], rounding[1::4]),
    )


def _sample(function: Incidence, levels: Floats) -> Floats:
    try:
        with np.errstate(all="ignore"):
            G = np.broadcast_to(np.asarray(function(levels), dtype=np.float64), levels.shape)
    except (TypeError, ValueError) as error:
        raise InputTypeError(
            f"incidence = {function!r} failed on an array ({error}). Write it with NumPy's "
            "functions, and give its parameters as numbers."
        ) from error
    if not np.isfinite(G).all():
        first = np.argmin(np.isfinite(G))
        raise InputError(
            f"incidence = {function!r} gives {G[first]} at I = {levels[first]:.3g}: make it finite "
            "there, or stop short of that level with upper=."
        )
    return G


def _rises_strictly(G: Floats, rounding: Floats) -> bool:
    # Floats cannot show a rise next to the limit, so there it must only have been neared gently.
    steps = np.diff(G)
    arrival = int(np.argmax(G[-1] - 1e-9 * abs(G[-1]) <= G))
    gentle = arrival >= G.size - 2 or G[-1] - G[max(arrival - 2, 0)] < 1e-3 * abs(G[-1])
    rising = np.all(steps[:arrival] > 0) and np.all(steps >= -2 * rounding[1:])
    return bool(arrival > 0 and rising and gentle)


def _bends_down(levels: Floats, G: Floats, rounding: Floats) -> bool:
    widths = np.diff(levels)
    bends = np.diff(np.diff(G) / widths)
    doubt = 4 * rounding[2:] / np.minimum(widths[:-1], widths[1:])
    # Strictness shows above rounding only away from both ends of G's range.
    share = (G[1:-1] - G.min()) / (np.ptp(G) or 1.0)
    middle = (share > 0.01) & (share < 0.99)
    return bool(middle.any() and np.all(bends <= doubt) and np.all(bends[middle] < -doubt[middle]))


def _ratio_opposes(levels: Floats, G: Floats, rounding: Floats) -> bool:
    def surely_greater(values: Floats, error: Floats) -> Any:
        return np.greater.outer(values - error, values + error)

    together = surely_greater(G, rounding) & surely_greater(G / levels, rounding / levels)
    return not together.any()
