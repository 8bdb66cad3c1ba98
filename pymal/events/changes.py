"""Setting and scaling parameters."""

from typing import Any

import numpy as np

from pymal.events.fields import End, Names, Time, TimedEvent, listed
from pymal.language.model import Model
from pymal.parameters import Rate
from pymal.transforms.schedule import Change


class _ParameterEvent(TimedEvent):
    time: Time
    parameter: Names
    until: End = None

    def _rule(self, numbers: Any, old: Any) -> Any:
        """The new value. `numbers` is the event itself, or has a symbol for each of its numbers."""
        raise NotImplementedError

    def _changes(self, model: Model, symbols: Any) -> list[Change]:
        return [
            Change(name, self.time, self.until, lambda old: self._rule(symbols, old))
            for name in listed(self.parameter)
        ]

    def _changes_to_check(self, model: Model) -> list[Change]:
        return self._changes(model, self)


class Set(_ParameterEvent):
    """Give a parameter a new value.

    While it lasts, it replaces what earlier events did to that parameter. A delayed term sees the
    value at its own past time. A delay cannot be changed.

    Parameters
    ----------
    time
        When the new value takes over.
    parameter
        Its name, such as ``"beta"``, ``"incidence.a"`` or ``"gamma[1]"``, or a list of names.
    value
        A number, an array that broadcasts over the parameter, or a forcing.
    until
        When the parameter returns to what it would otherwise be; by default never.
    """

    value: float

    def _rule(self, numbers: Any, old: Any) -> Any:
        return numbers.value


class Scale(_ParameterEvent):
    """Multiply a parameter by a factor.

    The factor applies to whatever the parameter is by then: a number, a forcing, or the result of
    earlier events. A delayed term sees the value at its own past time. A delay cannot be changed.

    Parameters
    ----------
    time
        When the factor starts to apply.
    parameter
        Its name, such as ``"beta"``, ``"incidence.a"`` or ``"gamma[1]"``, or a list of names.
    factor
        A number, an array that broadcasts over the parameter, or a forcing. It may not be
        negative.
    until
        When the factor stops applying; by default never.
    """

    factor: Rate

    def _rule(self, numbers: Any, old: Any) -> Any:
        return _product(old, numbers.factor)


def _product(old: Any, factor: Any) -> Any:
    if old is None:
        return None
    if not isinstance(old, tuple) and not isinstance(factor, tuple):
        return old * factor
    # A vector with a forcing among its entries is a tuple.
    if isinstance(old, np.ndarray):
        old = np.moveaxis(old, -1, 0)  # such a factor runs along the last axis
    size = len(old if isinstance(old, tuple) else factor)
    pairs = zip(_entries(old, size), _entries(factor, size), strict=True)
    return tuple(a * b for a, b in pairs)


def _entries(value: Any, size: int) -> list[Any]:
    entries = list(value) if hasattr(value, "__len__") else [value]
    return entries * size if len(entries) == 1 else entries
