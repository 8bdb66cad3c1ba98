"""Bifurcation diagrams over one parameter."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import lru_cache, partial
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymal.analysis.arguments import as_grid
from pymal.analysis.crossing import Hopf, Locate, crossings, station
from pymal.analysis.drift import Drift
from pymal.analysis.equilibrium import as_guesses, equilibrium_near
from pymal.analysis.knob import Knob
from pymal.analysis.linear import rightmost_eigenvalue
from pymal.analysis.steady.continuation import Curve
from pymal.analysis.steady.invasion import endemic_state, slightest_infection
from pymal.analysis.steady.solving import find_zero
from pymal.analysis.steady.uninfected import Uninfected, outbreak, uninfected_at_rest
from pymal.errors import AnalysisError, unknown_name
from pymal.language.model import Model
from pymal.language.system import System
from pymal.parameters.fields import Floats
from pymal.plots.branches import plot_branches
from pymal.results.base import Labelled, Provenance, Result


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Branch(Result):
    """A curve of equilibria. ``branch["I"]`` is a state along it, shaped ``([group,] point)``.

    Attributes
    ----------
    kind
        ``"disease-free"``, ``"endemic"``, or ``"equilibrium"`` in a model without infected states.
    values
        The parameter at each point, in order along the curve, which may turn back.
    states
        Each state at each point.
    stable
        Whether each point is stable. Where stability changes, the bifurcation point is included
        and counts as not stable.
    """

    kind: str
    values: Floats
    states: dict[str, Floats]
    stable: NDArray[np.bool_]

    def __getitem__(self, name: str) -> Floats:
        if name not in self.states:
            raise unknown_name("state", name, self.states, "Branch")
        return self.states[name]

    def _labelled(self) -> Labelled:
        return _table([self])

    def __repr__(self) -> str:
        return (
            f"Branch({self.kind}: {len(self.values)} points from {self.values.min():.6g} to "
            f"{self.values.max():.6g}, {self.stable.sum()} stable)"
        )


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Bifurcation(Result):
    """Equilibria and their stability over a range of one parameter.

    Attributes
    ----------
    parameter
        Its name.
    branches
        The curves of equilibria, the disease-free one first.
    thresholds
        The values at which R0 = 1.
    folds
        The values at which a branch turns back.
    hopf
        The Hopf points. On a disease-free branch, only those at which stability changes.
    infected
        The names of the model's infected states.
    """

    parameter: str
    branches: tuple[Branch, ...]
    thresholds: Floats
    folds: Floats
    hopf: tuple[Hopf, ...]
    infected: tuple[str, ...]

    def plot(self, state: str | None = None, *, ax: Any = None) -> Any:
        """Draw a state, by default the last infected one, summed over groups. Returns the axes."""
        name = state or (self.infected or tuple(self.branches[0].states))[-1]
        curves = [
            (b.kind, b.values, b[name].reshape(-1, len(b.values)).sum(axis=0), b.stable)
            for b in self.branches
        ]
        hopf = np.array([point.value for point in self.hopf])
        marks = {"R0 = 1": self.thresholds, "fold": self.folds, "Hopf": hopf}
        label = name if self.branches[0][name].ndim == 1 else f"{name}, all groups"
        return plot_branches(curves, marks, self.parameter, label, ax)

    def _labelled(self) -> Labelled:
        return _table(self.branches)

    def __repr__(self) -> str:
        found: dict[str, Iterable[float]] = {
            "R0 = 1": self.thresholds,
            "fold": self.folds,
            "Hopf": [h.value for h in self.hopf],
        }
        points = [f"{name} at {value:.8g}" for name, values in found.items() for value in values]
        kinds = ", ".join(branch.kind for branch in self.branches)
        return f"Bifurcation over {self.parameter}: " + "; ".join([f"branches {kinds}", *points])


def _table(branches: Iterable[Branch]) -> Labelled:
    branches, along = list(branches), ("point",)
    counts = [len(branch.values) for branch in branches]
    variables = {}
    for name, values in branches[0].states.items():
        groups = tuple(f"{name}_group{axis or ''}" for axis in range(values.ndim - 1))
        variables[name] = (*groups, *along), np.concatenate([b[name] for b in branches], axis=-1)
    columns = {
        "branch": np.repeat(np.arange(len(branches)), counts),
        "kind": np.repeat([branch.kind for branch in branches], counts),
        "value": np.concatenate([branch.values for branch in branches]),
        "stable": np.concatenate([branch.stable for branch in branches]),
    }
    described = {n + "_" * (n in variables): (along, column) for n, column in columns.items()}
    return Labelled(described | variables, {"point": (along, np.arange(sum(counts)))})


def bifurcation(
    model: Model,
    parameter: str,
    interval: tuple[float, float],
    *,
    guesses: Iterable[Mapping[str, Any]] | None = None,
    points: int = 41,
) -> Bifurcation:
    """The equilibria over a range of one parameter, with thresholds, folds and Hopf points.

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
        them.
    points
        Roughly the number of points on a branch that spans the interval. Two bifurcations between
        neighbouring points can be missed.
    """
    search = _Search(Knob(model, parameter), as_grid(interval, points))
    if model.infected:
        search.from_disease_free()
    elif guesses is None:
        raise AnalysisError(
            f"{type(model).__name__} has no infected states: pass guesses= with a state near each "
            "equilibrium to follow."
        )
    if guesses is not None:
        search.from_guesses(*as_guesses(model, guesses))
    if not search.branches:
        raise AnalysisError("No guess led to an equilibrium: give states that are nearer to one.")
    return Bifurcation(
        provenance=Provenance.of(model),
        parameter=parameter,
        branches=tuple(search.branches),
        thresholds=np.array(search.thresholds),
        folds=np.sort(search.folds),
        hopf=tuple(sorted(search.hopf, key=lambda point: point.value)),
        infected=tuple(model.infected),
    )


class _Search:
    """Collects branches and the special points on them."""

    def __init__(self, knob: Knob, grid: list[float]) -> None:
        self.knob, self.grid, self.interval = knob, grid, (grid[0], grid[-1])
        self.branches: list[Branch] = []
        self.thresholds: list[float] = []
        self.folds: list[float] = []
        self.hopf: list[Hopf] = []
        self._known: list[list[Floats]] = []
        self._ends: list[Floats] = []
        self._free = lru_cache(maxsize=8)(self._uninfected)

    def _drift(self, system: System, value: float) -> Drift:
        return Drift(self.knob.at(value), system)

    def _uninfected(self, value: float) -> Uninfected:
        with self.knob.turned(value) as model:
            return uninfected_at_rest(model)

    def _growth(self, value: float) -> float:
        """It has the sign of R0 - 1, and needs no marks."""
        linear = outbreak(self._free(value))
        return rightmost_eigenvalue(linear.jacobian(linear.survival))

    def from_disease_free(self) -> None:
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
        self._record(system, lambda value, _: self._free(value)[:2], line, "disease-free")

        seeds = []
        for value in self.grid[:: -max(1, len(self.grid) // 6)]:
            free = self._free(value)
            with self.knob.turned(value):
                state = endemic_state(free)
            if state is not None:
                seeds.append(np.r_[state, value])
        for threshold in self.thresholds:
            for side in (-0.01, 0.01):
                value = float(np.clip(threshold + side * np.ptp(self.grid[:2]), *self.interval))
                if (state := slightest_infection(self._free(value))) is not None:
                    seeds.append(np.r_[state, value])
        if seeds:
            drift_at = partial(self._drift, system)
            curve = Curve(drift_at, lambda value: self._free(value).state, self.interval, seeds)
            for seed in seeds:
                self._trace(curve, seed)

    def from_guesses(self, drift: Drift, guesses: list[Floats]) -> None:
        start = float(np.clip(self.knob.value, *self.interval))
        drift_at = partial(self._drift, drift.system)

        def trace(state: Floats) -> None:
            seed = np.r_[state, start]
            self._trace(Curve(drift_at, lambda _: state, self.interval, [seed]), seed)

        for guess in guesses:
            if (state := equilibrium_near(drift_at(start), guess)) is not None:
                trace(state)

    def _trace(self, curve: Curve, seed: Floats) -> None:
        if any(curve.holds(known, seed) for known in self._known):
            return
        step = 1 / (len(self.grid) - 1)
        line = [seed, *curve.follow(seed, 1, step, self._ends)]
        if len(line) == 1 or line[-1] is not seed:
            line = curve.follow(seed, -1, step, self._ends)[::-1] + line
        for k in range(1, len(line) - 1):
            if (line[k][-1] - line[k - 1][-1]) * (line[k + 1][-1] - line[k][-1]) < 0:
                line[k] = curve.fold(*line[k - 1 : k + 2])
                self.folds.append(float(line[k][-1]))
        drift = curve.balance(float(seed[-1])).drift
        infected = drift.infected
        kind = "endemic" if seed[:-1][infected].any() else "disease-free"
        self._record(drift.system, curve.locate, line, kind if infected.any() else "equilibrium")

    def _record(self, system: System, locate: Locate, line: list[Floats], kind: str) -> None:
        self._known.append(line)
        stations = []
        for point in line:
            value = float(point[-1])
            stations.append(station(value, self._drift(system, value), point[:-1]))
        rows = []
        special = {*self.thresholds, *self.folds}
        for first, second in zip(stations, [*stations[1:], None], strict=True):
            rows.append(
                (first.value, first.state, first.spectrum.stable and first.value not in special)
            )
            # Past the threshold, roots cross that stand for infection oscillating about 0.
            if second is None or (
                kind == "disease-free" and first.spectrum.unstable and second.spectrum.unstable
            ):
                continue
            for found in crossings(self.knob, locate, first, second):
                self.hopf.append(found)
                rows.append((found.value, first.drift.flat(found.state, "state"), False))
        values, states, stable = map(np.array, zip(*rows, strict=True))
        self.branches.append(
            Branch(
                provenance=Provenance.of(self.knob.model),
                kind=kind,
                values=values,
                states={
                    n: states.T[v.indices].reshape(*v.shape, -1) for n, v in system.states.items()
                },
                stable=stable,
            )
        )
