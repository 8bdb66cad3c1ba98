"""Ross-Macdonald in patches whose people mix, in NumPy: for checks, with any kind of matrix.

x' = A B (1 - x) mixing @ (m y) - R x        y' = exp(-G EIP) (A C x (1 - y))(t - EIP) - G y
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import eigs
from scipy.spatial import KDTree

A, B, C, R, G, EIP = 0.3, 0.5, 0.15, 0.01, 0.1, 10.0
SURVIVAL = np.exp(-G * EIP)
_NEIGHBOURS = 8


def landscape(patches: int, *, dense: bool) -> tuple[Any, np.ndarray, np.ndarray]:
    """The mixing, the mosquitoes per person and the first x, of patches scattered over a square.

    People visit every patch, or only the nearest few, and the nearer ones more.
    """
    random = np.random.default_rng(patches)
    places = random.uniform(0, np.sqrt(patches), (patches, 2))
    distance, visited = KDTree(places).query(places, patches if dense else 1 + _NEIGHBOURS)
    shares = 1 / (0.1 + distance**2)
    shares /= shares.sum(axis=1, keepdims=True)
    home = np.repeat(np.arange(patches), visited.shape[1])
    mixing = sparse.csr_array((shares.ravel(), (home, visited.ravel())), (patches, patches))
    m, x = random.uniform(0.5, 4, patches), random.uniform(0, 0.02, patches)
    return mixing.toarray() if dense else mixing, m, x


def solve(mixing: Any, m: np.ndarray, x: np.ndarray, days: float, dt: float) -> np.ndarray:
    """The last x and y, by RK4 from a past with this x and y = 0."""

    def ripening(state: np.ndarray) -> np.ndarray:
        return SURVIVAL * A * C * state[0] * (1 - state[1])

    def rates(state: np.ndarray, half_step: int) -> np.ndarray:
        x, y = state
        ripe = ring[(half_step - lag) % len(ring)]
        return np.array([A * B * (1 - x) * (mixing @ (m * y)) - R * x, ripe - G * y])

    state, lag = np.array([x, 0 * x]), round(2 * EIP / dt)
    ring = [ripening(state)] * (lag + 1)
    for at in range(0, 2 * round(days / dt), 2):
        k1 = rates(state, at)
        k2 = rates(state + dt / 2 * k1, at + 1)
        k3 = rates(state + dt / 2 * k2, at + 1)
        k4 = rates(state + dt * k3, at + 2)
        ring[(at + 1) % len(ring)] = ripening(state + dt / 24 * (5 * k1 + 4 * (k2 + k3) - k4))
        state = state + dt / 6 * (k1 + 2 * (k2 + k3) + k4)
        ring[(at + 2) % len(ring)] = ripening(state)
    return state


def r0(mixing: Any, m: np.ndarray) -> float:
    """R0 per generation."""
    (radius,) = eigs(mixing * m, 1, v0=np.ones(len(m)), return_eigenvectors=False)
    return float(np.sqrt(A * B * A * C * SURVIVAL / (R * G) * abs(radius)))


def endemic(mixing: Any, m: np.ndarray) -> np.ndarray:
    """x and y, by a monotone iteration from above that gains over half a digit a turn."""
    x = np.ones(len(m))
    for _ in range(60):
        y = 1 / (1 + G / (SURVIVAL * A * C * x))
        x = 1 / (1 + R / (A * B * (mixing @ (m * y))))
    return np.array([x, y])
