"""What every forcing offers, and their products."""

import math
from collections.abc import Iterable
from fractions import Fraction
from typing import TYPE_CHECKING, Annotated, Any, NoReturn, Self

import numpy as np

from pymal.errors import InputError, InputTypeError
from pymal.parameters import Component, Convert, as_numbers
from pymal.parameters.component import values_of, walk
from pymal.parameters.fields import Floats
from pymal.symbolic import graph
from pymal.symbolic.notes import note
from pymal.symbolic.symbol import Symbol

# Periods whose ratio needs a larger denominator count as having no common multiple.
_LARGEST_DENOMINATOR = 1000
_SAMPLES_A_CYCLE = 2048

if TYPE_CHECKING:

    class _Number(float):
        """Lets a type checker accept a forcing for a parameter that is annotated float."""

        def __new__(cls, *args: Any, **options: Any) -> Self: ...

else:
    _Number = object


class Forcing(Component, _Number):
    """A parameter's value as a function of time.

    Call it to get its values. Multiply it by numbers or other forcings with ``*``.
    """

    # Make NumPy and pandas leave `array * forcing` to __rmul__.
    __array_ufunc__ = None
    __pandas_priority__ = 5000

    def validate(self) -> None:
        for name, value in values_of(self).items():
            if isinstance(value, Component):
                raise InputTypeError(
                    f"{type(self).__name__} got {name} = {value!r}: give a number. To combine "
                    "forcings, multiply them."
                )
        _ = self._groups

    def __call__(self, t: Any) -> Any:
        """The value at a time or an array of times, after an axis of groups if it has one."""
        if isinstance(t, Symbol):
            if t.size == 1 and t.node is graph.TIME:
                note(self)
            return self._at(t)
        times = as_numbers("t", t)
        if times.size:
            self.check_span("The forcing", float(times.min()), float(times.max()))
        groups = self._groups
        values = self._at(times.reshape(-1, *[1] * len(groups)))
        return np.moveaxis(values, 0, -1).reshape(groups + times.shape)[()]

    @property
    def cycle(self) -> float | None:
        """The period, or None if the forcing is not periodic."""
        return None

    def breakpoints(self, start: float, end: float) -> Floats:
        """The times from `start` to `end`, both included, where the value may jump or kink."""
        return np.empty(0)

    def check_span(self, name: str, first: float, last: float) -> None:
        """Raise an error about the parameter `name` unless it has values from `first` to `last`."""

    def __mul__(self, other: Any) -> "Forcing":
        if isinstance(other, Forcing):
            return Product((self, other))
        return self._times(other if isinstance(other, Symbol) else as_numbers("factor", other))

    def __rmul__(self, other: Any) -> "Forcing":
        return self.__mul__(other)

    def __truediv__(self, other: Any) -> "Forcing":
        divisor = as_numbers("divisor", other)
        if not divisor.all():
            raise InputError(f"{self!r} was divided by zero: give another divisor.")
        return self._times(1 / divisor)

    def __add__(self, other: Any) -> NoReturn:
        raise InputTypeError(
            f"{self!r} can only be multiplied, or divided by a number. For other arithmetic, make "
            "it a parameter and work with that in the equations, or put the values in a Table."
        )

    __radd__ = __sub__ = __rsub__ = __rtruediv__ = __add__

    def _at(self, t: Any) -> Any:
        """The value, from numbers and symbols alike."""
        raise NotImplementedError

    def _times(self, factor: Any) -> "Forcing":
        """This forcing times a number, with the same names for its parameters."""
        raise NotImplementedError

    def _bounds(self) -> Floats:
        """The least and the greatest value."""
        raise NotImplementedError

    def _in_equations(self, t: Symbol) -> Any:
        return self._at(t)

    def _extremes(self) -> Floats | None:
        return None if any(isinstance(v, Symbol) for _, v in walk(self)) else self._bounds()

    @property
    def _groups(self) -> tuple[int, ...]:
        shapes = {name: np.shape(value) for name, value in self.parameters().items()}
        try:
            return np.broadcast_shapes(*shapes.values())
        except ValueError:
            raise InputError(
                f"{type(self).__name__} has parameters of shapes {shapes}: give each one number, "
                "or one a group."
            ) from None


def _factors(name: str, given: Any) -> tuple[Forcing, ...]:
    if not (
        isinstance(given, list | tuple) and given and all(isinstance(f, Forcing) for f in given)
    ):
        raise InputTypeError(f"{name} = {given!r}: give forcings, or multiply them with `*`.")
    factors = [g for f in given for g in (f.factors if isinstance(f, Product) else [f])]
    # Equations see a tuple as one array, so every factor must have the same groups.
    groups = np.broadcast_shapes(*(factor._groups for factor in factors))
    return tuple(f if f._groups == groups else f * np.ones(groups) for f in factors)


class Product(Forcing, kw_only=False):
    """Forcings multiplied together, as ``*`` makes them.

    Their parameters are named by position, as in ``"beta.factors.0.amplitude"``.
    """

    factors: Annotated[Any, Convert(_factors)]

    @property
    def cycle(self) -> float | None:
        return common_period(factor.cycle for factor in self.factors)

    def breakpoints(self, start: float, end: float) -> Floats:
        return np.unique(np.concatenate([f.breakpoints(start, end) for f in self.factors]))

    def check_span(self, name: str, first: float, last: float) -> None:
        for factor in self.factors:
            factor.check_span(name, first, last)

    def _at(self, t: Any) -> Any:
        return math.prod(factor._at(t) for factor in self.factors)

    def _in_equations(self, t: Symbol) -> Any:
        return math.prod(self.factors)

    def _times(self, factor: Any) -> Forcing:
        return Product((self.factors[0]._times(factor), *self.factors[1:]))

    def _bounds(self) -> Floats:
        cycle = self.cycle
        if cycle is None:
            values: Floats = np.ones(1)
            for factor in self.factors:
                values = np.outer(values, factor._bounds())
                values = np.array([values.min(), values.max()])
        else:
            # The factors may never peak together, so their own bounds could refuse a valid rate.
            cycles = min(round(cycle / min(factor.cycle for factor in self.factors)), 100)
            grid = np.linspace(0, cycle, _SAMPLES_A_CYCLE * cycles + 1)
            breaks = self.breakpoints(0, cycle)
            values = self(np.concatenate([grid, breaks, breaks - 1e-9 * cycle]))
        return np.array([values.min(), values.max()])


def common_period(periods: Iterable[float | None]) -> float | None:
    """The least common multiple of the periods, or None if they have none."""
    common = None
    for period in periods:
        if period is None:
            return None
        short, long = sorted([common or period, period])
        ratio = Fraction(long / short).limit_denominator(_LARGEST_DENOMINATOR)
        if not math.isclose(ratio, long / short, rel_tol=1e-12):
            return None
        common = long * ratio.denominator
    return common
