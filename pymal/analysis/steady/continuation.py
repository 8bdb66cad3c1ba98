"""Following an equilibrium as a parameter changes, round folds too (pseudo-arclength)."""

from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np

from pymal.analysis.drift import Drift
from pymal.analysis.steady.conservation import conserved
from pymal.analysis.steady.solving import Balance, newton, solve
from pymal.errors import warn
from pymal.parameters.fields import Floats


class Curve:
    """Equilibria as points: the state followed by the parameter, which lies in `interval`.

    At a value of the parameter, `drift` gives the equations and `anchor` a state that sets any
    conserved totals.
    """

    def __init__(
        self,
        drift: Callable[[float], Drift],
        anchor: Callable[[float], Floats],
        interval: tuple[float, float],
        seeds: list[Floats],
    ) -> None:
        self.interval, self._drift, self._anchor = interval, drift, anchor
        sizes = np.abs(seeds)[:, :-1].max(axis=0)
        self.scales = np.r_[np.where(sizes > 0, sizes, sizes.max() or 1.0), np.ptp(interval)]
        self._rows = conserved(drift(seeds[0][-1]), anchor(seeds[0][-1])).rows
        self.balance = lru_cache(maxsize=8)(self._balance)

    def _balance(self, value: float) -> Balance:
        drift = self._drift(value)
        everything = np.ones(drift.size, dtype=bool)
        if not len(self._rows):
            return Balance(drift, everything)
        anchor = self._anchor(value)
        laws = conserved(drift, anchor, self._rows)
        return Balance(drift, everything, laws, laws.totals(drift.at(anchor)))

    def locate(self, value: float, near: Floats) -> tuple[Drift, Floats] | None:
        """The equilibrium at `value` with infection in the same states as `near`."""
        balance = self.balance(value)
        state = newton(balance, near, positive=balance.drift.infected & (near > 0))
        return None if state is None else (balance.drift, state)

    def distance(self, first: Floats, second: Floats) -> float:
        return float(np.abs((first - second) / self.scales).max())

    def _bordered(self, point: Floats, normal: Floats) -> tuple[Floats, Floats, bool] | None:
        """The rates, their Jacobian by state and parameter over `normal`, and if they vanish."""
        state, value = point[:-1], float(point[-1])
        nudge = 1e-7 * self.scales[-1] * (1 if value < np.mean(self.interval) else -1)
        here, there = (self.balance(v).residual(state) for v in (value, value + nudge))
        if here is None or there is None:
            return None
        jacobian = np.c_[here.jacobian, (there.values - here.values) / nudge]
        return here.values, np.vstack([jacobian, normal / self.scales**2]), here.balanced

    def tangent(self, point: Floats, before: Floats) -> Floats | None:
        """The direction of the curve that is nearest to `before`, of unit length."""
        found = self._bordered(point, before)
        along = solve(found[1], np.eye(len(point))[-1], self.scales) if found else None
        return None if along is None else along / np.abs(along / self.scales).max()

    def corrected(self, point: Floats, normal: Floats) -> Floats | None:
        """The point of the curve in the plane through `point` with this normal."""
        for _ in range(10):
            inside = self.interval[0] <= point[-1] <= self.interval[1]
            found = self._bordered(point, normal) if inside else None
            if found and found[2]:
                return point
            step = solve(found[1], np.r_[-found[0], 0.0], self.scales) if found else None
            if step is None:
                break
            point = point + step
            point[:-1] *= np.abs(point[:-1]) > 1e-11 * np.abs(step[:-1])
        return None

    def follow(
        self, start: Floats, sign: int, longest: float, ends: Sequence[Floats]
    ) -> list[Floats]:
        """Points after `start`, up to the edge of the interval or one of `ends`.

        It also stops where a state would turn negative, which is where two branches cross.
        """
        drift = self.balance(float(start[-1])).drift
        positive = np.r_[(drift.nonnegative | drift.infected) & (start[:-1] > 0), False]
        points: list[Floats] = []
        point, length = start, longest
        along = self.tangent(start, sign * np.eye(len(start))[-1])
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
        for first, second in zip(points, points[1:] or points, strict=False):
            low, high = sorted([first[-1], second[-1]])
            if low <= point[-1] <= high:
                share = (point[-1] - first[-1]) / (second[-1] - first[-1] or 1.0)
                between = first + share * (second - first)
                found = self.locate(float(point[-1]), between[:-1])
                if found and self.distance(np.r_[found[1], point[-1]], point) < 1e-6:
                    return True
        return False
