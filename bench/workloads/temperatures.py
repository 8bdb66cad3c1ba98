"""The periodic R0 of Ross-Macdonald under 365 daily temperatures, for three incubation periods."""

from functools import partial
from typing import Any

import numpy as np
from checks import check_relative
from measure import Budget, Outcome, timed
from scipy.integrate import cumulative_trapezoid

import pymal as pm

DAYS = np.arange(365.0)
CELSIUS = 25 + 5 * np.sin(2 * np.pi * DAYS / 365) + np.random.default_rng(1).normal(0, 1, 365)
TO_PEOPLE, TO_MOSQUITOES, RECOVERY, EIP = 1.0, 0.15, 0.01, 10
# The gamma distribution's shape. A long tail ties each day to many before it.
SHAPES = {"constant": None, "gamma": 4, "exponential": 1}


def biting(celsius: Any) -> Any:
    return 2e-4 * celsius * (celsius - 11) * np.sqrt(42 - celsius)


def deaths(celsius: Any) -> Any:
    return 0.1 + 1e-3 * (celsius - 23) ** 2


class Warmed(pm.Model):
    states = infected = ("x", "y")

    celsius: float
    eip: pm.Delay

    def equations(self, t: Any, state: pm.State) -> dict[str, Any]:
        x, y, a, g = state.x, state.y, biting(self.celsius), deaths(self.celsius)
        mosquitoes = pm.infection(TO_MOSQUITOES * a * x * (1 - y))
        return {
            "x": pm.infection(TO_PEOPLE * a * y * (1 - x)) - RECOVERY * x,
            "y": pm.delayed(mosquitoes, self.eip, mortality=g) - g * y,
        }


def by_quadrature(shape: int | None, points_a_day: int) -> float:
    """R0 by following generations of infection round the year, with the trapezoid rule."""
    t = np.linspace(0, 365, 365 * points_a_day + 1)
    celsius = np.interp(t, DAYS, CELSIUS, period=365)
    integral = partial(cumulative_trapezoid, x=t, initial=0)
    a, died, lag = biting(celsius), integral(deaths(celsius)), EIP * points_a_day

    def earlier(values: np.ndarray, yearly_rise: float = 0.0) -> np.ndarray:
        return np.append(values[-lag - 1 : -1] - yearly_rise, values[:-lag])

    def periodic_level(inflow: np.ndarray, lost: np.ndarray) -> np.ndarray:
        gathered = integral(inflow * np.exp(lost))
        return (gathered + gathered[-1] / np.expm1(lost[-1])) * np.exp(-lost)

    def incubated(flow: np.ndarray) -> np.ndarray:
        if shape is None:
            return np.exp(earlier(died, died[-1]) - died) * earlier(flow)
        for _ in range(shape):
            flow = shape / EIP * periodic_level(flow, died + shape / EIP * t)
        return flow

    x = np.ones_like(t)
    for _ in range(40):
        y = periodic_level(incubated(TO_MOSQUITOES * a * x / x[0]), died)
        x = periodic_level(TO_PEOPLE * a * y, RECOVERY * t)
    return float(np.sqrt(x[0]))


def run() -> Outcome:
    table, budgets, notes = pm.forcing.Table(DAYS, CELSIUS, period=365), [], []
    for label, shape in SHAPES.items():
        eip = EIP if shape is None else pm.delays.Gamma(mean=EIP, sd=EIP / shape**0.5)
        r0, seconds = timed(partial(pm.r0, Warmed(celsius=table, eip=eip)))
        expected = (4 * by_quadrature(shape, 64) - by_quadrature(shape, 32)) / 3
        gap = check_relative(f"R0, {label}", r0, expected, 1e-7)
        notes.append(f"{label}: R0 is {r0:.6f}, within {gap:.0e} of a quadrature.")
        budgets.append(Budget("temperatures", f"periodic R0, {label} incubation", seconds, 2))
    return Outcome([], notes, budgets)
