"""Compiler settings and the pieces that the Numba loops share."""

import numba
import numpy as np

from peers.problem import Noise, Rates

# NumPy's error model drops the test for zero before each division.
compiled = numba.njit(fastmath=True, error_model="numpy")
inlined = numba.njit(fastmath=True, error_model="numpy", inline="always")

State = tuple[float, float, float, float]

# Unsigned indices spare Numba the test for a negative one.
ZERO, ONE = np.uint64(0), np.uint64(1)


@inlined
def following(slot: int, size: int) -> int:
    """The next slot of a ring buffer."""
    slot += ONE
    return ZERO if slot == np.uint64(size) else slot


def per_step(rates: Rates, noise: Noise, dt: float) -> tuple[Rates, Noise]:
    """The rates times dt and the intensities times its root, for `euler_maruyama_step`."""
    return Rates(*(rate * dt for rate in rates)), Noise(*(sigma * dt**0.5 for sigma in noise))


@inlined
def euler_maruyama_step(
    state: State, c: float, D2c: float, D3I: float, rates: Rates, noise: Noise, z: tuple[float, ...]
) -> State:
    """The next state, given five standard normals."""
    S, E, I, R = state
    transmission = rates.beta + noise.sigma_beta * z[0]
    infected, infectious = transmission * c, transmission * D2c
    recovered, waned = rates.alpha * I, rates.alpha * D3I
    alive = 1.0 - rates.mu
    return (
        S * (alive - noise.sigma_S * z[1]) + rates.B + waned - infected,
        E * (alive - noise.sigma_E * z[2]) + infected - infectious,
        I * (alive - rates.d - noise.sigma_I * z[3]) + infectious - recovered,
        R * (alive - noise.sigma_R * z[4]) + recovered - waned,
    )
