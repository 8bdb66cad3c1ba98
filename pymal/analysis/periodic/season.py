"""How a model's equations depend on time: their period, and where they jump or kink."""

import math
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from pymal.analysis.drift import Drift
from pymal.analysis.periodic.excerpts import varying
from pymal.analysis.periodic.landings import Landings, landings
from pymal.analysis.periodic.mesh import Mesh, merged, require_room
from pymal.analysis.periodic.timed import varied_terms
from pymal.caching import kept
from pymal.errors import AnalysisError, InputError
from pymal.forcing.base import Forcing, Product, common_period
from pymal.language.model import Model
from pymal.language.system import System
from pymal.language.values import delay_of, valuation
from pymal.parameters.address import is_inside
from pymal.parameters.component import walk
from pymal.parameters.fields import Floats
from pymal.symbolic import graph
from pymal.symbolic.graph import Node
from pymal.symbolic.timed import WAVES, of_time_alone, switches

LEVELS = 6
"""The meshes of a period, from coarse to fine."""

_LEAST_SECOND_MESH = 12 * 11
"""Its times where nothing jumps: elements by points."""

_ROUGH = 2e-8
"""The `Mesh.roughness` at which an element of nine points is halved."""

_MOST_SPLITS = 1_500

_TURNS = dict.fromkeys(WAVES, 2 * np.pi) | {"floor": 1.0}
"""The rise in its argument over which an operation repeats. ``%`` is traced as a floor."""

_NO_R0 = "so there is no R0 and no extinction rate"


def sampled(model: Model, nodes: list[Node], times: Floats) -> Floats:
    """Expressions of time and parameters, one row each."""
    return valuation(model, time=times).rows(nodes, times.shape)


def _names(roots: Iterable[Node]) -> set[str]:
    return {node.name for node in graph.ordered(roots) if graph.is_named(node)}


@kept
def _names_and_switches(system: System) -> tuple[set[str], list[Node]]:
    return _names(system.drift), switches(system.timed_parts)


class Calendar:
    """The parts of a drift that depend on time alone."""

    def __init__(self, drift: Drift) -> None:
        self.drift = drift
        self._coefficients = drift.system.timed_parts
        names, self._switches = _names_and_switches(drift.system)
        self.forcings = {
            path: value
            for path, value in walk(drift.model)
            if isinstance(value, Forcing)
            and not isinstance(value, Product)
            and any(is_inside(name, path) for name in names)
        }

    def period(self, given: float | None) -> float:
        """The period of the equations, checked."""
        title = self.drift.title
        for name, forcing in self.forcings.items():
            if forcing.cycle is None:
                raise AnalysisError(
                    f"{title}: {name} is a forcing that is not periodic, {_NO_R0}. Give a table "
                    "period=, or replace the forcing by a number."
                )
        cycles = [forcing.cycle for forcing in self.forcings.values()]
        period = given or common_period([*cycles, *self.own_periods])
        if period is None and len(self.forcings) > 1:
            raise AnalysisError(
                f"{title}: the periods of {', '.join(self.forcings)} have no common multiple: the "
                f"model is not periodic, {_NO_R0}."
            )
        if period is None or not self._repeats(period):
            if given:
                raise InputError(
                    f"period = {given!r} is not a period of the equations of {title}. Give their "
                    f"period; if they are not periodic, there is no R0 and no extinction rate."
                )
            raise AnalysisError(
                f"The equations of {title} use t directly, and no period was found. If they have "
                "one, pass period=. Otherwise there is no R0 and no extinction rate."
            )
        return period

    @cached_property
    def own_periods(self) -> list[float]:
        """Of each sin, cos and % that the equations apply to a multiple of t outside a forcing."""
        found = []
        times = np.array([0.0, 2.0**20, 2.0**21])
        for wave in graph.ordered(self._coefficients):
            if wave.op not in _TURNS or not of_time_alone(wave):
                continue
            nested = any(node.op in _TURNS for node in graph.ordered(wave.args))
            if nested or any(
                is_inside(n, path) for n in _names(wave.args) for path in self.forcings
            ):
                continue
            with np.errstate(all="ignore"):
                angles = sampled(self.drift.model, [wave.args[0]], times)[0]
            first, second = np.diff(angles) / np.diff(times)
            if first and math.isclose(first, second):
                found.append(float(_TURNS[wave.op] / abs(first)))
        return found

    def _repeats(self, period: float) -> bool:
        phases = np.random.default_rng(0).uniform(0, period, 200)
        turns = np.r_[0:40, -1, 100, 1_000, 10_000]
        times = (period * turns[:, None] + phases).ravel()
        for node in self._coefficients:
            values = sampled(self.drift.model, [node], times).reshape(len(turns), -1)
            slack = 1e-9 * (1 + np.abs(turns[:, None])) * np.abs(values[0]).max()
            if not (np.abs(values - values[0]) <= slack).all():
                return False
        return True

    def probes(self) -> Floats:
        """Times that show any change in the equations, whether or not they are periodic."""
        scattered = np.r_[np.geomspace(1e-2, 1e5, 300), np.linspace(0.37, 3_650, 300)]
        parts = [scattered]
        for forcing in self.forcings.values():
            breaks = forcing.breakpoints(
                *((0, forcing.cycle) if forcing.cycle else (-1e300, 1e300))
            )
            parts += [(breaks[1:] + breaks[:-1]) / 2, breaks[-1:]]
        return np.concatenate(parts)

    def breaks(self, period: float) -> Floats:
        """The times within a period at which a coefficient jumps or kinks."""
        found = [forcing.breakpoints(0, period) for forcing in self.forcings.values()]
        grid = period * (np.arange(8_193) + 0.318) / 8_192
        # A table crosses a threshold most briefly at one of its rows.
        rows = merged(np.concatenate([np.empty(0), *found]), period)
        beside = np.add.outer(rows, [-1e-9 * period, 1e-9 * period]).ravel()
        grid = np.sort(np.r_[grid, (beside - grid[0]) % period + grid[0]])
        model = self.drift.model
        for switch in self._switches:
            values = sampled(model, [switch], grid)[0]
            changes = np.flatnonzero(values[1:] != values[:-1])
            low, high = grid[changes], grid[changes + 1]
            for _ in range(42 if len(changes) else 0):
                middle = (low + high) / 2
                before = sampled(model, [switch], middle)[0] == values[changes]
                low, high = np.where(before, middle, low), np.where(before, high, middle)
            found.append(high)
        return merged(np.concatenate([np.empty(0), *found]), period)


class Season:
    """One period of a periodic drift, and the meshes that resolve it.

    A season `like` another, of slightly other parameters, has its elements halved in the same way.
    """

    def __init__(self, drift: Drift, period: float | None, like: "Season | None" = None) -> None:
        # No value is given without the second mesh, so a model too large for it is refused now.
        require_room(2 * len(drift.evaluator.nodes) * _LEAST_SECOND_MESH)
        timed = varying(drift, np.zeros(drift.size, dtype=bool)).evaluator
        numbers = max(2 * len(timed.nodes), timed.pattern.size)
        require_room(numbers * _LEAST_SECOND_MESH)
        self.drift, self.calendar = drift, Calendar(drift)
        self.period = self.calendar.period(period)
        self.breaks = self.calendar.breaks(self.period)
        self._splits: Floats = np.empty(0)
        self.landings = Landings()
        require_room(numbers * self.mesh(1).size)
        if like:
            self._land()
            self._splits = like._carried_to(self)
        elif len(self.breaks):
            # A coefficient may leave a break with an infinite slope, as under a square root.
            parts = list(drift.system.timed_parts)
            with np.errstate(all="ignore"):
                self.resolve(lambda mesh: sampled(drift.model, parts, mesh.times))
        self._land()

    def _land(self) -> None:
        if varied_terms(self.drift):
            self.landings = landings(self.drift, self.mesh(2), self.breaks)

    def follow(self, mesh: Mesh, speeds: Mapping[Node, Floats]) -> None:
        """Add the edges that `speeds` call for, which depend on states and are given on `mesh`."""
        kinks, impulses, around, _ = landings(self.drift, mesh, self.breaks, speeds)
        self._splits = np.r_[self._splits, [] if self._crowded else kinks, impulses, around]

    @property
    def _corners(self) -> Floats:
        """The times towards which elements may have been halved."""
        return merged(np.r_[self.breaks, self.landings.kinks, self.landings.impulses], self.period)

    def resolve(self, functions: Callable[[Mesh], Floats]) -> None:
        """Halve elements, in all meshes, until `functions` are smooth on each."""
        for _ in range(16):
            mesh = Mesh(self._edges(0), 9, self._cells(0), self._lattice(0, 9))
            rough = mesh.roughness(functions(mesh)) > _ROUGH
            if not 0 < rough.sum() <= _MOST_SPLITS - len(self._splits):
                return
            self._splits = np.r_[self._splits, (mesh.edges[:-1] + mesh.widths / 2)[rough]]

    def _carried_to(self, other: "Season") -> Floats:
        """The splits, moved along with the breaks."""
        splits, old, new = self._splits / self.period, self._corners, other._corners
        if len(splits) and len(old) and len(new):
            old, new = old / self.period, new / other.period
            new = np.r_[new[-1] - 1, new, new[0] + 1]
            nearest = new[np.rint(np.interp(old, new, np.arange(len(new)))).astype(np.intp)]
            splits = splits + np.interp(splits, old, nearest - old, period=1)
        return splits * other.period

    @cached_property
    def _lags(self) -> Floats:
        """The constant lags, which carry a jump or kink to a later time."""
        varied = varied_terms(self.drift)
        delays = dict.fromkeys(t.delay for t in self.drift.evaluator.delayed if t not in varied)
        atoms: list[Any] = [delay_of(self.drift.model, delay).atoms() for delay in delays]
        lags = [lag for lags, masses in atoms for lag in lags[masses > 0.02]]
        return np.unique([0.0, *lags])

    @property
    def _crowded(self) -> bool:
        return len(self.breaks) > 40

    def mesh(self, level: int) -> Mesh:
        # With an odd number of points, a decay too fast for its element stays positive.
        order = (3 if self._crowded else 9) + 2 * level
        return Mesh(self._edges(level), order, self._cells(level), self._lattice(level, order))

    def _cells(self, level: int) -> int:
        cycles = [forcing.cycle or self.period for forcing in self.calendar.forcings.values()]
        return int(6 * 2**level * math.ceil(self.period / min(cycles, default=self.period) / 2))

    def _edges(self, level: int) -> Floats:
        period, breaks, crowded = self.period, self.breaks, self._crowded
        kinks, impulses, around, _ = self.landings
        if len(kinks) or len(impulses):
            some = kinks if level > 1 or not crowded else kinks[:0]
            breaks = merged(np.r_[breaks, some, impulses], period)
        for _ in range(3):
            later = merged(np.add.outer(breaks, self._lags).ravel(), period)
            if len(later) <= (4 * len(self.breaks) if crowded and level > 1 else 60 * 2**level):
                breaks = later
        corners = np.r_[breaks, breaks[0] + period] if len(breaks) else np.array([0.0, period])
        parts = np.ceil(
            np.diff(corners) / period * self._cells(level) * (4 if crowded else 1) - 1e-9
        )
        marks = np.r_[0, np.cumsum(np.maximum(parts, 1))]
        edges: Floats = np.interp(np.arange(marks[-1] + 1), marks, corners)
        if len(self._splits) or len(around):
            edges = merged(np.r_[edges, self._splits, around], period)
            edges = np.r_[edges, edges[0] + period]
        return edges

    def _lattice(self, level: int, order: int) -> Mesh | None:
        """Equal elements for densities, with edges at the rows of an evenly spaced table."""
        if not self._crowded:
            return None
        period, rows = self.period, self.breaks
        for forcing in self.calendar.forcings.values():
            times = merged(forcing.breakpoints(0, period), period)
            if 4 * len(times) > len(self.breaks):
                rows = times
                break
        count = min(round(period / np.median(np.diff(rows))), 2 * len(rows))
        count *= math.ceil(4 * self._cells(level) / count)
        return Mesh(rows[0] + np.linspace(0, period, count + 1), order, 1)
