"""The peers' large problems, put to pymal."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from peers import imperial
from peers import numpy_patches as p

import pymal as pm

AMPLITUDE = 0.8


def imperial_model(*, seasonal: bool) -> tuple[pm.Model, dict[str, Any], np.ndarray]:
    """The model at an EIR of 10, and its equilibrium by name and as the peers' vector."""
    state, capacity = imperial.equilibrium(10)
    season = pm.forcing.Seasonal(1, AMPLITUDE, peak=365 / 4) if seasonal else 1.0
    values = [*state[:-6].reshape(10, -1, imperial.BITING_CLASSES), *state[-6:]]
    history = dict(zip(imperial.STATES, values, strict=True))
    return pm.models.Imperial(K_0=capacity, season=season), history, state


def imperial_vector(state: Mapping[str, Any] | pm.Solution, row: Any = ...) -> np.ndarray:
    """A state, or a solution with one output time, as the peers' vector."""
    return np.concatenate([np.ravel(np.asarray(state[name])[row]) for name in imperial.STATES])


class Patches(pm.Model):
    states = infected = ("x", "y")

    mixing: pm.Vector
    m: pm.Vector
    a: pm.Rate = p.A
    r: pm.Rate = p.R
    g: pm.Rate = p.G
    eip: pm.Delay = p.EIP

    def sizes(self) -> dict[str, int]:
        return dict.fromkeys(self.states, len(self.m))

    def equations(self, t: Any, state: pm.State) -> dict[str, Any]:
        x, y = state.x, state.y
        people = pm.infection(self.a * p.B * (1 - x) * (self.mixing @ (self.m * y)))
        mosquitoes = pm.infection(self.a * p.C * x * (1 - y))
        return {
            "x": people - self.r * x,
            "y": pm.delayed(mosquitoes, self.eip, mortality=self.g) - self.g * y,
        }


def simulate_patches(
    model: Patches, x: np.ndarray, days: float, dt: float, **options: Any
) -> np.ndarray:
    """The last x and y."""
    history = {"x": x, "y": 0.0}
    solution = pm.simulate(model, days, history, dt=dt, t_eval=[days], workers=1, **options)
    return np.array([solution["x"][:, 0], solution["y"][:, 0]])
