"""The peers' problem, put to pymal."""

from typing import Any

import numpy as np
from peers import problem

import pymal as pm

HISTORY = dict(zip(problem.STATES, problem.HISTORY, strict=True))


def seirs(case: str, noise: problem.Noise = problem.NO_NOISE) -> pm.Model:
    return pm.models.DelayedSEIRS.preset(case, **noise._asdict())


def simulate(
    model: pm.Model, dt: float, times: np.ndarray, history: dict = HISTORY, **options: Any
) -> pm.Solution:
    """Run from 0 to the last of ``times``, on one thread unless told otherwise."""
    options.setdefault("workers", 1)
    return pm.simulate(model, times[-1], history, dt=dt, t_eval=times, **options)


def states(solution: pm.Solution) -> np.ndarray:
    """S, E, I and R along the last axis, as the peers give them."""
    return np.stack([solution[name] for name in problem.STATES], axis=-1)
