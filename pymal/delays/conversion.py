"""Turning whatever a user gives as a delay into a number or a distribution."""

from typing import Annotated, Any, TypeAlias

from pymal.delays import scipy_laws, scipy_objects
from pymal.delays.base import HEAVY_TAIL_REMEDY, Constant, Distribution, refuse_time_varying
from pymal.errors import InputError, InputTypeError
from pymal.parameters import Component, Convert, Range, as_number, as_numbers
from pymal.symbolic.symbol import Symbol

_NOT_NEGATIVE = Range(0.0)


def as_distribution(value: Any, name: str = "delay") -> Distribution:
    """The `Distribution` of a number, a helper or a SciPy distribution.

    Parameters
    ----------
    value
        The delay.
    name
        What errors call it.
    """
    return as_law(_with_mean(name, single_delay(name, value)))


def as_law(delay: float | Distribution) -> Distribution:
    return delay if isinstance(delay, Distribution) else Constant(delay)


def single_delay(name: str, value: Any) -> Any:
    """A float or a distribution, whose mean may be infinite. A symbol passes as it is."""
    if isinstance(value, Distribution | Symbol):
        return value
    if isinstance(value, type):
        raise InputTypeError(
            f"{name} is the class {value.__name__}, not a distribution: call it to make one."
        )
    if scipy_objects.is_scipy(value):
        return scipy_laws.wrap(value, name)
    refuse_time_varying(name, value)
    number = as_number(name, value)
    _NOT_NEGATIVE.check(name, number)
    return number


def _with_mean(name: str, delay: Any) -> Any:
    if isinstance(delay, Distribution) and not delay._has_mean():
        raise InputError(f"{name} = {delay!r} has no finite mean. {HEAVY_TAIL_REMEDY}")
    return delay


def _delay_parameter(name: str, value: Any) -> Any:
    def is_object(entry: Any) -> bool:
        return scipy_objects.is_scipy(entry) or callable(entry) or isinstance(entry, Component)

    if type(value) in (float, int) or is_object(value):
        return _with_mean(name, single_delay(name, value))
    listed = isinstance(value, list | tuple) or getattr(value, "dtype", None) == "O"
    if listed and any(map(is_object, value)):
        return tuple(
            _with_mean(f"{name}.{group}", single_delay(f"{name}.{group}", entry))
            for group, entry in enumerate(value)
        )
    numbers = as_numbers(name, value)
    _NOT_NEGATIVE.check(name, numbers)
    return numbers if numbers.ndim else float(numbers)


Delay: TypeAlias = Annotated[Any, Convert(_delay_parameter)]
"""A parameter that is a delay: a number, a distribution, or a list of these with one a group."""
