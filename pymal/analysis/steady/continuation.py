"""Following an equilibrium as a parameter changes, round folds too (pseudo-arclength)."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import pairwise

import numpy as np

from pymal.analysis.drift import Drift
from pymal.analysis.evaluator import Indices
from pymal.analysis.factors import solve
from pymal.analysis.steady.conservation import conserved
from pymal.analysis.steady.solving import Balance, newton
from pymal.errors import warn
from pymal.parameters.fields import Floats


class Totals:
    """The conserved totals of one state of one model, to be held as a parameter changes.

    A total counts those who wait inside a delay, so the same state has other totals in another
    model.
    """

    def __init__(self, drift: Drift, state: Floats) -> None:
        laws = conserved(drift, state)
        self._state, self._rows, self._totals = state, laws.rows, laws.totals(drift.at(state))

    def balance(self, drift: Drift, state: Floats | None = None) -> Balance:
        """The equations of `drift` with these totals, or with those of `state`."""
        everything = np.ones(drift.size, dtype=bool)
        if not len(self._rows):
            return Balance(drift, everything)
        near = self._state if state is None else state
        laws = conserved(drift, near, self._rows)
        held = state is None and len(laws.rows) == len(self._rows)
        totals = self._totals if held else laws.totals(drift.at(near))
        return Balance(drift, everything, laws, totals)


class Curve:
    """Equilibria as points: the state followed by the parameter, which lies in `interval`.

    `balance` gives the equations at a value of the parameter.
    """

    def __init__(
        self,
        balance: Callable[[float], Balance],
        interval: tuple[float, float],
        seeds: list[Floats],
    ) -> None:
        self.interval = interval
        sizes = np.abs(seeds)[:, :-1].max(axis=0)
        self.scales = np.r_[np.where(sizes > 0, sizes, sizes.max() or 1.0), np.ptp(interval)]
        self.balance = lru_cache(maxsize=8)(balance)

    def locate(self, value: float, near: Floats) -> tuple[Drift, Floats] | None:
        """The equilibrium at `value` with infection in the same states as `near`."""
        balance = self.balance(value)
        drift = balance.drift
        absent = drift.infected & (near == 0) & balance.dynamic
        if absent.any() and not absent.all() and not drift.at(near).rates[absent].any():
            balance = replace(balance, free=~absent)
        state = newton(balance, near, positive=drift.infected & (near > 0))
        return None if state is None else (drift, state)

    def distance(self, first: Floats, second: Floats) -> float:
        return float(np.abs((first - second) / self.scales).max())

    def bordered(
        self, point: Floats, normal: Floats, *, confined: bool = True
    ) -> tuple[Floats, Floats, bool] | None:
        """The rates, their Jacobian by state and parameter over `normal`, and if they vanish.

        If `confined`, absent strains are held at 0, which keeps it regular where they can invade.
        """
        state, value = point[:-1], float(point[-1])
        nudge = self._nudge(value)
        here, there = (self.balance(v).residual(state) for v in (value, value + nudge))
        if here is None or there is None:
            return None
        jacobian = np.c_[np.asarray(here.jacobian), (there.values - here.values) / nudge]
        matrix = np.vstack([jacobian, normal / self.scales**2])
        if confined:
            absent = self._absent(point)
            matrix[absent], matrix[:, absent] = 0.0, 0.0
            matrix[absent, absent] = 1.0
        return here.values, matrix, here.balanced

    def tangent(self, point: Floats, before: Floats) -> Floats | None:
        """The direction of the curve that is nearest to `before`, of unit length."""
        found = self.bordered(point, before)
        along = solve(found[1], np.eye(len(point))[-1], self.scales) if found else None
        return None if along is None else along / np.abs(along / self.scales).max()

    def corrected(self, point: Floats, normal: Floats) -> Floats | None:
        """The point of the curve in the plane through `point` with this normal."""
        for _ in range(10):
            inside = self.interval[0] <= point[-1] <= self.interval[1]
            found = self.bordered(point, normal) if inside else None
            if found and found[2]:
                return point
            step = solve(found[1], np.r_[-found[0], 0.0], self.scales) if found else None
            if step is None:
                break
            point = point + step
            point[:-1] *= np.abs(point[:-1]) > 1e-11 * np.abs(step[:-1])
        return None

    def follow(
        self, start: Floats, heading: Floats, longest: float, ends: Sequence[Floats]
    ) -> list[Floats]:
        """Points after `start`, up to the edge of the interval or one of `ends`.

        It also stops where a state would turn negative, which is where two branches cross.
        """
        drift = self.balance(float(start[-1])).drift
        positive = np.r_[(drift.nonnegative | drift.infected) & (start[:-1] > 0), False]
        points: list[Floats] = []
        point, length = start, longest
        along = self.tangent(start, heading)
        while along is not None and len(points) < 40 / longest:
            edge = self.interval[int(along[-1] > 0)]
            if point[-1] == edge:
                return points
            ahead = point + length * along
            leaves = (ahead[positive] <= 0).any()
            for end in ends:
                if leaves and self.distance(point, end) <= 2 * length:
                    return [*points, end]
            new = None
            if (ahead[-1] - edge) * along[-1] > 0:
                near = point + (edge - point[-1]) / along[-1] * along
                found = None if (near[positive] <= 0).any() else self.locate(edge, near[:-1])
                new, ahead = (np.r_[found[1], edge] if found else None), near
            elif not leaves:
                new = self.corrected(ahead, along)
            turned = None
            if new is not None and self.distance(new, ahead) < 0.3 * length:
                fell = (new[positive] < 1e-3 * ahead[positive]).any()
                turned = None if fell else self.tangent(new, along)
            if new is None or turned is None:
                length /= 2
                if length < 1e-7 * longest:
                    if leaves:
                        return points
                    break
                continue
            points.append(new)
            approaching = (start - point) / self.scales @ (along / self.scales) > 0
            if len(points) > 4 and approaching and self.distance(new, start) < 0.6 * length:
                return [*points, start]
            self.scales[:-1] = np.maximum(self.scales[:-1], np.abs(new[:-1]))
            point, along, length = new, turned, min(2 * length, longest)
        warn(f"A branch of equilibria could not be followed beyond the value {point[-1]:.6g}.")
        return points

    def fold(self, before: Floats, middle: Floats, after: Floats) -> Floats:
        """The point between `before` and `after` at which the parameter turns back."""
        from scipy.optimize import minimize_scalar

        sign, normal = np.sign(middle[-1] - before[-1]), np.r_[(after - before)[:-1], 0.0]
        best = middle

        def behind(share: float) -> float:
            nonlocal best
            guess = middle + abs(share) * ((after if share > 0 else before) - middle)
            found = self.corrected(guess, normal)
            if found is None:
                return float(-sign * guess[-1])
            best = found if sign * (found[-1] - best[-1]) > 0 else best
            return float(-sign * found[-1])

        minimize_scalar(behind, bounds=(-1, 1), method="bounded", options={"xatol": 1e-7})
        return best

    def holds(self, points: list[Floats], point: Floats) -> bool:
        """Whether `point` lies on the branch through `points`."""
        # A branch that ends on one with fewer strains does not hold that one.
        if np.array(points)[:, self._absent(point)].any():
            return False
        if min(self.distance(known, point) for known in points) < 1e-6:
            return True
        for first, second in pairwise(points):
            chord, offset = (second - first) / self.scales, (point - first) / self.scales
            share = offset @ chord / (chord @ chord or 1.0)
            between = first + share * (second - first)
            if -0.05 <= share <= 1.05 and self.distance(between, point) <= np.abs(chord).max():
                between[-1] = np.clip(between[-1], *self.interval)
                found = self.corrected(between, second - first)
                if self.distance(between if found is None else found, point) < 1e-6:
                    # Unless that branch has other conserved totals.
                    own = self.locate(float(first[-1]), first[:-1])
                    return not own or self.distance(np.r_[own[1], first[-1]], first) < 1e-3
        return False

    def _nudge(self, value: float) -> float:
        return float(1e-7 * self.scales[-1] * (1 if value < np.mean(self.interval) else -1))

    def _absent(self, point: Floats) -> Indices:
        """The infected states that are 0, if nothing feeds them here or at a value close by."""
        state, value = point[:-1], float(point[-1])
        balance = self.balance(value)
        absent = np.flatnonzero(balance.drift.infected & (state == 0) & balance.dynamic)
        for at in (value, value + self._nudge(value)) if len(absent) else ():
            drift = self.balance(at).drift
            if drift.values(state)[drift.evaluator.rows[absent]].any():
                return absent[:0]
        return absent
