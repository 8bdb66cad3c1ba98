"""Ross-Macdonald as transitions and as equations: RK4, dt 0.5, one run and 4,096 values of m."""

from functools import partial
from typing import Any

import numpy as np
from checks import check_close
from measure import Comparison, Outcome, best_times
from ours import simulate

import pymal as pm

DT = 0.5
# Nobody is infected before the start, so both forms have the same past.
HISTORY = {"S_h": 1.0, "E_h": 0.0, "I_h": 0.0, "S_m": 1.0, "E_m": 0.0, "I_m": 0.0}
FIRST_CASES = {"S_h": 0.99, "I_h": 0.01}
RUNS: dict[str, dict[str, Any]] = {
    "ten years": {"times": np.arange(3651.0)},
    "a century": {"times": np.linspace(0, 36500, 11)},
    "sweep": {"times": np.linspace(0, 3650, 11), "vary": {"m": np.linspace(1, 8, 4096)}},
}


class Village(pm.Model):
    states = tuple(HISTORY)

    a: pm.Rate = 0.3
    b: pm.Probability = 0.5
    c: pm.Probability = 0.15
    m: pm.Rate = 2.0
    r: pm.Rate = 0.01
    g: pm.Rate = 0.1
    eip: pm.Delay = 10.0
    incubation: pm.Delay = 15.0


class AsEquations(Village):
    def equations(self, t: Any, state: pm.State) -> dict[str, Any]:
        people = self.m * self.a * self.b * state.I_m * state.S_h
        mosquitoes = self.a * self.c * state.I_h * state.S_m
        cases = pm.delayed(people, self.incubation)
        ripe = pm.delayed(mosquitoes, self.eip, mortality=self.g)
        return {
            "S_h": self.r * state.I_h - people,
            "E_h": people - cases,
            "I_h": cases - self.r * state.I_h,
            "S_m": self.g - self.g * state.S_m - mosquitoes,
            "E_m": mosquitoes - ripe - self.g * state.E_m,
            "I_m": ripe - self.g * state.I_m,
        }


class AsTransitions(Village):
    def transitions(self, t: Any, state: pm.State) -> list[Any]:
        return [
            pm.transition("S_h", "E_h", rate=self.m * self.a * self.b * state.I_m),
            pm.transition("E_h", "I_h", after=self.incubation),
            pm.transition("I_h", "S_h", rate=self.r),
            pm.transition(None, "S_m", inflow=self.g),
            pm.transition("S_m", "E_m", rate=self.a * self.c * state.I_h),
            pm.transition("E_m", "I_m", after=self.eip),
            pm.transition(("S_m", "E_m", "I_m"), None, rate=self.g),
        ]


def endemic_prevalence(model: Village, m: np.ndarray) -> np.ndarray:
    """I_h at equilibrium, in closed form."""
    r0 = m * model.a**2 * model.b * model.c * np.exp(-model.g * model.eip) / (model.r * model.g)
    return (r0 - 1) / (r0 * (1 + model.r * model.incubation) + model.a * model.c / model.g)


def run() -> Outcome:
    comparisons, gap = [], 0.0
    models = {"transitions": AsTransitions(), "equations": AsEquations()}
    for name, options in RUNS.items():
        m = options.get("vary", {"m": Village.m})["m"]
        for backend in ("tape", "native"):
            shared = {"history": HISTORY, "initial": FIRST_CASES, "backend": backend, **options}
            calls = {
                f"{form}, {backend}": partial(simulate, model, DT, **shared)
                for form, model in models.items()
            }
            first, second = (call() for call in calls.values())
            check_close(name, first["I_h"][..., -1], endemic_prevalence(Village(), m), 1e-8)
            for state in HISTORY:
                gap = max(gap, check_close(f"{name}, {state}", first[state], second[state], 1e-10))
            ours, other = best_times(calls, repeats=5 if "vary" in options else 100)
            comparisons.append(
                Comparison(f"constant waits, {name}", ours, other, 1.1, as_cost=True)
            )
    return Outcome(comparisons, [f"The two forms agree within {gap:.1e}."])
