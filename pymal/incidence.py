"""Incidence functions G: how the force of infection responds to the level of infection.

Any function of one argument written with NumPy serves as well. The classes here add parameters
that can be varied and fitted, such as ``"incidence.a"``.
"""

from collections.abc import Callable
from typing import Annotated, Any, TypeAlias

import numpy as np

from pymal.errors import InputTypeError
from pymal.parameters import Component, Convert, Positive, Rate

__all__ = [
    "Bilinear",
    "Holling",
    "Incidence",
    "Ivlev",
    "Nonmonotone",
    "Saturating",
    "Scaled",
    "Sigmoidal",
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
