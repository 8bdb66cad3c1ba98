"""Climbing the likelihood: SciPy's bounded least squares on deviance residuals."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymal.fitting.lockstep import Evaluate, in_lockstep
from pymal.fitting.problem import Problem
from pymal.parameters.fields import Floats

_CANDIDATES_A_START = 8
_MOST_ROUNDS = 30
_CHEAP_DENSITY_STEPS = 10_000
# In log-likelihood: the first climbs are too rough to rank peaks that are closer.
_TIE = 0.05


class Peak(NamedTuple):
    """Where a climb ended.

    Attributes
    ----------
    point
        The coordinates.
    means, slopes
        The expected observations, and their derivatives by the coordinates.
    blocked
        Which coordinates cannot take a small step one way without making the model invalid;
        once there are intervals, also those whose interval ends so.
    """

    point: Floats
    spread: float
    score: float
    means: Floats
    slopes: Floats
    blocked: NDArray[np.bool_]


class Search:
    """The maximisation of one likelihood.

    The overdispersion or sd is orthogonal to the other parameters and needs no run, so it is
    updated between rounds of least squares.
    """

    def __init__(self, problem: Problem, max_iterations: int) -> None:
        self.problem, self.coordinates = problem, problem.coordinates
        self._max_iterations = max_iterations

    def evaluate(self, points: Floats) -> Floats:
        return self.problem.means(self.coordinates.values(points))

    def from_many(self, starts: int, generator: np.random.Generator) -> list[Peak]:
        """Climb from the first guess and the best of some scattered points; chosen peak first."""
        scattered = self.coordinates.scattered(_CANDIDATES_A_START * max(starts, 4), generator)
        points = self._affordable(np.vstack([self.coordinates.guess, scattered]))
        scores = np.array([self.best_spread(means)[1] for means in self.evaluate(points)])
        scores[0] = math.inf if scores[0] > -math.inf else scores[0]
        chosen = [i for i in np.argsort(-scores, kind="stable")[:starts] if scores[i] > -math.inf]

        def task(start: Floats) -> Callable[[Evaluate], Peak]:
            return lambda ask: self.climb(ask, start, tolerance=1e-2)

        peaks: list[Peak] = in_lockstep([task(points[i]) for i in chosen], self.evaluate)
        if not peaks:
            return []
        best = peaks.pop(self._choice(peaks))
        return [self.summit(best.point), *sorted(peaks, key=lambda peak: -peak.score)]

    def _choice(self, peaks: Sequence[Peak]) -> int:
        """The peak with the best assured score. Of equals, that of the earliest start."""
        scores = np.array([peak.score for peak in peaks])
        highest = int(np.argmax(scores))
        if len(peaks) > 1:
            scores[highest] = self.assured_scores([peaks[highest]])[0]
            close = np.flatnonzero(scores >= scores[highest] - _TIE).tolist()
            rivals = [i for i in close if i != highest]
            scores[rivals] = self.assured_scores([peaks[i] for i in rivals])
        if scores.max() == -math.inf:
            return highest
        return int(np.argmax(scores >= scores.max() - _TIE))

    def at_half_step(self, points: Floats) -> Floats:
        runs = self.problem.runs
        return self.problem.means(self.coordinates.values(points), replace(runs, dt=runs.dt / 2))

    def assured_scores(self, peaks: Sequence[Peak]) -> list[float]:
        """Each peak's score at dt or at half of it, whichever is lower.

        A step that is too long for a fast rate can mimic a slow one. Such a peak vanishes when the
        step is halved.
        """
        if not peaks:
            return []
        finer = self.at_half_step(np.array([peak.point for peak in peaks]))
        return [min(p.score, self.best_spread(m)[1]) for p, m in zip(peaks, finer, strict=True)]

    def _affordable(self, points: Floats) -> Floats:
        """Without those whose delay has a far longer tail than at the first, the guess.

        One such run can cost more than the whole fit. A climb may still go there.
        """
        problem = self.problem
        vary = problem.vary(self.coordinates.values(points))
        steps = problem.runs.density_steps(problem.data.spans, vary)
        costly = steps > max(_CHEAP_DENSITY_STEPS, 4 * steps[0])
        return points[~costly] if costly.any() else points

    def summit(self, start: Floats) -> Peak:
        """The nearest peak to full precision, with central differences for its derivatives."""
        peak = self.climb(self.evaluate, start, tolerance=1e-7)
        found = self._surveyed(self.evaluate, peak.point, central=True)
        return found._replace(spread=peak.spread, score=peak.score)

    def climb(
        self, ask: Evaluate, start: Floats, *, tolerance: float, held: int | None = None
    ) -> Peak:
        """The nearest peak with the coordinate `held` kept, until steps gain below `tolerance`."""
        from scipy.optimize import least_squares

        error_model, y = self.problem.error_model, self.problem.y
        free = np.arange(len(start)) != held
        low, high = self.coordinates.low[free], self.coordinates.high[free]
        start = start.copy()
        margin = np.minimum(1e-9, (high - low) / 4)
        start[free] = np.clip(start[free], low + margin, high - margin)
        # SciPy's first step is as long as x, so x starts at a moderate length.
        x = np.full(len(low), 0.5 / math.sqrt(len(start)))
        offset = start[free] - x
        known: dict[bytes, Peak] = {}

        def at(x: Floats) -> Peak:
            if x.tobytes() not in known:
                point = start.copy()
                point[free] = x + offset
                known[x.tobytes()] = self._surveyed(ask, point, central=False)
            return known[x.tobytes()]

        def residuals(x: Floats, spread: float) -> Floats:
            return error_model.residuals(y, at(x).means, spread)[0]

        def jacobian(x: Floats, spread: float) -> Floats:
            return error_model.residuals(y, at(x).means, spread)[1][:, None] * at(x).slopes[:, free]

        spread, score = self.best_spread(at(x).means)
        for _ in range(_MOST_ROUNDS if free.any() else 0):
            cost = float(np.sum(residuals(x, spread) ** 2))
            if not math.isfinite(cost + score) or len(known) > self._max_iterations:
                break
            # Far from the peak, the spread is still wrong and precision would be wasted.
            rough = len(known) == 1 and self.problem.fits_spread and tolerance >= 1e-2
            x = least_squares(
                residuals,
                x,
                jacobian,
                bounds=(low - offset, high - offset),
                ftol=1e-3 if rough else max(tolerance / len(y), 1e-15),
                xtol=1e-10,
                gtol=1e-12,
                max_nfev=self._max_iterations + 2 - len(known),
                args=(spread,),
            ).x
            before = float(self.problem.score(at(x).means, spread))
            spread, score = self.best_spread(at(x).means)
            if not rough and score - before < max(tolerance, 1e-4):
                break
        return at(x)._replace(spread=spread, score=score)

    def _surveyed(self, ask: Evaluate, point: Floats, *, central: bool) -> Peak:
        """The means at a point with their derivatives, as a rule from one batch."""
        size, low, high = len(point), self.coordinates.low, self.coordinates.high
        step = self.coordinates.small_step(point)
        steps = np.diag(np.where(point + step <= high, step, -step))
        around = np.clip(np.vstack([point, point + steps, point - steps]), low, high)
        means = ask(around if central else around[: size + 1])
        if not central and np.isfinite(means[0]).all() and not np.isfinite(means).all():
            means = np.vstack([means, ask(around[size + 1 :])])
        # The point itself stands in for a neighbour that is invalid or was not run.
        rows = np.zeros(len(around), dtype=np.intp)
        valid = np.flatnonzero(np.isfinite(means).all(axis=1))
        rows[valid] = valid
        ahead, behind = rows[1:].reshape(2, size)
        widths = np.diagonal(around[ahead] - around[behind])
        slopes = (means[ahead] - means[behind]).T / np.where(widths == 0, 1.0, widths)
        blocked = (ahead == 0) | ((behind == 0) & central)
        return Peak(point, math.nan, math.nan, means[0].copy(), slopes, blocked)

    def spread_limits(self) -> tuple[float, float]:
        problem = self.problem
        least, most = problem.error_model.spread_range(problem.y)
        low, high = problem.bounds[-1]
        return float(np.clip(least, low, high)), float(np.clip(most, low, high))

    def best_spread(self, means: Floats) -> tuple[float, float]:
        """The overdispersion or sd that suits these means best, and the log-likelihood."""
        problem = self.problem
        if not (problem.fits_spread and np.isfinite(means).all()):
            spread = problem.fixed.get(problem.error_model.spread_name or "", 1.0)
            return spread, float(problem.score(means, spread))
        from scipy.optimize import minimize_scalar

        def loss(log_spread: float) -> float:
            return min(-float(problem.score(means, math.exp(log_spread))), 1e300)

        low, high = self.spread_limits()
        inner = minimize_scalar(loss, bounds=np.log([low, high]), options={"xatol": 1e-5}).x
        spreads = np.array([low, math.exp(inner), high])
        scores = problem.score(means, spreads[:, None])
        # An end that is as good as the best to within rounding is the answer.
        best = int(np.argmax(scores + np.array([1e-6, 0.0, 1e-6])))
        return float(spreads[best]), float(scores[best])
