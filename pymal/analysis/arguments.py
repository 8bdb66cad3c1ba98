"""Checks of the arguments that several analyses take."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from pymal.errors import InputError
from pymal.parameters import Range, as_number, as_numbers
from pymal.simulation.resources import as_count


def as_positive(name: str, value: Any) -> float:
    number = as_number(name, value)
    Range(0.0, open_low=True).check(name, number)
    return number


def as_period(period: float | None) -> float | None:
    return None if period is None else as_positive("period", period)


def as_per(per: str) -> str:
    if not isinstance(per, str) or per not in ("generation", "cycle"):
        raise InputError(f"per = {per!r} is not known: give 'generation' or 'cycle'.")
    return per


def as_grid(interval: Any, points: Any) -> list[float]:
    """Evenly spaced values, both ends of the interval included."""
    ends = as_numbers("interval", interval)
    if ends.shape != (2,) or not ends[0] < ends[1]:
        raise InputError(
            f"interval = {interval!r} is not an interval: give (low, high), low < high."
        )
    if (count := as_count("points", points)) < 2:
        raise InputError(f"points = {points!r} is too few: give at least 2.")
    grid: list[float] = np.linspace(ends[0], ends[1], count).tolist()
    return grid


def as_names(argument: str, given: Any) -> list[Any]:
    """One name, or any collection of them."""
    names = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not names:
        raise InputError(f"{argument} = {given!r} is empty: name a state, such as 'I'.")
    return names
