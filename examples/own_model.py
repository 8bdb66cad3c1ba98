"""A model of your own: Ross-Macdonald with a gamma-distributed delay and a noisy biting rate."""

from typing import Any

import numpy as np

import pymal as pm


class RossMacdonald(pm.Model):
    states = ("x", "y")  # infected share of people, infectious share of mosquitoes
    infected = ("x", "y")

    a: pm.Rate = 0.3  # bites a day by one mosquito
    m: pm.Rate = 2.0  # mosquitoes a person
    r: pm.Rate = 0.01  # recovery
    g: pm.Rate = 0.1  # mosquito deaths
    eip: pm.Delay = 10.0  # days that the parasite takes to mature in the mosquito
    sigma: pm.Rate = 0.0

    def equations(self, t: Any, state: pm.State) -> dict[str, Any]:
        x, y = state.x, state.y
        bites = self.a + self.sigma * pm.noise("biting")
        people = pm.infection(0.5 * self.m * bites * y * (1 - x))
        mosquitoes = pm.infection(0.15 * self.a * x * (1 - y))
        return {
            "x": people - self.r * x,
            "y": pm.delayed(mosquitoes, self.eip, mortality=self.g) - self.g * y,
        }

    def disease_free(self) -> dict[str, float]:
        return {"x": 0.0, "y": 0.0}


model = RossMacdonald(eip=pm.delays.Gamma(mean=10, sd=2), sigma=0.1)
print(model)
print(f"R0 from person to person: {pm.r0(model, per='cycle'):.4f}")
print(f"Endemic state without noise: {pm.endemic(model)}")

solution = pm.simulate(model, 730, {"x": 0.01, "y": 0.0}, dt=0.1, t_eval=[730], paths=1000, seed=1)
low, median, high = np.quantile(solution["x"], [0.05, 0.5, 0.95])
print(f"x after two years: median {median:.3f}, 90% of paths from {low:.3f} to {high:.3f}")
