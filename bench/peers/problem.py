"""The problem that every peer solves, and its reference values.

With c = S E[exp(-mu_v T1) G(I(t - T1))], G(I) = I / (1 + I), D2[x] = E[exp(-mu T2) x(t - T2)] and
D3 likewise:

    S' = B - beta c - mu S + alpha D3[I]        E' = beta c - beta D2[c] - mu E
    I' = beta D2[c] - (mu + d + alpha) I        R' = alpha I - alpha D3[I] - mu R
"""

import math
from typing import NamedTuple

STATES = ("S", "E", "I", "R")
HISTORY = (0.8, 0.03, 0.05, 0.12)


class Rates(NamedTuple):
    B: float = 1 / 23725
    beta: float = 0.3
    mu: float = 1 / 23725
    mu_v: float = 0.1
    alpha: float = 0.05
    d: float = 1e-4


class Noise(NamedTuple):
    sigma_beta: float = 0.03
    sigma_S: float = 0.01
    sigma_E: float = 0.01
    sigma_I: float = 0.01
    sigma_R: float = 0.01


RATES = Rates()
NOISE = Noise()
NO_NOISE = Noise(0.0, 0.0, 0.0, 0.0, 0.0)

# Case A has these constant delays; case C has the densities in peers/weights.py.
DELAYS = (10.0, 15.0, 182.5)
MORTALITIES = (RATES.mu_v, RATES.mu, RATES.mu)
SURVIVALS = tuple(math.exp(-rate * delay) for rate, delay in zip(MORTALITIES, DELAYS, strict=True))

# Day -> (S, E, I, R), to ten decimals.
CASE_A = {
    365: (0.6496619542, 0.0390235044, 0.0799510901, 0.2284842556),
    3650: (0.4957960476, 0.0265916546, 0.0722485832, 0.3792451994),
}
CASE_C = {730: (0.6984854343, 0.0390171036, 0.0571428252, 0.2011410854)}


def whole_steps(duration: float, dt: float) -> int:
    """The number of steps in a duration that lies on the grid."""
    steps = round(duration / dt)
    if not math.isclose(steps * dt, duration):
        raise ValueError(f"dt={dt} does not divide {duration}: the peers need a step that does.")
    return steps


def lags(dt: float) -> tuple[int, ...]:
    """Case A's delays in steps."""
    return tuple(whole_steps(delay, dt) for delay in DELAYS)
