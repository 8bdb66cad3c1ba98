"""What every distribution of a delay offers."""

from typing import Annotated, Any, TypeAlias

from pymal.parameters import Component, Convert, Rate, as_number


class Distribution(Component):
    """The law of a delay."""

    _opaque = True


class Constant(Distribution, kw_only=False):
    """A delay that is always `value`."""

    value: Rate


def as_distribution(value: Any, name: str = "delay") -> Distribution:
    return value if isinstance(value, Distribution) else Constant(as_number(name, value))


Delay: TypeAlias = Annotated[Any, Convert(lambda name, value: as_number(name, value))]
