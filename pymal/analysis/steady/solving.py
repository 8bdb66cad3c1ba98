"""Finding a state at which the rates vanish, whatever the sizes of the states."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pymal.analysis.drift import Drift, Point
from pymal.analysis.factors import regular, solve
from pymal.analysis.matrices import Mask, Matrix, among, finite, plus_diagonal, rows_times
from pymal.analysis.steady.conservation import Conserved
from pymal.parameters.fields import Floats

_BALANCED = 2e-14
_GROWTH = 10.0
"""The most that one step may multiply or divide a state by."""
_NEGLIGIBLE = 1e-130
"""The share of the largest state below which one is taken as 0."""


class Residual(NamedTuple):
    """The equations of the free states. `balanced` says that they hold to rounding."""

    values: Floats
    jacobian: Matrix
    balanced: bool


@dataclass(frozen=True)
class Balance:
    """The rates of the `free` states, with conserved totals in place of redundant ones."""

    drift: Drift
    free: Mask
    conserved: Conserved | None = None
    totals: Floats | None = None

    def residual(self, state: Floats) -> Residual | None:
        point = self.drift.at(state)
        with np.errstate(all="ignore"):
            values, jacobian, errors = self._equations(point)
        free = self.free
        values, jacobian = values[free], among(jacobian, free)
        if not (np.isfinite(values).all() and finite(jacobian)):
            return None
        return Residual(values, jacobian, bool((errors[free] <= _BALANCED).all()))

    def _equations(self, point: Point) -> tuple[Floats, Matrix, Floats]:
        values, jacobian, errors = point.rates.copy(), point.jacobian, point.imbalance
        if self.conserved is not None and self.totals is not None:
            rows = self.conserved.rows
            values[rows] = self.totals - self.conserved.totals(point)
            jacobian, sizes = self.conserved.imposed(point, jacobian)
            errors[rows] = np.abs(values[rows]) / np.maximum(sizes + np.abs(self.totals), 1e-300)
        return values, jacobian, errors

    def sizes(self, state: Floats) -> Floats:
        """Of the free states, for scaling equations. Among many groups, none counts as tiny."""
        sizes = np.abs(state)
        if self.drift.sparse:
            for variable in self.drift.system.states.values():
                groups = sizes[variable.start : variable.indices.stop]
                np.maximum(groups, 1e-3 * groups.max(initial=0.0), out=groups)
        return sizes[self.free]

    @property
    def dynamic(self) -> Mask:
        """Which equations of the free states are rates, not totals."""
        rates = np.ones(self.drift.size, dtype=bool)
        if self.conserved is not None:
            rates[self.conserved.rows] = False
        return rates[self.free]


def newton(
    balance: Balance,
    start: Floats,
    *,
    positive: Mask | None = None,
    floor: float = 0.0,
    steps: int = 60,
) -> Floats | None:
    """Newton's method. None if it fails.

    The `positive` states are solved for in logarithms, from their rates per head, so that 0 is no
    solution for them. The search is given up once they have all fallen below `floor`.
    """
    free, state = balance.free, start.copy()
    logs = np.zeros(free.sum(), dtype=bool) if positive is None else positive[free]
    per_head = logs & balance.dynamic
    bounded = balance.drift.nonnegative[free] & ~logs & (start[free] >= 0)
    heading, reversals = 0.0, 0
    for _ in range(steps):
        residual = balance.residual(state)
        if residual is None:
            return None
        now = state[free]
        growth = np.divide(residual.values, now, out=np.zeros(len(now)), where=per_head)
        step = solve(
            plus_diagonal(residual.jacobian, -growth), -residual.values, balance.sizes(state)
        )
        if residual.balanced:
            # One more step gains the last digits, unless the Jacobian is all but singular.
            if step is not None and (np.abs(step) <= 1e-6 * np.abs(now)).all():
                state[free] = now + step
            return state
        if step is None:
            return None
        step /= max(1.0, np.abs(step[logs] / now[logs]).max(initial=0.0) / np.log(_GROWTH))
        new = _snapped(now, step)
        new[logs] = now[logs] * np.exp(step[logs] / now[logs])
        state[free] = np.where(bounded & (new < 0), now / _GROWTH, new)
        if logs.any():
            # Where there is no root, the iteration swings to and fro for ever.
            swing = np.log(new[logs] / now[logs]).mean()
            reversals, heading = reversals + (swing * heading < -0.25), swing
            if new[logs].max() < floor or reversals > 5:
                return None
    return None


def equilibrium_near(balance: Balance, guess: Floats) -> Floats | None:
    """The equilibrium that `guess` leads to. It keeps the infection if it can."""
    present = balance.drift.infected & (guess > 0)
    if present.any():
        state = newton(balance, guess, positive=present, floor=1e-12 * guess[present].max())
        if state is not None:
            return state
    return newton(balance, guess)


def _snapped(now: Floats, step: Floats) -> Floats:
    """`now` + `step`, with 0 where they cancel, so that a state can reach 0 exactly."""
    new = now + step
    return np.where(np.abs(new) <= 1e-11 * np.abs(now), 0.0, new)


def relax(balance: Balance, start: Floats, steps: int = 400) -> tuple[Floats, bool]:
    """Move towards an equilibrium that attracts, and say whether it was reached.

    This is pseudo-transient continuation: Newton's method, damped by the shift 1 / h, with the
    longest h that keeps states on their side of 0. A state that dwindles away is set to 0.
    """
    free, state = balance.free, start.copy()
    bounded = (balance.drift.nonnegative | balance.drift.infected)[free]
    peak, shift = np.abs(start[free]), None
    for _ in range(steps):
        residual = balance.residual(state)
        if residual is None or residual.balanced:
            return state, residual is not None
        now = state[free]
        if (emptied := _emptied(balance, state, residual)) is not None:
            state = emptied
            continue
        if shift is None:
            shift = 10 * float(np.abs(residual.jacobian.diagonal()).max()) or 1.0
        shift /= _GROWTH
        watched = bounded & (now > 0)
        for _ in range(200):
            damped = plus_diagonal(residual.jacobian, -shift * balance.dynamic)
            step = solve(damped, -residual.values, balance.sizes(state))
            if step is not None:
                ratio = step[watched] / now[watched] + 1
                sudden = (ratio > _GROWTH) & balance.drift.infected[free][watched]
                if (ratio > 1 / _GROWTH).all() and not sudden.any():
                    break
            shift *= 2
        if step is None:
            break
        new = _snapped(now, step)
        peak = np.maximum(peak, np.abs(new))
        state[free] = np.where((np.abs(new) < 1e-30 * peak) | (bounded & (new < 0)), 0.0, new)
        if peak.max() > 1e100:
            break
    return state, False


def settled(balance: Balance, start: Floats, floor: float = 0.0) -> Floats | None:
    """The equilibrium with infection that `start` leads to. None once infection is below `floor`.

    It is `relax` for many groups, among which some state is always falling fast, perhaps by
    hundreds of powers of ten along a chain of patches. So a step need only keep each one's sign.
    """
    drift, state, dynamic = balance.drift, start, balance.dynamic
    infected, bounded = drift.infected, drift.infected | drift.nonnegative
    residual = balance.residual(state)
    if residual is None:
        return None
    shift, easing = float(np.abs(residual.jacobian.diagonal()[infected]).max()) or 1.0, 4.0
    slight = 1e-6 * shift
    # Most take 20 to 60 steps. Hundreds are for patches that take off one after another.
    for _ in range(1_000):
        if residual is None or state[infected].max() <= floor or np.abs(state).max() > 1e100:
            return None
        if residual.balanced:
            # A state whose flows in and out cancel is left with their rounding.
            cleared = np.where(np.abs(state) < 1e-14 * state[infected].max(), 0.0, state)
            there = balance.residual(cleared) if (cleared != state).any() else None
            return cleared if there and there.balanced else newton(balance, state)
        damped = plus_diagonal(residual.jacobian, -shift * dynamic)
        step = solve(damped, -residual.values, balance.sizes(state), trial=True)
        new = state if step is None else _snapped(state, step)
        new = np.where(np.abs(new) < _NEGLIGIBLE * np.abs(new).max(), 0.0, new)
        sudden = new[infected].sum() > _GROWTH * state[infected].sum()
        # Too long a step takes infection that grows ever faster back towards 0, which repels it.
        turned = infected & dynamic & (residual.values > slight * state) & (new < 0.7 * state)
        if step is None or sudden or turned.any() or (bounded & (new < 0) & (state > 0)).any():
            shift, easing = 3 * shift, 1.5
        else:
            state = np.where(bounded & (new < 0), 0.0, new)
            residual, shift, easing = balance.residual(state), shift / easing, min(2 * easing, 30.0)
        if not 1e-200 < shift < 1e200:
            break
    return None


def _emptied(balance: Balance, state: Floats, residual: Residual) -> Floats | None:
    """`state` without what nothing feeds and falls exponentially, if any: stepping that is slow."""
    now, slopes = state[balance.free], residual.jacobian.diagonal()
    alone = abs(plus_diagonal(residual.jacobian, -slopes)) @ np.abs(now) == 0
    linear = np.abs(residual.values - slopes * now) <= _BALANCED * np.abs(slopes * now)
    falling = balance.dynamic & alone & linear & (slopes < 0) & (now != 0)
    if not falling.any():
        return None
    emptied = state.copy()
    emptied[balance.free] = np.where(falling, 0.0, now)
    # Births that crowding has shut off return as the population falls.
    there = balance.residual(emptied)
    same = there and np.allclose(there.jacobian.diagonal()[falling], slopes[falling], 1e-12, 0)
    return emptied if same else None


def find_zero(function: Callable[[float], float], first: float, second: float) -> float:
    """The zero between two values at which `function` has opposite signs, to the last digits."""
    from scipy.optimize import brentq

    floor = 1e-18 * max(abs(first), abs(second))
    return float(brentq(function, first, second, xtol=floor, rtol=2e-15, maxiter=300))


def isolated(balance: Balance, state: Floats) -> bool:
    """Whether the Jacobian at an equilibrium is regular, beyond the rounding in its entries."""
    residual = balance.residual(state)
    if residual is None:
        return False
    gross = among(balance.drift.gross(state), balance.free)
    if not (dynamic := balance.dynamic).all():
        jacobian: Any = residual.jacobian
        of_totals: Any = rows_times(abs(jacobian), 1.0 * ~dynamic)
        gross = rows_times(gross, 1.0 * dynamic) + of_totals
    return regular(residual.jacobian, gross, balance.sizes(state))
