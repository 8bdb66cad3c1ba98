"""Case A by RK4 in Numba, one row of beta at a time.

The rings hold each delayed quantity at the middle and the end of every step. The middle comes
from RK4's own cubic, which keeps the order at 4 for lags on the grid and errs a third as much
here as the Hermite cubic.
"""

import numpy as np

from peers.numba_common import ZERO, State, compiled, following, inlined
from peers.problem import HISTORY, RATES, SURVIVALS, Rates, lags, whole_steps


def solve(betas: np.ndarray, dt: float, times: np.ndarray) -> np.ndarray:
    """The states at ``times``, shaped (row, time, state)."""
    out = np.empty((len(betas), len(times), 4))
    # The last mark is never reached, which spares the loop a bounds test.
    marks = np.append(times / dt, np.inf)
    marks[-2] = whole_steps(times[-1], dt)
    _rows(betas, RATES, SURVIVALS, lags(dt), HISTORY, dt, marks, out)
    return out


@inlined
def _slopes(y: State, beta: float, rates: Rates, D1G: float, D2c: float, D3I: float) -> State:
    S, E, I, R = y
    force, infectious, waned = beta * D1G, beta * D2c, rates.alpha * D3I
    return (
        (rates.B + waned) - (force + rates.mu) * S,
        force * S - infectious - rates.mu * E,
        infectious - (rates.mu + rates.d + rates.alpha) * I,
        rates.alpha * I - waned - rates.mu * R,
    )


@inlined
def _plus(y: State, h: float, k: State) -> State:
    return y[0] + h * k[0], y[1] + h * k[1], y[2] + h * k[2], y[3] + h * k[3]


@inlined
def _hermite(y0: float, k0: float, y1: float, k1: float, h: float, u: float) -> float:
    v = 1.0 - u
    return y0 + u * u * (3.0 - 2.0 * u) * (y1 - y0) + h * u * v * v * k0 - h * u * u * v * k1


@compiled
def _rows(
    betas: np.ndarray,
    rates: Rates,
    survivals: tuple[float, float, float],
    lag: tuple[int, int, int],
    history: State,
    dt: float,
    marks: np.ndarray,
    out: np.ndarray,
) -> None:
    p1, p2, p3 = survivals
    n1, n2, n3 = lag
    G_mid, c_mid, I_mid = np.empty(n1), np.empty(n2), np.empty(n3)
    G_end, c_end, I_end = np.empty(n1), np.empty(n2), np.empty(n3)
    G0 = p1 * history[2] / (1.0 + history[2])
    c0, I0 = p2 * history[0] * G0, p3 * history[2]
    for row, beta in enumerate(betas):
        G_mid[:], c_mid[:], I_mid[:] = G0, c0, I0
        G_end[:], c_end[:], I_end[:] = G0, c0, I0
        i = j = k = written = ZERO
        y = history
        k1 = _slopes(y, beta, rates, G0, c0, I0)
        reached = 0.0
        while reached < marks[-2]:
            Gm, cm, Im, Ge, ce, Ie = G_mid[i], c_mid[j], I_mid[k], G_end[i], c_end[j], I_end[k]
            k2 = _slopes(_plus(y, dt / 2, k1), beta, rates, Gm, cm, Im)
            k3 = _slopes(_plus(y, dt / 2, k2), beta, rates, Gm, cm, Im)
            k4 = _slopes(_plus(y, dt, k3), beta, rates, Ge, ce, Ie)
            new = _plus(_plus(_plus(_plus(y, dt / 6, k1), dt / 3, k2), dt / 3, k3), dt / 6, k4)
            k5 = _slopes(new, beta, rates, Ge, ce, Ie)

            S = 0.5 * (y[0] + new[0]) + dt / 8 * (k1[0] - k4[0])
            I = 0.5 * (y[2] + new[2]) + dt / 8 * (k1[2] - k4[2])
            G_mid[i], c_mid[j], I_mid[k] = p1 * I / (1.0 + I), p2 * S * Gm, p3 * I
            S, I = new[0], new[2]
            G_end[i], c_end[j], I_end[k] = p1 * I / (1.0 + I), p2 * S * Ge, p3 * I
            i, j, k = following(i, n1), following(j, n2), following(k, n3)

            reached += 1.0
            while marks[written] <= reached:
                u = marks[written] - (reached - 1.0)
                out[row, written, 0] = _hermite(y[0], k1[0], new[0], k5[0], dt, u)
                out[row, written, 1] = _hermite(y[1], k1[1], new[1], k5[1], dt, u)
                out[row, written, 2] = _hermite(y[2], k1[2], new[2], k5[2], dt, u)
                out[row, written, 3] = _hermite(y[3], k1[3], new[3], k5[3], dt, u)
                written += np.uint64(1)
            y, k1 = new, k5
