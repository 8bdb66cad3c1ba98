"""Vigilant with 10, 100 and 1,000 age groups: the time of one RK4 step at dt 0.25."""

from functools import partial
from itertools import pairwise

import numpy as np
from checks import check_close
from measure import Comparison, Outcome, Timing, best_times, duration, timed
from ours import simulate
from proportion import TENFOLD_LIMIT

import pymal as pm

DT = 0.25
GROUPS = (10, 100, 1000)
# Smaller models run for longer, so that the cost of the call itself flatters none.
GROUP_DAYS = 1_000_000

BY_AGE = {
    "beta_h": (0.4, 0.3, 0.2),
    "alpha_h": (1 / 12, 1 / 14, 1 / 17),
    "gamma": (0.01, 0.02, 0.05),
    "mu_h": (2e-4, 5e-5, 8e-5),
}
SHARED = {"b": 0.3, "sigma": 2, "tau": 0.2, "theta": 0.1, "alpha_m": 1 / 12, "mu_m": 0.1}
BETA_M = 0.3
I_H_ON_DAY_100 = (0.2255110206, 0.1409889156, 0.0597552185)


def vigilant(groups: int) -> tuple[pm.Model, dict]:
    """A model and history with the three-group reference as their solution.

    The three groups repeat and share the biting; those left over are never infected.
    """
    by_age = {name: np.resize(values, groups) for name, values in BY_AGE.items()}
    exposed = np.arange(groups) < groups - groups % 3
    by_age["beta_h"] *= exposed
    model = pm.models.Vigilant(beta_m=BETA_M / (groups // 3), **SHARED, **by_age)
    people = {"S_h": 0.8 - 0.01 * exposed, "E_h": 0.0, "I_h": 0.01 * exposed, "V_h": 0.2}
    return model, people | {"S_m": 1.0, "E_m": 0.0, "I_m": 0.0}


def run() -> Outcome:
    comparisons, notes = [], []
    for backend in ("tape", "native"):
        calls, firsts = {}, []
        for groups in GROUPS:
            model, history = vigilant(groups)
            ours = partial(simulate, model, DT, history=history, backend=backend)
            solution, seconds = timed(partial(ours, np.array([0.0, 100.0])))
            expected = np.tile(I_H_ON_DAY_100, groups // 3)
            check_close(f"{groups} groups", solution["I_h"][: len(expected), -1], expected, 1e-7)
            firsts.append(duration(seconds))
            times = np.linspace(0, GROUP_DAYS / groups, 11)
            calls[f"{backend}, {groups:,} groups"] = partial(ours, times)
        steps = [
            Timing(label, seconds * DT * groups / GROUP_DAYS)
            for groups, (label, seconds) in zip(GROUPS, best_times(calls, repeats=5), strict=True)
        ]
        comparisons += [
            Comparison("age groups", larger, smaller, TENFOLD_LIMIT, as_cost=True)
            for smaller, larger in pairwise(steps)
        ]
        notes.append(f"First call on {backend} (100 days, any compile): {', '.join(firsts)}.")
    return Outcome(comparisons, notes)
