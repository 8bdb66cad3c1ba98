"""100 patches with a lag of its own between each pair: one first call, for 30 days at dt 0.25."""

from typing import Any

import numpy as np
from checks import check_relative
from measure import Budget, Outcome, duration, timed
from ours import simulate

import pymal as pm

DT, DAYS, PATCHES, GROWTH = 0.25, 30.0, 100, 0.02


class Travel(pm.Model):
    states = ("x",)

    contact: pm.Vector
    lags: pm.Vector
    loss: pm.Vector

    def sizes(self) -> dict[str, int]:
        return {"x": len(self.loss)}

    def equations(self, t: Any, state: pm.State) -> dict[str, Any]:
        arriving = (self.contact * pm.delayed(state.x, self.lags)).sum(axis=1)
        return {"x": arriving - self.loss * state.x}


def run() -> Outcome:
    random = np.random.default_rng(1)
    contact = random.uniform(0, 0.4 / PATCHES, (PATCHES, PATCHES))
    lags, first = random.uniform(1, 20, (PATCHES, PATCHES)), random.uniform(0.5, 1.5, PATCHES)
    # These losses make the history's exponential the solution.
    loss = (contact * np.exp(-GROWTH * lags)) @ first / first - GROWTH

    def exact(t: float) -> np.ndarray:
        return first * np.exp(GROWTH * t)

    def ours() -> np.ndarray:
        model = Travel(contact=contact, lags=lags, loss=loss)
        return simulate(model, DT, np.array([DAYS]), {"x": exact})["x"][:, 0]

    result, seconds = timed(ours)
    gap = check_relative("against the exact solution", result, exact(DAYS), 1e-7)
    return Outcome(
        [],
        [f"Off the exact solution by {gap:.1e}. Called again: {duration(timed(ours)[1])}."],
        [Budget("lag matrix", "the first call, in a new process", seconds, 2)],
    )
