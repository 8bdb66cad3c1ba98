"""The times of a solution, as the estimators need them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymal.errors import InputError, InputTypeError
from pymal.parameters.fields import Floats, as_number
from pymal.results.solution import Solution


def check_solution(solution: object) -> None:
    if not isinstance(solution, Solution):
        raise InputTypeError(
            f"solution is a {type(solution).__name__}: give what pm.simulate returned."
        )


def in_order(solution: Solution) -> tuple[Floats, NDArray[np.intp]]:
    """The distinct output times, increasing, and where each is in the solution."""
    t, order = np.unique(solution.t, return_index=True)
    if len(t) < 2:
        raise InputError(f"solution holds only the time {t[0]:g}: save more times with t_eval.")
    return t, order


def span_within(t: Floats, start: Any, end: Any) -> tuple[float, float]:
    first = float(t[0]) if start is None else as_number("start", start)
    last = float(t[-1]) if end is None else as_number("end", end)
    if not t[0] <= first < last <= t[-1]:
        raise InputError(
            f"start = {first!r} and end = {last!r}: give a start before the end, both within the "
            f"solution's times, {float(t[0])!r} to {float(t[-1])!r}."
        )
    return first, last
