"""The single run of case A, and the cheapest setting at which each solver is accurate enough."""

from collections.abc import Callable, Iterable
from functools import cache

import numpy as np
from checks import WrongResultError, check_reference
from peers import numba_rk4
from peers.problem import CASE_A, RATES

TIMES = np.arange(3651.0)
TOLERANCE = 1e-8
BETA = np.array([RATES.beta])

# RK4 has order 4 only where the step divides all three delays.
RK4_STEPS = [2.5 / parts for parts in range(1, 41)]
# JiTCDDE's fixed steps must divide the time between outputs.
JITCDDE_STEPS = [1 / parts for parts in range(1, 21)]
JITCDDE_TOLERANCES = np.logspace(-8, -12, 41).tolist()


@cache
def exact() -> np.ndarray:
    """The states on every day, from a step so small that they match all ten reference decimals."""
    result = numba_rk4.solve(BETA, 1 / 32, TIMES)[0]
    check_reference("Numba at a fine step", result, TIMES, CASE_A, 1e-10)
    return result


def error(result: np.ndarray) -> float:
    """The largest absolute error over all days and states."""
    return float(np.abs(result - exact()).max())


def cheapest(
    label: str, solve: Callable[[float], np.ndarray], settings: Iterable[float]
) -> tuple[float, float]:
    """The first of ``settings`` that keeps the error below the tolerance, and that error."""
    for setting in settings:
        if (reached := error(solve(setting))) < TOLERANCE:
            return setting, reached
    raise WrongResultError(f"{label}: no setting brings the error below {TOLERANCE:g}")
