"""Vigilant with 10 to 10,000 age groups, set-up included. A run is 100 days on the tape."""

from collections.abc import Callable
from typing import Any

import numpy as np
import proportion
from checks import check_close
from measure import Outcome
from ours import simulate
from scipy.optimize import brentq

import pymal as pm
from workloads.age_groups import DT, I_H_ON_DAY_100, vigilant

SIZES = (10, 100, 1000, 10_000)


def endemic_I_h(p: Any) -> np.ndarray:
    """From the one equation for I_m that is left when the others are solved by hand."""

    def I_h(I_m: float) -> np.ndarray:
        force = p.b * p.sigma * p.beta_h * I_m
        E_h = (1 - p.tau) * p.mu_h * force / (force + p.mu_h) / (p.alpha_h + p.mu_h)
        return (1 - p.theta) * p.alpha_h * E_h / (p.gamma + p.mu_h)

    def excess(I_m: float) -> float:
        force = p.b * p.beta_m * I_h(I_m).sum()
        return force / (force + p.mu_m) * p.alpha_m / (p.alpha_m + p.mu_m) / I_m - 1

    return I_h(brentq(excess, 1e-12, 1, xtol=1e-16))


def case(name: str, groups: int) -> tuple[Callable[[], Any], Callable[[Any], Any]]:
    model, history = vigilant(groups)
    day_100 = np.append(np.tile(I_H_ON_DAY_100, groups // 3), np.zeros(groups % 3))
    ours, expected, tolerance = {
        "simulate": (
            lambda: simulate(model, DT, np.array([100.0]), history, backend="tape")["I_h"][:, 0],
            day_100,
            1e-7,
        ),
        "r0": (lambda: pm.r0(model), model.published_r0(), 1e-9),
        "endemic": (lambda: pm.endemic(model)["I_h"], endemic_I_h(model), 1e-11),
    }[name]
    return ours, lambda result: check_close(f"{name}, {groups} groups", result, expected, tolerance)


def run() -> Outcome:
    return proportion.measure("many groups", case, SIZES, "groups")
