"""How well the steps of a run sample its drivers: the parts of its rates that depend on time alone.

A stepper reads a driver at one or three times a step. Here it is also integrated between its own
switches and corners, which are found from its expression, so that no pulse is too short to be seen.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from pymal.parameters.fields import Floats
from pymal.simulation.grid import Grid
from pymal.simulation.job import Job
from pymal.symbolic import graph
from pymal.symbolic.calculus import evaluate
from pymal.symbolic.graph import Node

# The error in a driver's integral is a share of what it delivers within this many steps either way.
_REACH = 16
# One switch off the grid, which only moves it by a part of a step, stays below this share.
_SUSPECT_SHARE = 0.04
_RESOLVED_SHARE = 0.005
_DIVISIONS = (2, 3, 4, 5, 6, 7, 8, 10, 12, 14, 15, 20, 25, 30, 50, 100, 200, 500, 1000)
_MOST_STEPS = 1 << 18
_MOST_CORNERS = 1 << 21
_MOST_ROWS = 32
_MOST_REMEMBERED = 256
_NUDGE = 1e-6  # of a step, as in the core's clock
_MEETINGS = ("less", "less_equal", "equal", "not_equal", "minimum", "maximum")
_WAVES = ("sin", "cos")


class Miss(NamedTuple):
    """Near `time` the steps get a share of a driver wrong; steps `division` times shorter do not."""

    share: float
    time: float
    division: int
    name: str


class Sampling(NamedTuple):
    """The worst miss, and steps at a driver's extremes: all, and those far from any probe's."""

    miss: Miss | None = None
    extremes: tuple[int, ...] = ()
    unprobed: tuple[int, ...] = ()


class Driver(NamedTuple):
    root: Node
    nodes: list[Node]
    leaves: list[Node]
    delayed: bool

    @property
    def name(self) -> str:
        names = (n.value if n.op == "table" else n.value[0] for n in self.leaves)
        owners = list(dict.fromkeys(name.rpartition(".")[0] or name for name in names))
        if len(owners) == 1 and len(self.leaves) > 1:
            return str(owners[0])
        return "a function of t" + (f" built from {', '.join(owners[:6])}" if owners else "")


def sampling_of(job: Job) -> Sampling | None:
    """None if the rates have no driver."""
    cache = job.system.cache
    drivers = cache.get("drivers")
    if drivers is None:
        drivers = cache["drivers"] = _drivers(job.system.drift)
    if not drivers:
        return None
    binding, span, found = cache.get("latest sampling", (None, None, None))
    if binding is not job.binding or span != (job.grid, job.first_step):
        parts = [part for driver in drivers for part in _by_row(job, driver)]
        found = Sampling(
            max((part.miss for part in parts if part.miss), default=None),
            tuple(dict.fromkeys(step for part in parts for step in part.extremes)),
            tuple(dict.fromkeys(step for part in parts for step in part.unprobed)),
        )
        cache["latest sampling"] = job.binding, (job.grid, job.first_step), found
    sampling: Sampling = found
    return sampling


def _drivers(rates: tuple[Node, ...]) -> list[Driver]:
    def of_time_alone(node: Node) -> bool:
        return bool(node.depends) and not node.depends & ~graph.ON_ANY_TIME

    nodes = graph.ordered(rates, of_time_alone)
    in_delays = set(graph.ordered(filter(graph.is_delayed, nodes), of_time_alone))
    roots: dict[Node, bool] = {}
    for node in filter(of_time_alone, nodes):
        root = node
        # A constant factor changes no share, so rows and calls that differ in it share the work.
        while root.op in ("multiply", "negative", *graph.MARKS):
            varying = [arg for arg in root.args if arg.depends]
            if len(varying) > 1:
                break
            root = varying[0]
        roots[root] = roots.get(root, False) or node in in_delays
    drivers = []
    for root, delayed in roots.items():
        below = graph.ordered([root])
        leaves = [node for node in below if node.op in ("parameter", "table")]
        drivers.append(Driver(root, [node for node in below if node.depends], leaves, delayed))
    return drivers


def _by_row(job: Job, driver: Driver) -> Iterator[Sampling]:
    """The driver's sampling for the distinct values that its parameters have in the rows."""
    given = {leaf: job.rows.leaf(leaf) for leaf in driver.leaves}
    varied = [n for n, v in given.items() if n.op == "parameter" and isinstance(v, np.ndarray)]
    rows: list[list[float]] = [[]]
    if varied:
        distinct = np.unique(np.column_stack([given[node] for node in varied]), axis=0)
        spread = np.linspace(0, len(distinct) - 1, _MOST_ROWS).round().astype(int)
        rows = distinct[np.unique([*spread, *distinct.argmin(0), *distinct.argmax(0)])].tolist()
    first = job.first_step
    if driver.delayed and not first:
        first = -min(max(job.binding.lookback_steps), _MOST_STEPS // 2)
    known = job.system.cache.setdefault("samplings", {})
    for row in rows:
        values = given | dict(zip(varied, row, strict=True))
        numbers = [hash(v.tobytes()) if isinstance(v, np.ndarray) else v for v in values.values()]
        key = (driver.root, job.grid, first, job.phases, *numbers)
        found = known.get(key)
        if found is None:
            if len(known) >= _MOST_REMEMBERED:
                known.clear()
            with np.errstate(all="ignore"):
                found = known[key] = _Curve(driver, values, job.grid, job.phases).sampling(first)
        yield found


def probed_steps(first: int, last: int) -> list[int]:
    """Where the core estimates the fastest rate."""
    return [*range(first, last, max(16, int(last / 11.618))), last]


class _Curve:
    """A driver with numbers for its parameters. Positions count steps of the run from t0."""

    def __init__(self, driver: Driver, values: dict[Node, Any], grid: Grid, phases: int) -> None:
        self._driver, self._values, self._grid, self._phases = driver, values, grid, phases

    def sampling(self, first: int) -> Sampling:
        last = min(
            self._grid.steps, first + min(_MOST_STEPS, self._steps_to_repeat() - min(first, 0))
        )
        shares, starts = self._shares(first, last, 1)
        worst, miss = int(shares.argmax()), None
        if shares[worst] > _SUSPECT_SHARE:
            around = max(first, first + worst - _REACH), min(last, first + worst + _REACH)
            time = self._grid.time(first + worst)
            miss = Miss(float(shares[worst]), time, self._division(*around), self._driver.name)

        begin = max(first, 0)
        starts = starts[begin - first :]
        probes = np.array(probed_steps(begin, self._grid.steps), dtype=np.float64)
        probed = self._at(self._driver.root, probes, _NUDGE)
        extremes: list[int] = []
        unprobed: list[int] = []
        swing = float(np.ptp(starts)) if len(starts) else 0.0
        for sign in (1, -1) if 0 < swing < math.inf else ():
            top = (sign * starts).max()
            at_top = begin + np.flatnonzero(sign * starts >= top - 0.01 * swing)
            steps = [int(at_top[0]), int(at_top[-1])]
            extremes += steps
            if (sign * probed).max() < top - 0.5 * swing:
                unprobed += steps
        return Sampling(miss, tuple(extremes), tuple(unprobed))

    def _at(self, node: Node, positions: Floats, nudge: float = 0.0) -> Floats:
        def leaf(node: Node) -> Any:
            if node.op != "time":
                return self._values[node]
            steps = positions + nudge if node.value.inner else positions
            if node.value.scheduled:
                steps = np.where(positions + nudge < 0, -0.5, steps)
            return self._grid.t0 + steps * self._grid.dt

        return np.broadcast_to(evaluate([node], leaf)[0], positions.shape)

    def _steps_to_repeat(self) -> int:
        """Steps that show all of a driver in which time enters through one steady wave."""
        waves = [node for node in self._driver.nodes if node.op in _WAVES]
        outside = graph.ordered([self._driver.root], lambda node: node.op in _WAVES)
        if len(waves) != 1 or any(node.op == "time" for node in outside):
            return _MOST_STEPS
        positions = np.array([0.0, 1.0, 0.618 * self._grid.steps + 1, self._grid.steps + 2])
        speeds = np.diff(self._at(waves[0].args[0], positions)) / np.diff(positions)
        smooth = not any(node.op in _MEETINGS for node in self._driver.nodes)
        if not (smooth and np.ptp(speeds) < 1e-6 * abs(speeds[0])):
            return _MOST_STEPS
        return 4 * _REACH + math.ceil(min(2 * math.pi / abs(speeds[0]), _MOST_STEPS))

    def _shares(self, first: int, last: int, division: int) -> tuple[Floats, Floats]:
        """For each step of dt / division: the error around it, and the driver at its start."""
        root, width = self._driver.root, 1 / division
        edges = np.arange(first * division, last * division + 1) / division
        cuts = self._with_corners(edges)
        middles, halves = (cuts[1:] + cuts[:-1]) / 2, np.diff(cuts) / 2
        left, right = (self._at(root, middles + side * halves / math.sqrt(3)) for side in (-1, 1))
        of_step = np.searchsorted(cuts, edges[:-1])
        exact = np.add.reduceat(halves * (left + right), of_step)
        size = np.add.reduceat(halves * (np.abs(left) + np.abs(right)), of_step)

        starts = self._at(root, edges[:-1], _NUDGE * width)
        if self._phases == 3:
            ends = self._at(root, edges[1:], -_NUDGE * width)
            readings = [(starts + 4 * self._at(root, edges[:-1] + width / 2) + ends) / 6]
        else:
            # Euler is half a step late on any slope. That is its order, and nothing is lost.
            following = np.append(starts[1:], self._at(root, edges[-1:], -_NUDGE * width))
            readings = [starts, (starts + following) / 2]
        # Errors of opposite sign in neighbouring steps only move a delivery a little.
        fading = np.bartlett(_REACH + 1)
        errors = [np.abs(_around(width * reading - exact, fading)) for reading in readings]
        nearby = _around(size, np.ones(2 * _REACH + 1))
        shares = np.minimum.reduce(errors) / np.maximum(nearby, 1e-4 * nearby.max())
        return np.nan_to_num(shares), starts

    def _with_corners(self, cuts: Floats) -> Floats:
        """`cuts`, and both sides of each position where an operation changes its branch."""
        first, last = cuts[0], cuts[-1]
        for node in self._driver.nodes:
            if node.op in _MEETINGS:
                values = self._at(node.args[0], cuts) - self._at(node.args[1], cuts)
                levels = np.zeros(1)
            elif node.op == "absolute" or (node.op == "multiply" and node.args[0] is node.args[1]):
                values, levels = self._at(node.args[0], cuts), np.zeros(1)
            elif node.op == "floor":
                values = self._at(node.args[0], cuts)
                levels = _whole_numbers(values)
            elif node.op == "search":
                values, levels = self._at(node.args[1], cuts), self._values[node.args[0]]
            else:
                continue
            corners = _crossings(cuts, values, levels)
            margin = 1e-9 + 1e-14 * (abs(self._grid.t0) / self._grid.dt + abs(last))
            beside = np.concatenate([corners - margin, corners + margin])
            if len(beside):
                cuts = np.union1d(cuts, beside[(first < beside) & (beside < last)])
        return cuts

    def _division(self, first: int, last: int) -> int:
        """Into how many parts a step must be cut: so as to meet the switches, if that can be."""
        passable = None
        for division in _DIVISIONS:
            if passable and division > 50:
                break
            share = self._shares(first, last, division)[0].max()
            if share < _RESOLVED_SHARE:
                return division
            if share < _SUSPECT_SHARE and not passable:
                passable = division
        return passable or _DIVISIONS[-1]


def _around(values: Floats, weights: Floats) -> Floats:
    return np.convolve(values, weights)[len(weights) // 2 :][: len(values)]


def _whole_numbers(values: Floats) -> Floats:
    low, high = values.min(), values.max()
    return np.arange(np.floor(low), high + 1) if high - low < _MOST_CORNERS else np.empty(0)


def _crossings(positions: Floats, values: Floats, levels: Floats) -> Floats:
    """Where straight lines between the `values` pass any of the ascending `levels`."""
    rank = np.searchsorted(levels, values, side="right")
    counts = np.abs(np.diff(rank))
    if counts.sum() > _MOST_CORNERS:
        counts = np.minimum(counts, max(1, _MOST_CORNERS // len(counts)))
    cell = np.repeat(np.arange(len(counts)), counts)
    within = np.arange(len(cell)) - (np.cumsum(counts) - counts)[cell]
    level = levels[np.minimum(rank[cell], rank[cell + 1]) + within]
    share = (level - values[cell]) / (values[cell + 1] - values[cell])
    found: Floats = positions[cell] + share * (positions[cell + 1] - positions[cell])
    return found
