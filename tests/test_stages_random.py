"""Random chains of timed and exponential stages, against closed forms and a simulation.

People pass from S through the stages and back to S. Births replace deaths.
"""

from typing import NamedTuple

import numpy as np
import pytest
from scipy.optimize import brentq
from support.analysis_models import model_of

import pymal as pm


class Stage(NamedTuple):
    name: str
    kind: str
    mean: float
    shape: float
    infectivity: float

    def passes(self, z):
        """E[exp(-z T)]."""
        if self.kind in ("gamma", "exponential"):
            return (1 + z * self.mean / self.shape) ** -self.shape
        return np.exp(-z * self.mean)

    def stay(self, z):
        return (1 - self.passes(z)) / z if abs(z) > 1e-12 else self.mean

    def outflow(self, inflow, present, mu):
        if self.kind == "exponential":
            return present / self.mean
        if self.kind == "by hand":
            return np.exp(-mu * self.mean) * pm.delayed(inflow, self.mean)
        gamma = pm.delays.Gamma(mean=self.mean, sd=self.mean / self.shape**0.5)
        return pm.delayed(inflow, gamma if self.kind == "gamma" else self.mean, mortality=mu)


class Chain:
    def __init__(self, seed):
        random = np.random.default_rng(seed)
        self.unit, self.people = random.choice([1, 1 / 365, 24]), random.choice([1.0, 5e4])
        self.mu = random.choice([0, 1 / 25550, 0.02]) / self.unit
        count = random.integers(1, 5)
        last = random.integers(count)
        self.stages = []
        for k in range(count):
            kind = random.choice(["fixed", "by hand", "gamma", "exponential"])
            shape = 1.0 if kind == "exponential" else random.uniform(2, 9)
            mean = self.unit * random.integers(6, 20)
            infectious = k == last or (k < last and random.random() < 0.4)
            self.stages.append(
                Stage(f"X{k}", kind, mean, shape, infectious * random.uniform(0.3, 1))
            )
        self.infected = [stage.name for stage in self.stages[: last + 1]]
        self.r0 = random.uniform(0.3, 0.8) if seed % 2 else random.uniform(1.3, 2.2)
        self.b = self.r0 / self.infectiousness(0)

    def occupancy(self, z):
        """Of each stage, for a unit inflow that grows at the rate z."""
        reached = 1.0
        for stage in self.stages:
            yield reached * stage.stay(z + self.mu)
            reached *= stage.passes(z + self.mu)

    def infectiousness(self, z):
        infected = self.stages[: len(self.infected)]
        return sum(s.infectivity * x for s, x in zip(infected, self.occupancy(z), strict=False))

    def growth(self):
        tails = [s for s in self.stages[: len(self.infected)] if s.kind in ("gamma", "exponential")]
        edge = max([-2 / self.unit, *(-s.shape / s.mean - self.mu for s in tails)])
        ends = (edge * (1 - 1e-9), -1e-9 / self.unit) if self.r0 < 1 else (1e-9, 3 / self.unit)
        return brentq(lambda z: self.b * self.infectiousness(z) - 1, *ends, xtol=1e-18)

    def model(self):
        def equations(_, t, state):
            pressure = sum(stage.infectivity * state[stage.name] for stage in self.stages)
            new = inflow = pm.infection(self.b * state.S * pressure / self.people)
            rates = {}
            for stage in self.stages:
                outflow = stage.outflow(inflow, state[stage.name], self.mu)
                rates[stage.name] = inflow - outflow - self.mu * state[stage.name]
                inflow = outflow
            return rates | {"S": self.mu * (self.people - state.S) + inflow - new}

        names = [stage.name for stage in self.stages]
        free = {"S": self.people} | dict.fromkeys(names, 0)
        states, infected = " ".join(["S", *names]), " ".join(self.infected)
        return model_of(equations, states, infected, free)


@pytest.mark.parametrize("seed", range(40))
def test_r0_growth_equilibrium_and_simulation_agree(seed):
    chain = Chain(seed)
    model, z, unit = chain.model(), chain.growth(), chain.unit
    assert pm.r0(model) == pytest.approx(chain.r0, rel=1e-9)
    assert pm.extinction_rate(model).value == pytest.approx(-z, rel=1e-8)

    # A small outbreak that has always grown at that rate goes on doing so.
    tiny = 1e-9 * chain.people / unit
    history = {"S": chain.people} | {stage.name: 0.0 for stage in chain.stages}
    for name, x in zip(chain.infected, chain.occupancy(z), strict=False):
        history[name] = lambda t, x=x: tiny * x * np.exp(z * t)
    span = min(40 * unit, 4 / abs(z))
    run = pm.simulate(model, span, history, dt=unit / 4, on_negative="ignore")
    last = chain.infected[-1]
    assert np.log(run[last][-1] / run[last][0]) / span == pytest.approx(z, rel=2e-3)

    endemic = pm.endemic(model)
    if chain.r0 < 1:
        assert endemic is None
        return
    shares = np.array([*chain.occupancy(0)]) / sum(chain.occupancy(0))
    expected = {s.name: x * (1 - 1 / chain.r0) for s, x in zip(chain.stages, shares, strict=True)}
    expected = {n: chain.people * x for n, x in (expected | {"S": 1 / chain.r0}).items()}
    assert endemic == pytest.approx(expected, rel=1e-8)
    stays = pm.simulate(model, 100 * unit, endemic, dt=unit / 2)
    assert {name: stays[name][-1] for name in expected} == pytest.approx(expected, rel=1e-7)
