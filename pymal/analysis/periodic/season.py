"""How a model's equations depend on time: their period, and where they jump or kink."""

import math
from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np

from pymal.analysis.drift import Drift
from pymal.analysis.periodic.mesh import Mesh, require_room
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
        return _merged(np.concatenate([np.empty(0), *found]), period)


def _merged(times: Floats, period: float) -> Floats:
    """The times modulo the period, in order, without those that differ by rounding."""
    times = np.sort(times % period)
    return times[np.diff(times, append=times[:1] + period) > 1e-10 * period]


class Season:
    """One period of a periodic drift, and the meshes that resolve it."""

    def __init__(self, drift: Drift, period: float | None) -> None:
        # No value is given without the second mesh, so a model too large for it is refused now.
        require_room(2 * len(drift.evaluator.nodes) * _LEAST_SECOND_MESH)
        numbers = max(2 * len(drift.evaluator.nodes), drift.evaluator.pattern.size)
        require_room(numbers * _LEAST_SECOND_MESH)
        self.drift, self.calendar = drift, Calendar(drift)
        self.period = self.calendar.period(period)
        self.breaks = self.calendar.breaks(self.period)
        require_room(numbers * self.mesh(1).size)

    @cached_property
    def _lags(self) -> Floats:
        """The constant lags, which carry a jump or kink to a later time."""
        delays = dict.fromkeys(term.delay for term in self.drift.evaluator.delayed)
        atoms: list[Any] = [delay_of(self.drift.model, delay).atoms() for delay in delays]
        lags = [lag for lags, masses in atoms for lag in lags[masses > 0.02]]
        return np.unique([0.0, *lags])

    def mesh(self, level: int) -> Mesh:
        period, breaks = self.period, self.breaks
        crowded = len(breaks) > 40
        for _ in range(3):
            later = _merged(np.add.outer(breaks, self._lags).ravel(), period)
            if len(later) <= (4 * len(self.breaks) if crowded and level > 1 else 60 * 2**level):
                breaks = later
        cycles = [forcing.cycle or period for forcing in self.calendar.forcings.values()]
        cells = 6 * 2**level * math.ceil(period / min(cycles, default=period) / 2)
        corners = np.r_[breaks, breaks[0] + period] if len(breaks) else np.array([0.0, period])
        parts = np.ceil(np.diff(corners) / period * cells * (4 if crowded else 1) - 1e-9)
        marks = np.r_[0, np.cumsum(np.maximum(parts, 1))]
        edges = np.interp(np.arange(marks[-1] + 1), marks, corners)
        # With an odd number of points, a decay too fast for its element stays positive.
        return Mesh(edges, (3 if crowded else 9) + 2 * level, cells)
