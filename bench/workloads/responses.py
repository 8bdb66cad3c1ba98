"""A Hill function and a temperature response, with two noises: dt 0.1, 1,000 days, 1,024 paths."""

from functools import partial
from typing import Any

import numpy as np
from checks import check_close, check_same_law
from measure import Comparison, Outcome, best_times, compile_note, compile_time, per_step_note
from ours import simulate
from peers import numba_responses
from peers.numba_responses import START, Parameters

import pymal as pm

DT, PATHS = 0.1, 1024
TIMES = np.linspace(0, 1000, 101)


class Responses(pm.Model):
    """The equations in peers/numba_responses.py."""

    states = tuple(START)

    mean: float
    swing: float
    memory: float
    biting: float
    best: float
    breadth: float
    b: float
    c: float
    half: float
    hill: float
    recovery: float
    death: float
    waning: float
    sigma_W: float
    sigma_x: float

    def equations(self, t: Any, state: Any) -> dict[str, Any]:
        W, x, z, m = state.W, state.x, state.z, state.m
        season = self.mean + self.swing * np.cos(2 * np.pi * t / 365)
        a = self.biting * np.exp(-(((W - self.best) / self.breadth) ** 2))
        h = self.b * a * z
        infected = h * (1 - x) / (1 + (m / self.half) ** self.hill)
        return {
            "W": (season - W) / self.memory + self.sigma_W * pm.noise("weather"),
            "x": infected - self.recovery * x + self.sigma_x * x * (1 - x) * pm.noise("cases"),
            "z": self.c * a * x * (1 - z) - self.death * z,
            "m": h - self.waning * m,
        }


def _states(solution: pm.Solution) -> np.ndarray:
    return np.stack([solution[name] for name in START], axis=-1)


def run() -> Outcome:
    noisy, quiet = Parameters(), Parameters(sigma_W=0.0, sigma_x=0.0)
    ours = partial(simulate, Responses(**noisy._asdict()), DT, history=START, seed=1, paths=PATHS)
    peer = partial(numba_responses.solve, dt=DT, times=TIMES, seed=2)
    ours(TIMES[:2], backend="tape")
    compiles = {
        "native": compile_time(partial(ours, TIMES[:2], backend="native")),
        "Numba": compile_time(partial(peer, noisy, 1)),
    }
    calls = {backend: partial(ours, TIMES, backend=backend) for backend in ("tape", "native")}

    one_run = simulate(Responses(**quiet._asdict()), DT, TIMES, START, method="euler")
    check_close("without noise", _states(one_run), peer(quiet, 1)[0], 1e-10)
    sample = peer(noisy, PATHS)
    gap = max(check_same_law(label, _states(call()), sample) for label, call in calls.items())

    tape, native, numba = best_times(calls | {"Numba": partial(peer, noisy, PATHS)}, repeats=5)
    return Outcome(
        [Comparison("responses", tape, numba), Comparison("responses", native, numba, 4.0)],
        [
            f"Means and spreads agree with Numba's within {gap:.1f} standard errors.",
            per_step_note(PATHS * TIMES[-1] / DT, tape, native, numba),
            compile_note(compiles),
        ],
    )
