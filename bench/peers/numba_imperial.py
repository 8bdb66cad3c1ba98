"""The Imperial College model as a hand-written RK4 loop, with rings of half steps for the lags."""

import numpy as np

from peers import imperial as p
from peers.numba_common import compiled


@compiled
def _record(x: np.ndarray, bites: np.ndarray, detection: np.ndarray, force: np.ndarray) -> float:
    """Fill in the hazard on people, and return that on mosquitoes. Both act after a lag."""
    n, onto = len(bites), 0.0
    I_v = x[10 * n + 2]
    for k in range(n):
        T, D, A, U = x[n + k], x[2 * n + k], x[3 * n + k], x[4 * n + k]
        B, G = x[6 * n + k], x[8 * n + k]
        b = p.B_0 * (p.B_1 + (1 - p.B_1) / (1 + (B / p.B_HALF) ** p.KAPPA_B))
        force[k] = bites[k] * I_v * b
        q = p.D_1 + (1 - p.D_1) / (1 + detection[k] * (G / p.G_HALF) ** p.KAPPA_G)
        c_A = p.C_U + (p.C_D - p.C_U) * q**p.GAMMA_1
        onto += bites[k] * (p.C_T * T + p.C_D * D + c_A * A + p.C_U * U)
    return onto


@compiled
def _people(
    d: np.ndarray, x: np.ndarray, force: np.ndarray, bites: np.ndarray, ageing: np.ndarray
) -> None:
    n, h = len(bites), p.BITING_CLASSES
    I_v = x[10 * n + 2]
    for k in range(n):
        S, T, D = x[k], x[n + k], x[2 * n + k]
        A, U, P = x[3 * n + k], x[4 * n + k], x[5 * n + k]
        B, C, G, M = x[6 * n + k], x[7 * n + k], x[8 * n + k], x[9 * n + k]
        f, e, out = force[k], bites[k] * I_v, ageing[k] + p.ETA
        phi = p.PHI_0 * (p.PHI_1 + (1 - p.PHI_1) / (1 + ((C + M) / p.C_HALF) ** p.KAPPA_C))
        sick = phi * f * (S + A + U)
        d[k] = p.R_P * P + p.R_U * U - (f + out) * S
        d[n + k] = p.F_T * sick - (p.R_T + out) * T
        d[2 * n + k] = (1 - p.F_T) * sick - (p.R_D + out) * D
        d[3 * n + k] = f * (S + U) - sick + p.R_D * D - (p.R_A + out) * A
        d[4 * n + k] = p.R_A * A - (f + p.R_U + out) * U
        d[5 * n + k] = p.R_T * T - (p.R_P + out) * P
        d[6 * n + k] = e / (1 + p.U_B * e) - (1 / p.D_B + out) * B
        d[7 * n + k] = f / (1 + p.U_C * f) - (1 / p.D_C + out) * C
        d[8 * n + k] = f / (1 + p.U_G * f) - (1 / p.D_G + out) * G
        d[9 * n + k] = -(1 / p.D_M + out) * M
    for s in range(6):
        for k in range(h, n):
            d[s * n + k] += ageing[k - h] * x[s * n + k - h]
    for s in range(6, 10):
        for k in range(h, n):
            d[s * n + k] += (ageing[k] + p.ETA) * x[s * n + k - h]
    for j in range(h):
        mother = 7 * n + p.MOTHERS * h + j
        immunity = (1 - p.OLDER) * x[mother] + p.OLDER * x[mother + h]
        d[j] += p.ETA * p.WEIGHTS[j]
        d[9 * n + j] += (ageing[0] + p.ETA) * p.P_M * immunity


@compiled
def _mosquitoes(d: np.ndarray, x: np.ndarray, onto: float, ripe: float, capacity: float) -> None:
    v = len(x) - 6
    S_v, E_v, I_v, L_1, L_2, L_3 = x[v], x[v + 1], x[v + 2], x[v + 3], x[v + 4], x[v + 5]
    crowding = (L_1 + L_2) / capacity
    d[v] = L_3 / (2 * p.D_3) - (onto + p.MU) * S_v
    d[v + 1] = onto * S_v - ripe - p.MU * E_v
    d[v + 2] = ripe - p.MU * I_v
    d[v + 3] = p.BETA * (S_v + E_v + I_v) - (p.MU_1 * (1 + crowding) + 1 / p.D_1L) * L_1
    d[v + 4] = L_1 / p.D_1L - (p.MU_2 * (1 + p.GAMMA_L * crowding) + 1 / p.D_2L) * L_2
    d[v + 5] = L_2 / p.D_2L - (p.MU_3 + 1 / p.D_3) * L_3


@compiled
def _rk4(
    x: np.ndarray,
    steps: int,
    dt: float,
    capacity: float,
    amplitude: float,
    bites: np.ndarray,
    detection: np.ndarray,
    ageing: np.ndarray,
) -> np.ndarray:
    n, size, survival = len(bites), len(x), np.exp(-p.MU * p.TAU_V)
    lag_E, lag_G, lag_V = round(2 * p.TAU_E / dt), round(2 * p.TAU_G / dt), round(2 * p.TAU_V / dt)
    ring = lag_G + 4
    forces, k, y = np.empty((ring, n)), np.empty((4, size)), np.empty(size)
    ontos = np.full(ring, _record(x, bites, detection, forces[0]))
    forces[1:], infected = forces[0], ontos * x[10 * n]
    for step in range(steps):
        for stage in range(4):
            half = (stage + 1) // 2
            at = 2 * step + half
            for i in range(size):
                y[i] = x[i] + 0.5 * half * dt * k[stage - 1, i] if stage else x[i]
            _people(k[stage], y, forces[(at - lag_E) % ring], bites, ageing)
            onto, ripe = ontos[(at - lag_G) % ring], survival * infected[(at - lag_V) % ring]
            season = 1 + amplitude * np.sin(np.pi * at * dt / 365)
            _mosquitoes(k[stage], y, onto, ripe, capacity * season)
        for i in range(size):
            y[i] = x[i] + dt / 24 * (5 * k[0, i] + 4 * (k[1, i] + k[2, i]) - k[3, i])
            x[i] += dt / 6 * (k[0, i] + 2 * (k[1, i] + k[2, i]) + k[3, i])
        for at, z in ((2 * step + 1, y), (2 * step + 2, x)):
            ontos[at % ring] = _record(z, bites, detection, forces[at % ring])
            infected[at % ring] = ontos[(at - lag_G) % ring] * z[10 * n]
    return x


def solve(
    start: np.ndarray, capacity: float, amplitude: float, days: float, dt: float, biting: float = 1
) -> np.ndarray:
    """The last state, with the capacity times 1 + amplitude sin(2 pi t / 365).

    `biting` multiplies the biting rate.
    """
    by_age = (np.repeat(values, p.BITING_CLASSES) for values in (p.DETECTION, p.AGEING))
    bites = biting * p.BITES.ravel()
    return _rk4(start.copy(), round(days / dt), dt, capacity, amplitude, bites, *by_age)
