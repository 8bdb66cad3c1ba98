"""The Imperial College model without pymal: its numbers, its classes and its equilibrium.

A state is one vector: S, T, D, A, U, P, B, C, G and M by age and biting class, then the mosquitoes.
"""

import numpy as np

STATES = (*"STDAUPBCGM", "S_v", "E_v", "I_v", "L_1", "L_2", "L_3")
AGES = 365 * np.r_[np.arange(0, 2.1, 0.25), 3.5, 5, 7.5, 10, 15, np.arange(20, 81, 10)]
BITING_CLASSES = 5
# Mothers are 20 years old: this share of the way from the middle of this class to that of the next.
MOTHERS, OLDER = 13, 1 / 3

ETA, F_T = 1 / 7665, 0.4
R_T, R_D, R_A, R_U, R_P = 0.2, 0.2, 1 / 195, 1 / 110.299, 1 / 15
TAU_E, TAU_G, TAU_V = 12.0, 12.5, 10.0
C_D, C_T, C_U, GAMMA_1 = 0.0676909, 0.322 * 0.0676909, 0.006203, 1.82425
B_0, B_1, B_HALF, KAPPA_B, U_B, D_B = 0.590076, 0.5, 43.8787, 2.15506, 7.19919, 3650.0
PHI_0, PHI_1, C_HALF, KAPPA_C, U_C, D_C = 0.791666, 0.000737, 18.02366, 2.36949, 6.06349, 10950.0
D_1, G_HALF, KAPPA_G, U_G, D_G = 0.160527, 1.577533, 0.476614, 9.44512, 3650.0
P_M, D_M = 0.774368, 67.6952
ALPHA, MU, BETA = 0.92 / 3, 0.132, 21.2
D_1L, D_2L, D_3, MU_1, MU_2, MU_3, GAMMA_L = 6.64, 3.72, 0.643, 0.0338, 0.0348, 0.249, 13.25

AGEING = np.append(1 / np.diff(AGES), 0)
SHARES = np.cumprod(np.append(ETA, AGEING[:-1]) / (AGEING + ETA))
DETECTION = 1 - (1 - 0.007055) / (1 + (AGES / 8001.99) ** 4.8183)
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(BITING_CLASSES)
WEIGHTS = _WEIGHTS / _WEIGHTS.sum()
_PSI, _ZETA = 1 - 0.85 * np.exp(-AGES / 2920), np.exp(np.sqrt(1.67) * _NODES)
OMEGA = _PSI @ SHARES
BITES = ALPHA / OMEGA * np.outer(_PSI, _ZETA / (WEIGHTS @ _ZETA))


def _immunity(boost: np.ndarray, lasts: float, below: np.ndarray | float = 0.0) -> np.ndarray:
    level = np.zeros_like(boost)
    for i, out in enumerate(AGEING + ETA):
        below = level[i] = (boost[i] + out * below) / (out + 1 / lasts)
    return level


def _people(force: np.ndarray, clinical: np.ndarray) -> np.ndarray:
    S, T, D, A, U, P = range(6)
    people = np.zeros((6, *force.shape))
    for j, weight in enumerate(WEIGHTS):
        inflow = np.eye(6)[S] * ETA * weight
        for i, ageing in enumerate(AGEING):
            sick, rates = clinical[i, j], np.zeros((6, 6))
            rates[[P, A, U, S, S], [T, D, A, U, P]] = R_T, R_D, R_A, R_U, R_P
            for target, rate in ((T, F_T * sick), (D, (1 - F_T) * sick), (A, force[i, j] - sick)):
                rates[target, [S, A, U]] += rate
            leaving = np.diag(rates.sum(axis=0) + ageing + ETA)
            people[:, i, j] = np.linalg.solve(leaving - rates, inflow)
            inflow = ageing * people[:, i, j]
    return people


def equilibrium(eir: float) -> tuple[np.ndarray, float]:
    """The state at this yearly EIR, and the carrying capacity that keeps it."""
    I_v = eir / 365 * OMEGA / ALPHA
    bites = BITES * I_v
    B = _immunity(bites / (1 + U_B * bites), D_B)
    force = bites * B_0 * (B_1 + (1 - B_1) / (1 + (B / B_HALF) ** KAPPA_B))
    C, G = _immunity(force / (1 + U_C * force), D_C), _immunity(force / (1 + U_G * force), D_G)
    M = _immunity(0 * force, D_M, P_M * ((1 - OLDER) * C[MOTHERS] + OLDER * C[MOTHERS + 1]))
    phi = PHI_0 * (PHI_1 + (1 - PHI_1) / (1 + ((C + M) / C_HALF) ** KAPPA_C))
    q = D_1 + (1 - D_1) / (1 + DETECTION[:, None] * (G / G_HALF) ** KAPPA_G)
    _, T, D, A, U, _ = people = _people(force, phi * force)

    onto = np.sum(BITES * (C_T * T + C_D * D + (C_U + (C_D - C_U) * q**GAMMA_1) * A + C_U * U))
    infected = I_v * np.exp(MU * TAU_V)
    S_v = infected * MU / onto
    eggs, L_3 = BETA * (S_v + infected), 2 * D_3 * MU * (S_v + infected)
    L_2 = D_2L * (MU_3 + 1 / D_3) * L_3
    early, late = (MU_1, MU_1 + 1 / D_1L), (MU_2 * GAMMA_L, MU_2 + 1 / D_2L)
    crowding = max(np.roots(np.polysub(np.polymul(early, late), [eggs / (D_1L * L_2)])))
    L_1 = eggs / np.polyval(early, crowding)
    mosquitoes = S_v, infected - I_v, I_v, L_1, L_2, L_3
    return np.append([*people, B, C, G, M], mosquitoes), (L_1 + L_2) / crowding
