"""Case A by ddeint, which interpolates the past linearly and has no tolerance to set."""

from collections.abc import Callable

import numpy as np
from ddeint import ddeint

from peers.problem import DELAYS, HISTORY, RATES, SURVIVALS, whole_steps


def solve(dt: float, times: np.ndarray) -> np.ndarray:
    """The states at ``times``, evenly spaced from 0, shaped (time, state)."""
    B, beta, mu, _, alpha, d = RATES
    T1, T2, T3 = DELAYS
    p1, p2, p3 = SURVIVALS
    history = np.array(HISTORY)

    def slopes(state: Callable[[float], np.ndarray], t: float) -> list[float]:
        S, E, I, R = state(t)
        I1, I12 = state(t - T1)[2], state(t - T1 - T2)[2]
        infected = beta * p1 * S * I1 / (1 + I1)
        infectious = beta * p1 * p2 * state(t - T2)[0] * I12 / (1 + I12)
        waned = alpha * p3 * state(t - T3)[2]
        return [
            B - infected - mu * S + waned,
            infected - infectious - mu * E,
            infectious - (mu + d + alpha) * I,
            alpha * I - waned - mu * R,
        ]

    grid = np.linspace(0, times[-1], whole_steps(times[-1], dt) + 1)
    return ddeint(slopes, lambda t: history, grid)[:: whole_steps(times[1], dt)]
