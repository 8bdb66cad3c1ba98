"""A noisy Ross-Macdonald model with a Hill function and a temperature response, in Numba.

With temperature W, infected people x, infectious mosquitoes z and immunity m:

    dW = (mean + swing cos(2 pi t / 365) - W) / memory dt + sigma_W dB1
    dx = (h (1 - x) / (1 + (m / half)^hill) - recovery x) dt + sigma_x x (1 - x) dB2
    dz = (c a x (1 - z) - death z) dt
    dm = (h - waning m) dt

where a = biting exp(-((W - best) / breadth)^2) is the biting rate and h = b a z. The season is the
same for every path, so it is tabulated once.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from peers import ziggurat
from peers.numba_common import compiled
from peers.problem import whole_steps

START = {"W": 25.0, "x": 0.2, "z": 0.05, "m": 5.0}


class Parameters(NamedTuple):
    mean: float = 25.0
    swing: float = 4.0
    memory: float = 5.0
    biting: float = 0.3
    best: float = 28.0
    breadth: float = 7.0
    b: float = 1.0
    c: float = 0.2
    half: float = 8.0
    hill: float = 2.16
    recovery: float = 0.02
    death: float = 0.12
    waning: float = 0.003
    sigma_W: float = 1.0
    sigma_x: float = 0.03


def solve(p: Parameters, paths: int, dt: float, times: np.ndarray, seed: int) -> np.ndarray:
    """The states at ``times``, evenly spaced from 0, shaped (path, time, state)."""
    out = np.empty((paths, len(times), len(START)))
    out[:, 0] = list(START.values())
    t = dt * np.arange(whole_steps(times[-1], dt))
    season = p.mean + p.swing * np.cos(2 * np.pi * t / 365)
    _paths(ziggurat.seeded(seed)[0], p, dt, season.reshape(len(times) - 1, -1), out)
    return out


@compiled
def _paths(rng: Generator, p: Parameters, dt: float, season: np.ndarray, out: np.ndarray) -> None:
    kick_W, kick_x = p.sigma_W * math.sqrt(dt), p.sigma_x * math.sqrt(dt)
    pull, per_breadth, per_half = dt / p.memory, 1 / p.breadth, 1 / p.half
    for path in range(out.shape[0]):
        W, x, z, m = out[path, 0, 0], out[path, 0, 1], out[path, 0, 2], out[path, 0, 3]
        for n in range(1, out.shape[1]):
            for s in range(season.shape[1]):
                a = p.biting * math.exp(-(((W - p.best) * per_breadth) ** 2))
                h = p.b * a * z
                infected = h * (1 - x) / (1 + (m * per_half) ** p.hill)
                W += pull * (season[n - 1, s] - W) + kick_W * rng.standard_normal()
                z += dt * (p.c * a * x * (1 - z) - p.death * z)
                x += dt * (infected - p.recovery * x) + kick_x * x * (1 - x) * rng.standard_normal()
                m += dt * (h - p.waning * m)
            out[path, n, 0], out[path, n, 1], out[path, n, 2], out[path, n, 3] = W, x, z, m
