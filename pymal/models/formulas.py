"""What the papers' formulas share: reading parameters as plain numbers, and reading a run."""

from typing import Any

import numpy as np

from pymal.analysis.equilibria import endemic
from pymal.delays import Distribution, as_distribution
from pymal.errors import AnalysisError, InputError, InputTypeError
from pymal.forcing import Forcing
from pymal.language.model import Model
from pymal.parameters import lookup
from pymal.parameters.address import parse
from pymal.parameters.component import walk
from pymal.parameters.fields import Floats
from pymal.results.base import Provenance
from pymal.results.solution import Solution


def constants(model: Model, *names: str) -> tuple[Any, ...]:
    """These parameters' values. One that is or holds a forcing is refused."""
    values = tuple(lookup(model, name) for name in names)
    for name, value in zip(names, values, strict=True):
        for path, part in ((name, value), *walk(value, f"{name}.")):
            if isinstance(part, Forcing):
                raise AnalysisError(
                    f"{path} = {part!r} varies in time, but this formula of "
                    f"{type(model).__name__} needs it constant: replace it by a number."
                )
    return values


def scalars(model: Model, *names: str) -> tuple[float, ...]:
    """Like `constants`, for formulas about a single population."""
    values = constants(model, *names)
    for name, value in zip(names, values, strict=True):
        if not isinstance(value, float):
            raise AnalysisError(
                f"{name} = {value!r}, but this formula of {type(model).__name__} is for a single "
                "group: give one number."
            )
    return values


def law(model: Model, name: str) -> Distribution:
    """The distribution of a delay parameter, constant or not."""
    return as_distribution(lookup(model, name), name)


def divisor(value: Any, label: str) -> Any:
    """`value`, unless it is or holds a zero."""
    if not np.all(value):
        raise AnalysisError(f"{label} is 0, and this formula divides by it: make it positive.")
    return value


def endemic_for(model: Model, formula: str) -> dict[str, Any]:
    """The endemic state, for a formula that cannot do without one."""
    state = endemic(model)
    if state is None:
        raise AnalysisError(
            f"{formula} is about the endemic state, and with these parameters "
            f"{type(model).__name__} has none: it needs R0 > 1."
        )
    return state


def trajectory(model: Model, solution: Solution) -> dict[str, Floats]:
    """The states of a run, which must have been made with `model`'s own parameters."""
    if not isinstance(solution, Solution):
        raise InputTypeError(f"solution = {solution!r} is not a pm.Solution: give a run's result.")
    ours, theirs = Provenance.of(model), solution.provenance
    if theirs.model != ours.model:
        raise InputError(f"solution is a run of {theirs.model}: give one of this {ours.model}.")
    varied = [name for name in solution.vary if not parse(name).is_start]
    changed = [
        name
        for name, value in ours.parameters.items()
        if not np.array_equal(value, theirs.parameters.get(name, np.nan))
    ]
    if varied or changed:
        raise InputError(
            f"solution was run with other values of {', '.join(varied or changed)} than this "
            "model has: call the method on the model that was run, and vary only the history."
        )
    return {name: solution[name] for name in model.states}


def volterra(name: str, values: Floats, level: Any) -> Floats:
    """x - x* - x* log(x / x*): 0 at the level x*, and positive elsewhere."""
    if not np.all(values > 0):
        raise InputError(
            f"This Lyapunov function takes the logarithm of {name}, which is as low as "
            f"{values.min():g} in solution: start from a positive history, or start t_eval later."
        )
    # An age group that cannot be infected has x* = 0, where x* log(x*) tends to 0.
    distance: Floats = values - level - level * np.log(values / np.where(level, level, 1.0))
    return distance
