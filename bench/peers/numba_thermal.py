"""The thermal model by RK4 in Numba, one row at a time, in the reduced form of `peers.thermal`.

All rows share one series of temperature anomalies, so no row computes a cosine. The traits are
evaluated twice in a step. The past is read from Hermite cubics in development time, which keeps
the order at 4, and needs a speed above 0 and a step shorter than the incubation.
"""

import numpy as np

from peers import thermal
from peers.numba_common import ONE, ZERO, compiled, inlined
from peers.problem import whole_steps
from peers.thermal import FIRST_PREVALENCE, YEAR, B, C, M, R

_traits = inlined(thermal.traits)


def solve(means: np.ndarray, swings: np.ndarray, dt: float, times: np.ndarray) -> np.ndarray:
    """I_h, E_m and I_m at evenly spaced ``times`` from 0, shaped (row, time, state)."""
    between = whole_steps(times[1], dt)
    anomalies = np.cos(np.pi * dt / YEAR * np.arange(2 * between * (len(times) - 1) + 1))
    out = np.empty((len(means), len(times), 3))
    _rows(means, swings, anomalies, dt, between, out)
    return out


@inlined
def _infectious(past: np.ndarray, slot: int, ripened: float, died: float) -> tuple[float, int]:
    """The infectious share, and the step in which those who now ripen were infected."""
    entry = ripened - 1.0
    if entry <= 0.0:
        return 0.0, slot
    while past[slot + ONE, 0] < entry:
        slot += ONE
    after = slot + ONE
    width = past[after, 0] - past[slot, 0]
    gone = entry - past[slot, 0]
    u = gone / width
    rise, early, late = u * u * (3.0 - 2.0 * u), gone * (1.0 - u) ** 2, gone * u * (u - 1.0)
    infected = past[slot, 1] + rise * (past[after, 1] - past[slot, 1])
    infected += early * past[slot, 2] + late * past[after, 2]
    then = past[slot, 3] + rise * (past[after, 3] - past[slot, 3])
    then += early * past[slot, 4] + late * past[after, 4]
    return infected * np.exp(then - died), slot


@inlined
def _slopes(x: float, y: float, a: float, mu: float, ripe: float) -> tuple[float, float]:
    force, bites = M * B * a * ripe, C * a
    return force - (force + R) * x, bites * x * (1.0 - y) - mu * y


@compiled
def _rows(
    means: np.ndarray,
    swings: np.ndarray,
    anomalies: np.ndarray,
    dt: float,
    between: int,
    out: np.ndarray,
) -> None:
    # For each step: X, then Y and M, each with its derivative by X.
    past = np.empty((len(anomalies) // 2 + 1, 5))
    for row in range(len(means)):
        mean, swing = means[row], swings[row]
        x, y, ripe, ripened, died = FIRST_PREVALENCE, 0.0, 0.0, 0.0, 0.0
        a, mu, speed = _traits(mean + swing * anomalies[0])
        step = slot = ZERO
        out[row, 0] = x, 0.0, 0.0
        for mark in range(1, out.shape[1]):
            for _ in range(between):
                x1, y1 = _slopes(x, y, a, mu, ripe)
                slowness = 1.0 / speed
                past[step, 0], past[step, 1], past[step, 2] = ripened, y, y1 * slowness
                past[step, 3], past[step, 4] = died, mu * slowness
                step += ONE
                a_mid, mu_mid, speed_mid = _traits(mean + swing * anomalies[step + step - ONE])
                a, mu_end, speed_end = _traits(mean + swing * anomalies[step + step])
                ripe_mid, slot = _infectious(
                    past,
                    slot,
                    ripened + dt / 24 * (5.0 * speed + 8.0 * speed_mid - speed_end),
                    died + dt / 24 * (5.0 * mu + 8.0 * mu_mid - mu_end),
                )
                ripened += dt / 6 * (speed + 4.0 * speed_mid + speed_end)
                died += dt / 6 * (mu + 4.0 * mu_mid + mu_end)
                mu, speed = mu_end, speed_end
                ripe, slot = _infectious(past, slot, ripened, died)

                x2, y2 = _slopes(x + dt / 2 * x1, y + dt / 2 * y1, a_mid, mu_mid, ripe_mid)
                x3, y3 = _slopes(x + dt / 2 * x2, y + dt / 2 * y2, a_mid, mu_mid, ripe_mid)
                x4, y4 = _slopes(x + dt * x3, y + dt * y3, a, mu, ripe)
                x += dt / 6 * (x1 + 2.0 * (x2 + x3) + x4)
                y += dt / 6 * (y1 + 2.0 * (y2 + y3) + y4)
            out[row, mark] = x, y - ripe, ripe
