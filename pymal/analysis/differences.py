"""Derivatives by differences, for what the expression graph does not hold, such as a density."""

from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

import numpy as np

from pymal.analysis.progress import advance
from pymal.delays import Distribution
from pymal.errors import InputError
from pymal.language.model import Model
from pymal.parameters import lookup
from pymal.parameters.component import walk

Changes: TypeAlias = dict[str, Any]
"""For each parameter p, a float or an array of p d/dp of some quantity."""

# Steps and weights of formulas of fourth order: central, then one-sided for the edge of a range.
_CENTRAL = {-2: 1 / 12, -1: -2 / 3, 1: 2 / 3, 2: -1 / 12}
_FORWARD = {0: -25 / 12, 1: 4.0, 2: -3.0, 3: 4 / 3, 4: -1 / 4}
_FORMULAS = [(_CENTRAL, 1e-3), (_FORWARD, 5e-4), (_FORWARD, -5e-4), (_CENTRAL, 1e-6)]


def adjustable(model: Model) -> dict[str, Any]:
    """The model's parameters, and each distribution that has none and is stretched as a whole."""
    return {
        name: value
        for name, value in walk(model)
        if isinstance(value, float | np.ndarray)
        or (isinstance(value, Distribution) and not value.parameters())
    }


def differenced(
    function: Callable[[Model], float], model: Model, names: Iterable[str] | None = None
) -> Changes:
    """p d`function`/dp for some or all parameters. NaN where p cannot change on its own."""
    return {
        name: _by_entry(function, model, name)
        for name in (adjustable(model) if names is None else names)
    }


def change_along(function: Callable[[Model], Any], model: Model, name: str, direction: Any) -> Any:
    """The derivative of a number or a vector, as a parameter's entries grow by these shares."""
    value = lookup(model, name)

    def moved(step: float) -> Any:
        advance()
        factor = 1 + step * direction
        new = value.scaled(factor) if isinstance(value, Distribution) else value * factor
        return function(model.replace(**{name: new}))

    for formula, step in _FORMULAS:
        try:
            results = np.array([moved(count * step) for count in formula])
        except InputError:
            continue
        except ValueError as error:
            # A model's own validate() may raise a plain ValueError.
            if type(error) is ValueError:
                continue
            raise
        return (results - results[0]).T @ list(formula.values()) / step
    return np.nan


def _by_entry(function: Callable[[Model], float], model: Model, name: str) -> Any:
    value = lookup(model, name)

    def slope(direction: Any) -> float:
        return float(change_along(function, model, name, direction))

    if not isinstance(value, np.ndarray):
        return slope(1.0) if value != 0 else 0.0
    found = np.zeros(value.shape)
    # One trial shows whether a large array matters at all.
    if slope(np.random.default_rng(0).uniform(0.5, 1, value.shape)) != 0:
        for entry in np.flatnonzero(value):
            found.flat[entry] = slope((np.arange(value.size) == entry).reshape(value.shape))
    return found


def summed(first: Changes, second: Changes) -> Changes:
    return first | {name: first.get(name, 0.0) + change for name, change in second.items()}
