"""The documented schemes in slow, plain NumPy. Nothing here imports the engine."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Term(NamedTuple):
    """The sum of masses times expression(t - lags). It may read the terms listed before it."""

    expression: Callable  # (t, states, values of the earlier terms)
    lags: np.ndarray
    masses: np.ndarray


def quadrature(law, dt):
    """Lags and masses for a number or a SciPy law that is smooth inside its support."""
    if isinstance(law, float):
        return np.array([law]), np.ones(1)
    low, high = law.support()[0], min(law.support()[1], law.isf(1e-14))
    edges = np.unique(np.clip(np.arange(0, high + dt, dt / 2), low, high))
    nodes, weights = np.polynomial.legendre.leggauss(8)
    width = np.diff(edges)[:, None]
    lags = edges[:-1, None] + width * (nodes + 1) / 2
    return lags.ravel(), (law.pdf(lags) * width * weights / 2).ravel()


def _snapped(position):
    halves = np.round(2 * position) / 2
    return np.where(abs(position - halves) < 1e-11, halves, position)


def _on_lines(stored, n, now, lags):
    position = np.maximum(n - lags, 0)
    return np.interp(position, np.arange(n + 1), stored[: n + 1, 0])


def _on_parabolas(stored, n, now, lags):
    position = np.maximum(n + now - lags, 0)
    step = np.floor(position).astype(int)
    theta = position - step
    start, middle, end = stored[step].T
    value = start + theta * (4 * middle - 3 * start - end)
    value += 2 * theta**2 * (start - 2 * middle + end)
    present = stored[n, round(2 * now)]
    if now:
        # The step being taken borrows the curvature of the one before.
        bend = 2 * (stored[n - 1] @ [1, -2, 1]) * theta * (theta - now)
        value = np.where(step == n, start + (present - start) * theta / now + bend, value)
        value = np.where(theta == 0, (1 - now) * start + now * stored[step - 1, 2], value)
    return np.where(lags == 0, present, value)


def integrate(rate, terms, history, initial, t0, dt, steps, method):
    """The states on the grid, shaped (state, time). `rate` takes (step, t, states, terms)."""
    before = 1 + sum(math.ceil(term.lags.max() / dt) + 2 for term in terms)
    stored = np.zeros((len(terms), before + steps + 2, 3))
    look_up = _on_parabolas if method == "rk4" else _on_lines
    lags = [_snapped(term.lags / dt) for term in terms]

    def record(step, now, x):
        t, values = t0 + (step + now) * dt, []
        for term, own, back in zip(terms, stored, lags, strict=True):
            own[before + step, round(2 * now)] = term.expression(t, x, values)
            values.append(term.masses @ look_up(own, before + step, now, back))
        return t, x, values

    def slope(step, now, x):
        return np.array(rate(step, *record(step, now, x)), dtype=float)

    for step in range(-before, 0):
        for now in (0, 0.5, 1) if method == "rk4" else (0,):
            record(step, now, history(t0 + (step + now) * dt))
    path = [np.array(initial, dtype=float)]
    for step in range(steps):
        x = path[-1]
        k1 = slope(step, 0, x)
        if method != "rk4":
            path.append(x + dt * k1)
            continue
        k2 = slope(step, 0.5, x + dt / 2 * k1)
        k3 = slope(step, 0.5, x + dt / 2 * k2)
        k4 = slope(step, 1, x + dt * k3)
        path.append(x + dt / 6 * (k1 + 2 * k2 + 2 * k3 + k4))
        record(step, 0.5, x + dt / 24 * (5 * k1 + 4 * k2 + 4 * k3 - k4))
        record(step, 1, path[-1])
    return np.array(path).T
