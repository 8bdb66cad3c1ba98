"""The endemic state of a model, from that of one with nearly the same parameters."""

import numpy as np

from pymal.analysis.factors import solver
from pymal.analysis.linear import components, into
from pymal.analysis.matrices import Mask
from pymal.analysis.steady.invasion import Invasion, balance_near, endemic_state, lasts
from pymal.analysis.steady.solving import Balance, newton
from pymal.analysis.steady.uninfected import Uninfected
from pymal.parameters.fields import Floats

_LEVELS = np.r_[0.003, 0.01, 0.03, 0.06, 0.1, 0.15, 0.2:0.95:0.1, 1.3, 2, 3, 5, 10]
"""Multiples of the way from the disease-free state to the endemic one."""


class Neighbours:
    """`endemic_state` for one model after another. The last answer only saves time."""

    def __init__(self) -> None:
        self._last: Floats | None = None

    def __call__(self, found: Uninfected) -> Floats | None:
        last = self._last
        state = None if last is None else _continued(found, last)
        self._last = state = endemic_state(found) if state is None else state
        return state


def _continued(found: Uninfected, last: Floats) -> Floats | None:
    """The equilibrium near `last`. None wherever the full search might end at another."""
    drift = found.drift
    if found.imported or len(last) != drift.size or not drift.infected.any():
        return None
    # Below the threshold, an endemic state has a saddle and the disease-free state for rivals.
    if not (invasion := Invasion(drift, found.state, drift.infected)).grows:
        return None
    balance = balance_near(drift, found.state)
    state = newton(balance, last, steps=10)
    if state is None or (state[drift.infected | drift.nonnegative] < 0).any():
        return None
    if not 0.1 < state[drift.infected].sum() / last[drift.infected].sum() < 10:
        return None
    alone = lasts(balance, state, found.state) and _draws_all(balance, state, invasion)
    return state if alone else None


def _draws_all(balance: Balance, state: Floats, invasion: Invasion) -> bool:
    """Whether infection at every level is drawn to `state`, a quarter as fast as a logistic.

    A fold far from `state` changes nothing there, but the pull fades before equilibria appear.
    """
    drift, residual = balance.drift, balance.residual(state)
    if residual is None:
        return False
    uninfected = invasion.state
    states = uninfected[:, None] + np.outer(state - uninfected, _LEVELS)
    possible = (states[drift.nonnegative] >= 0).all(axis=0)
    levels, survival = _LEVELS[possible], drift.survival[:, None]
    values = drift.values_over(0 * levels, states[:, possible], lambda k, now: survival[k] * now)
    rates = values[drift.evaluator.rows[: drift.size]].T * balance.dynamic
    with np.errstate(all="ignore"):
        try:
            steps = np.array(list(map(solver(residual.jacobian, balance.sizes(state)), -rates)))
        except np.linalg.LinAlgError:
            return False
    present = _deciding(invasion) & (state > 1e-6 * state[drift.infected].max())
    logistic = np.outer(np.minimum(levels, 1) * (1 - levels), state[present])
    return bool(present.any() and (steps[:, present] / logistic > 0.25).all())


def _deciding(invasion: Invasion) -> Mask:
    """The infected states, less groups whose infection all returns by way of a single state."""
    drift, linear = invasion.drift, invasion.linear
    single = np.zeros(drift.size, dtype=bool)
    single[[v.start for v in drift.system.states.values() if len(v.indices) == 1]] = True
    passable = np.r_[drift.infected & ~single, np.ones(len(linear.transits), dtype=bool)]
    label = components(into(linear.matrix != 0, passable))[1]
    on_a_cycle = (np.bincount(label)[label] > 1) | (linear.marked.diagonal() != 0)
    found: Mask = drift.infected & (single | on_a_cycle[: drift.size])
    return found
