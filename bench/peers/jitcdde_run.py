"""Case A by JiTCDDE, compiled to C."""

import contextlib
import tempfile
import warnings

import numpy as np
from jitcdde import jitcdde, t, y

from peers.problem import DELAYS, HISTORY, RATES, SURVIVALS

# For a single run, optimising costs more than it saves.
QUICK_COMPILE = ["-std=c11", "-O0", "-g0", "-w"]


def build(tally: tuple[int, int] | None = None, flags: list[str] | None = None) -> jitcdde:
    """Compile the model; ``tally=(i, j)`` adds a state with X' = y_i y_j - X / 100."""
    B, beta, mu, _, alpha, d = RATES
    T1, T2, T3 = DELAYS
    p1, p2, p3 = SURVIVALS
    S, E, I, R = (y(index) for index in range(4))
    infected = beta * p1 * S * y(2, t - T1) / (1 + y(2, t - T1))
    both = T1 + T2
    infectious = beta * p1 * p2 * y(0, t - T2) * y(2, t - both) / (1 + y(2, t - both))
    waned = alpha * p3 * y(2, t - T3)
    slopes = [
        B - infected - mu * S + waned,
        infected - infectious - mu * E,
        infectious - (mu + d + alpha) * I,
        alpha * I - waned - mu * R,
    ]
    if tally is not None:
        slopes.append(y(tally[0]) * y(tally[1]) - y(4) / 100)
    solver = jitcdde(
        slopes, delays=[T1, T2, both, T3], automatic_anchor_helpers=True, verbose=False
    )
    # It compiles through setuptools, which would read a pyproject.toml in the working directory.
    with tempfile.TemporaryDirectory() as empty, contextlib.chdir(empty):
        solver.compile_C(simplify=False, extra_compile_args=flags)
    return solver


def solve_adaptive(solver: jitcdde, tolerance: float, times: np.ndarray) -> np.ndarray:
    """The states at ``times``, shaped (time, state), under error control."""
    start = _restart(solver)
    solver.set_integration_parameters(atol=tolerance, rtol=0.0, first_step=0.1)
    with warnings.catch_warnings():
        # It warns whenever one step covers two outputs, which it then interpolates.
        warnings.filterwarnings("ignore", "The target time is smaller")
        rows = [solver.integrate(time) for time in times[1:].tolist()]
    return np.array([start, *rows])[:, :4]


def solve_fixed(solver: jitcdde, dt: float, times: np.ndarray) -> np.ndarray:
    """The same with a fixed step, which spares it the error control written in Python."""
    start = _restart(solver)
    rows = [solver.integrate_blindly(time, dt) for time in times[1:].tolist()]
    return np.array([start, *rows])[:, :4]


def _restart(solver: jitcdde) -> tuple[float, ...]:
    start = (*HISTORY, 0.0)[: solver.n]
    solver.purge_past()
    solver.constant_past(start)
    solver.adjust_diff(1e-6)
    return start
