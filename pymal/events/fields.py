"""The arguments that several events share."""

from typing import Annotated, Any, TypeAlias

import numpy as np

from pymal.errors import InputError, InputTypeError
from pymal.forcing.base import Forcing
from pymal.forcing.times import undated
from pymal.parameters import Component, Convert, as_number, as_numbers
from pymal.parameters.address import parse
from pymal.parameters.component import values_of, walk
from pymal.transforms.schedule import Event


def _time(name: str, given: Any) -> float:
    return as_number(name, undated(name, given))


def _end(name: str, given: Any) -> float | None:
    return None if given is None else _time(name, given)


def _rounds(name: str, given: Any) -> Any:
    times = as_numbers(name, undated(name, given))
    if times.ndim > 1 or not times.size:
        raise InputError(f"{name} has shape {times.shape}: give one time, or a list of times.")
    distinct, repeats = np.unique(times, return_counts=True)
    for time in distinct[repeats > 1][:1]:
        raise InputError(f"{name} holds {time:.15g} twice: give each round once.")
    return as_numbers(name, distinct) if times.ndim else float(times)


def _names(name: str, given: Any) -> str | tuple[str, ...]:
    if isinstance(given, str):
        return given
    if not isinstance(given, list | tuple) or not all(isinstance(n, str) for n in given):
        raise InputTypeError(f"{name} = {given!r}: give a name, or a list of names.")
    distinct = {(address.path, address.entry) for address in map(parse, given)}
    if not given or len(distinct) < len(given):
        raise InputError(f"{name} = {given!r}: give at least one name, and each once.")
    return tuple(given)


def _optional_names(name: str, given: Any) -> str | tuple[str, ...] | None:
    return None if given is None else _names(name, given)


Time: TypeAlias = Annotated[float, Convert(_time)]
End: TypeAlias = Annotated[float | None, Convert(_end)]
Rounds: TypeAlias = Annotated[Any, Convert(_rounds)]
Names: TypeAlias = Annotated[Any, Convert(_names)]
OptionalNames: TypeAlias = Annotated[Any, Convert(_optional_names)]


def listed(names: str | tuple[str, ...]) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else names


class TimedEvent(Event):
    """An event with one or several times in `time`, and perhaps an end in `until`."""

    def validate(self) -> None:
        for name, value in walk(self):
            if isinstance(value, Component) and not isinstance(value, Forcing):
                raise InputTypeError(
                    f"{type(self).__name__} got {name} = {value!r}: give a number, a vector or a "
                    "forcing."
                )
        if self._end is not None and self._end <= self._starts[-1]:
            raise InputError(
                f"{type(self).__name__} got until = {self._end!r}, which is not after time = "
                f"{self._starts[-1]!r}: give a later end, or None for no end."
            )

    @property
    def _starts(self) -> list[float]:
        starts: list[float] = np.ravel(values_of(self)["time"]).tolist()
        return starts

    @property
    def _end(self) -> float | None:
        return values_of(self).get("until")

    def _times(self) -> tuple[float, ...]:
        return (*self._starts, *(() if self._end is None else (self._end,)))
