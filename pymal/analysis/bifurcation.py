"""The search for branches of equilibria over one parameter, and for their special points."""

from collections.abc import Iterable, Mapping
from functools import lru_cache, partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from pymal.analysis.arguments import as_grid
from pymal.analysis.branches import Bifurcation, Branch
from pymal.analysis.crossings import Hopf, Locate, carried, crossings, holding, station
from pymal.analysis.drift import Drift, system_for
from pymal.analysis.equilibria import as_guesses
from pymal.analysis.linear import rightmost_eigenvalue
from pymal.analysis.matrices import require_dense
from pymal.analysis.progress import showing
from pymal.analysis.steady.continuation import Curve, Totals
from pymal.analysis.steady.invasion import endemic_state, slightest_infection
from pymal.analysis.steady.junctions import beyond, departures, junctions
from pymal.analysis.steady.solving import Balance, find_zero
from pymal.analysis.steady.uninfected import Uninfected, outbreak, stated, uninfected_at_rest
from pymal.analysis.varied import Varied
from pymal.errors import AnalysisError, warn
from pymal.language.model import Model
from pymal.language.system import System
from pymal.parameters.fields import Floats
from pymal.results.base import Provenance

_MOST_BRANCHES = 32


def bifurcation(
    model: Model,
    parameter: str,
    interval: tuple[float, float],
    *,
    guesses: Iterable[Mapping[str, Any]] | None = None,
    points: int = 41,
    progress: bool = False,
) -> Bifurcation:
    """The equilibria over a range of one parameter, with the points at which they bifurcate.

    Parameters
    ----------
    model
        Any model that does not depend on time. Noise is left out.
    parameter
        A name, as for `threshold`.
    interval
        ``(low, high)``.
    guesses
        States near further equilibria of `model` to follow. A model without infected states needs
        them. Conserved totals keep the values that each guess gives them in `model`.
    points
        Roughly the number of points on a branch that spans the interval. Two bifurcations between
        neighbouring points can be missed.
    progress
        Whether to show a count of the steps taken.
    """
    with showing(progress, "bifurcation"):
        search = _Search(Varied(model, parameter), as_grid(interval, points))
        if model.infected:
            require_dense(system_for(model, stated(model) or {}).size)
            search.from_no_infection()
        elif guesses is None:
            raise AnalysisError(
                f"{type(model).__name__} has no infected states: pass guesses= with a state near "
                "each equilibrium to follow."
            )
        if guesses is not None:
            search.from_guesses(*as_guesses(model, guesses))
        search.finish()
        if not search.branches:
            raise AnalysisError(
                "No guess led to an equilibrium: give states that are nearer to one."
            )
        return Bifurcation(
            provenance=Provenance.of(model),
            parameter=parameter,
            branches=tuple(search.branches),
            thresholds=np.array(search.thresholds),
            folds=np.sort(search.folds),
            hopf=tuple(sorted(search.hopf, key=lambda point: point.value)),
            infected=tuple(model.infected),
            branch_points=np.unique([point[-1] for point in search.junctions]),
        )


class _Line(NamedTuple):
    """The points of a branch, and those of them at which it turns back."""

    curve: Curve
    points: list[Floats]
    folds: list[Floats]


class _Search:
    """Collects branches and the special points on them."""

    def __init__(self, varied: Varied, grid: list[float]) -> None:
        self.varied, self.grid, self.interval = varied, grid, (grid[0], grid[-1])
        self.branches: list[Branch] = []
        self.thresholds: list[float] = []
        self.folds: list[float] = []
        self.hopf: list[Hopf] = []
        self.junctions: list[Floats] = []
        self._known: list[list[Floats]] = []
        self._lines: list[_Line] = []
        self._crossed: list[tuple[Curve, Floats, Floats]] = []
        self._ends: list[Floats] = []
        self._cut_short = False
        self._free = lru_cache(maxsize=8)(self._uninfected)

    def _drift(self, system: System, value: float) -> Drift:
        return Drift(self.varied.at(value), system)

    def _uninfected(self, value: float) -> Uninfected:
        with self.varied.turned(value) as model:
            return uninfected_at_rest(model)

    def _growth(self, value: float) -> float:
        """It has the sign of R0 - 1, and needs no marks."""
        linear = outbreak(self._free(value))
        return rightmost_eigenvalue(linear.jacobian(linear.survival))

    def from_no_infection(self) -> None:
        for value in self.interval[::-1]:
            with self.varied.turned(value) as model:
                free = uninfected_at_rest(model, imports=True)
                state = endemic_state(free) if free.imported else None
            if state is not None:
                # Under imports there is no disease-free branch, and so no threshold.
                totals, seed = Totals(free.drift, state), np.r_[state, value]
                curve = Curve(partial(self._held, free.drift.system, totals), self.interval, [seed])
                return self._explore(curve, [seed])
        return self._from_disease_free()

    def _held(self, system: System, totals: Totals, value: float) -> Balance:
        return totals.balance(self._drift(system, value))

    def _from_disease_free(self) -> None:
        growth = [self._growth(value) for value in self.grid]
        for (low, before), (high, after) in pairwise(zip(self.grid, growth, strict=True)):
            if (before > 0) != (after > 0):
                value = find_zero(self._growth, low, high)
                # Where the disease-free state collapses, R0 jumps over 1.
                if abs(self._growth(value)) <= 1e-6 * abs(after - before):
                    self.thresholds.append(value)
        values = sorted({*self.grid, *self.thresholds})
        line = [np.r_[self._free(value).state, value] for value in values]
        self._ends = [point for point in line if point[-1] in self.thresholds]
        system = self._free(values[-1]).drift.system
        self._known.append(line)
        self._record(system, lambda value, _: self._free(value)[:2], line, "disease-free")

        seeds, failures = [], {}
        for value in self.grid[:: -max(1, len(self.grid) // 6)]:
            free = self._free(value)
            try:
                with self.varied.turned(value):
                    state = endemic_state(free)
            except AnalysisError as error:
                failures[value] = error
                continue
            if state is not None:
                seeds.append(np.r_[state, value])
        for threshold in self.thresholds:
            for side in (-0.01, 0.01):
                value = float(np.clip(threshold + side * np.ptp(self.grid[:2]), *self.interval))
                if (state := slightest_infection(self._free(value))) is not None:
                    seeds.append(np.r_[state, value])
        if seeds:
            totals = Totals(*self._free(seeds[0][-1])[:2])

            def balance(value: float) -> Balance:
                return totals.balance(self._drift(system, value), self._free(value).state)

            self._explore(Curve(balance, self.interval, seeds), seeds)
        for value, failure in failures.items():
            # Where two strains tie, there is rightly no single endemic state.
            if not any(self._same_value(value, point[-1]) for point in self.junctions):
                raise failure

    def from_guesses(self, drift: Drift, guesses: list[Floats]) -> None:
        for guess in guesses:
            self._from_guess(drift.system, Totals(drift, guess), guess)

    def _from_guess(self, system: System, totals: Totals, guess: Floats) -> None:
        start = float(np.clip(self.varied.value, *self.interval))
        locate = holding(self.varied, system, totals)
        if found := locate(start, carried(locate, guess, self.varied.value, start)):
            seeds = [np.r_[found[1], start]]
            curve = Curve(lambda at: totals.balance(self._drift(system, at)), self.interval, seeds)
            self._explore(curve, seeds)

    def _same_value(self, first: float, second: float) -> bool:
        return bool(abs(first - second) <= 1e-10 * max(np.abs(self.interval)))

    def _explore(self, curve: Curve, seeds: list[Floats]) -> None:
        """Trace the branches through `seeds`, and all that cross them."""
        for seed in seeds:
            # At a branch point itself, rounding may leave a trace of the strain that invades.
            cleared = beyond(curve, seed, 1e-4 * curve.scales)
            self._trace(curve, seed if cleared is None else cleared, np.eye(len(seed))[-1])
        while self._crossed:
            curve, point, other = self._crossed.pop(0)
            if not any(curve.distance(end, point) < 1e-4 for end in self._open_ends()):
                for seed in departures(curve, point, other):
                    self._branch_off(curve, seed, seed - point)

    def _branch_off(self, curve: Curve, seed: Floats, heading: Floats) -> None:
        if len(self._lines) < _MOST_BRANCHES:
            self._trace(curve, seed, heading)
        else:
            self._cut_short = True

    def _open_ends(self) -> list[Floats]:
        ends = [line.points[k] for line in self._lines for k in (0, -1)]
        return [end for end in ends if end[-1] not in self.interval]

    def _trace(self, curve: Curve, seed: Floats, heading: Floats) -> None:
        if any(curve.holds(known, seed) for known in self._known):
            return
        step, ends = 1 / (len(self.grid) - 1), [*self._ends, *self.junctions]
        line = [seed, *curve.follow(seed, heading, step, ends)]
        if len(line) == 1 or line[-1] is not seed:
            line = curve.follow(seed, -heading, step, ends)[::-1] + line
        regular = [0 < k < len(line) - 1 or p[-1] in self.interval for k, p in enumerate(line)]
        folds = []
        if not self._upright(line):
            for k in range(1, len(line) - 1):
                if (line[k][-1] - line[k - 1][-1]) * (line[k + 1][-1] - line[k][-1]) < 0:
                    line[k], regular[k] = curve.fold(*line[k - 1 : k + 2]), False
                    folds.append(line[k])
            for k, point in reversed(junctions(curve, line, regular)):
                other = max(line[k - 1 : k + 1], key=partial(curve.distance, point))
                line.insert(k, self._junction(curve, point, other))
        self._known.append(line)
        self._lines.append(_Line(curve, line, folds))
        for end in (line[0], line[-1]):
            if (rest := beyond(curve, end, np.max(line, axis=0))) is not None:
                self._branch_off(curve, rest, np.eye(len(seed))[-1])

    def _upright(self, line: list[Floats]) -> bool:
        """Whether this is a line of equilibria at one value, as between two strains that tie."""
        return len(line) > 1 and all(self._same_value(line[0][-1], point[-1]) for point in line)

    def _junction(self, curve: Curve, point: Floats, other: Floats) -> Floats:
        """Note a branch point, unless it is known from the other branch."""
        for known in (*self._ends, *self.junctions):
            if curve.distance(known, point) < 1e-5:
                return known
            if self._same_value(known[-1], point[-1]):
                point = np.r_[point[:-1], known[-1]]
        self.junctions.append(point)
        self._crossed.append((curve, point, other))
        return point

    def finish(self) -> None:
        """Join the branches at their branch points, and find their stability."""
        if self._cut_short:
            warn(
                f"The diagram stops at {len(self._lines)} branches, and may leave out some that "
                "cross them. Narrow the interval, or use fewer independent groups."
            )
        for curve, points, folds in self._lines:
            for junction in self.junctions:
                # A branch that ends or turns there was only followed to close by.
                for k, point in enumerate(points):
                    loose = k in (0, len(points) - 1) or any(point is fold for fold in folds)
                    if loose and curve.distance(point, junction) < 1e-4:
                        points[k] = junction
            self.folds += [float(f[-1]) for f in folds if any(f is point for point in points)]
            line = [p for k, p in enumerate(points) if not k or p is not points[k - 1]]
            if self._upright(line):
                line = [np.r_[point[:-1], line[0][-1]] for point in line]
            drift = curve.balance(float(line[0][-1])).drift
            kind = "endemic" if np.array(line)[:, :-1][:, drift.infected].any() else "disease-free"
            self._record(
                drift.system, curve.locate, line, kind if drift.infected.any() else "equilibrium"
            )

    def _record(self, system: System, locate: Locate, line: list[Floats], kind: str) -> None:
        stations = []
        for point in line:
            value = float(point[-1])
            stations.append(station(value, self._drift(system, value), point[:-1]))
        rows = []
        special = [*self.thresholds, *self.folds, *(point[-1] for point in self.junctions)]
        for first, second in zip(stations, [*stations[1:], None], strict=True):
            neutral = any(self._same_value(first.value, value) for value in special)
            rows.append((first.value, first.state, first.spectrum.stable and not neutral))
            # Past the threshold, roots cross that stand for infection oscillating about 0.
            if (
                second is None
                or first.value == second.value
                or (kind == "disease-free" and first.spectrum.unstable and second.spectrum.unstable)
            ):
                continue
            for found in crossings(self.varied, locate, first, second):
                self.hopf.append(found)
                rows.append((found.value, first.drift.flat(found.state, "state"), False))
        values, states, stable = map(np.array, zip(*rows, strict=True))
        self.branches.append(
            Branch(
                provenance=Provenance.of(self.varied.model),
                kind=kind,
                values=values,
                states={
                    n: states.T[v.indices].reshape(*v.shape, -1) for n, v in system.states.items()
                },
                stable=stable,
            )
        )
