"""How well the steps of a run sample its drivers: the parts of its rates that depend on time alone.

A method reads a driver at one or three times a step. Here it is also integrated between its own
switches and corners, which are found from its expression, so that no pulse is too short to be seen.
"""

import math
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import numpy as np

from pymal.caching import kept, kept_by_arguments
from pymal.language.system import BEFORE_START, System
from pymal.parameters.address import parse
from pymal.parameters.fields import Floats
from pymal.simulation.grid import Grid
from pymal.simulation.methods import Method
from pymal.simulation.plan import Job
from pymal.symbolic import graph
from pymal.symbolic.calculus import Valuation, evaluate
from pymal.symbolic.graph import Clock, Node, Parameter, Table
from pymal.symbolic.kinds import kinds, one_of_each
from pymal.symbolic.scalars import Unrolling
from pymal.symbolic.timed import MEETINGS, WAVES, of_time_alone, sides, timed_parts

# The error in a driver's integral is a share of what it delivers within this many steps either way.
_REACH = 16
# One switch off the grid, which only moves it by a part of a step, stays below this share.
_SUSPECT_SHARE = 0.04
_PASSABLE_SHARE, _RESOLVED_SHARE = 0.025, 0.005
_DIVISIONS = (2, 3, 4, 5, 6, 7, 8, 10, 12, 14, 15, 20, 25, 30, 50, 100, 200, 500, 1000, 2000, 5000)
_MOST_STEPS = 1 << 18
_MOST_CORNERS = 1 << 21
_MOST_ROWS = 32
_MOST_GROUPS = 24
_NUDGE = 1e-6  # of a step, as in the core's clock
_AFFINE = ("add", "subtract", "multiply", "negative", "divide", *graph.MARKS)
# Offsets from a corner, in steps, that close in on whatever rises or decays beside it.
_GRADED = 3.0 ** -np.arange(1, 9)
_MOST_GRADED = 10_000


class Miss(NamedTuple):
    """Near `time` the steps get a share of a driver wrong; at dt / `division` they do not."""

    share: float
    time: float
    division: int
    name: str


class Sampling(NamedTuple):
    """The worst miss, and the steps at the drivers' extremes.

    Each step comes with the factor by which a rate there may exceed those that the core probed.
    """

    miss: Miss | None = None
    extremes: tuple[tuple[float, int], ...] = ()


class Driver(NamedTuple):
    root: Node
    nodes: list[Node]
    leaves: list[Parameter | Table]
    delayed: bool
    angle: Node | None  # if it is only a shifted sinusoid, the operand of that

    @property
    def name(self) -> str:
        names = (leaf.name for leaf in self.leaves)
        owners = list(dict.fromkeys(parse(name).owner or name for name in names))
        if len(owners) == 1 and len(self.leaves) > 1:
            return str(owners[0])
        return "a function of t" + (f" built from {', '.join(owners[:6])}" if owners else "")


def sampling_of(job: Job) -> Sampling | None:
    """None if the rates have no driver."""
    return _sampling(job.system, job)[0] if job.system.varies else None


@kept_by_arguments(1, lambda job: (id(job.inputs), job.grid, job.first_step))
def _sampling(system: System, job: Job) -> tuple[Sampling, object]:
    drivers = _drivers(system, tuple(_groups(job, root) for root in _roots(system)))
    parts = [part for driver in drivers for part in _by_row(job, driver)]
    miss = max((part.miss for part in parts if part.miss), default=None)
    extremes = sorted({pair for part in parts for pair in part.extremes}, reverse=True)
    # The inputs are kept, so that no others take their id.
    return Sampling(miss, tuple(extremes)), job.inputs


@kept
def _roots(system: System) -> dict[Node, bool]:
    """The drivers, which may be arrays, and whether each is delayed."""
    system = system.scalar if system.small else system
    nodes = graph.ordered(system.drift, of_time_alone)
    terms = (n for n in nodes if graph.is_delayed(n) and BEFORE_START not in n.expression.args)
    in_delays = set(timed_parts(n for term in terms for n in (term.expression, term.mortality)))
    roots: dict[Node, bool] = {}
    divisors = {n.args[1] for n in nodes if n.op == "divide" and not of_time_alone(n)}
    for node in system.timed_parts:
        root = graph.apply("divide", graph.ONE, node) if node in divisors else node
        root = _unscaled(root)
        roots[root] = roots.get(root, False) or node in in_delays
    return roots


def _unscaled(root: Node) -> Node:
    """A constant factor changes no share, so rows and calls that differ in it share the work."""
    while (root := graph.single(root)).op in ("multiply", "negative", *graph.MARKS):
        varying = [arg for arg in root.args if arg.depends]
        if len(varying) > 1:
            break
        root = varying[0]
    return root


def _groups(job: Job, root: Node) -> tuple[int, ...]:
    """The entries of a driver to look at: one of each form, a spread, and those with extremes."""
    if root.size <= _MOST_GROUPS:
        return tuple(range(root.size))
    chosen = set(_typical(job.system, root))
    for node in graph.ordered([root], lambda node: not node.depends):
        if not node.depends and node.size == root.size:
            values = np.reshape(evaluate([node], job.rows.leaf)[0], (-1, root.size))
            chosen |= {int(values.min(axis=0).argmin()), int(values.max(axis=0).argmax())}
    return tuple(sorted(chosen))


@kept_by_arguments(64)
def _typical(system: System, root: Node) -> list[int]:
    forms = one_of_each(kinds([root], system.owners))[:_MOST_GROUPS]
    return [*forms, *range(0, root.size, root.size // 8)]


@kept_by_arguments(4)
def _drivers(system: System, groups: tuple[tuple[int, ...], ...]) -> list[Driver]:
    scalars: dict[Node, bool] = {}
    for (root, delayed), chosen in zip(_roots(system).items(), groups, strict=True):
        entries = Unrolling([root])
        for entry in (entries[index] for index in chosen):
            if entry.depends:
                entry = _unscaled(entry)
                scalars[entry] = scalars.get(entry, False) or delayed
    drivers = []
    for root, delayed in scalars.items():
        below = graph.ordered([root])
        leaves = list(filter(graph.is_named, below))
        varying = [node for node in below if node.depends]
        drivers.append(Driver(root, varying, leaves, delayed, _angle(varying)))
    return drivers


def _angle(nodes: list[Node]) -> Node | None:
    others = [node for node in nodes if node.op != "time" and not _is_affine(node)]
    if len(others) == 1 and others[0].op in WAVES:
        return others[0].args[0]
    return None


def _is_affine(node: Node) -> bool:
    varying = [bool(arg.depends) for arg in node.args]
    return node.op in _AFFINE and sum(varying) == 1 and (node.op != "divide" or varying[0])


def _by_row(job: Job, driver: Driver) -> Iterator[Sampling]:
    """The driver's sampling for the distinct values that its parameters have in the rows."""
    given: dict[Node, Any] = {leaf: job.rows.leaf(leaf) for leaf in driver.leaves}
    varied = [n for n, v in given.items() if graph.is_parameter(n) and isinstance(v, np.ndarray)]
    rows: list[list[float]] = [[]]
    if varied:
        distinct = np.unique(np.column_stack([given[node] for node in varied]), axis=0)
        spread = np.linspace(0, len(distinct) - 1, _MOST_ROWS).round().astype(int)
        rows = distinct[np.unique([*spread, *distinct.argmin(0), *distinct.argmax(0)])].tolist()
    first = job.first_step
    if driver.delayed and not first:
        first = -min(max(job.inputs.delays.lookback_steps), _MOST_STEPS // 2)
    for row in rows:
        values = given | dict(zip(varied, row, strict=True))
        yield _sampled(job.system, driver, values, job.grid, first, job.method)[0]


def _by_numbers(driver: Driver, values: dict[Node, Any], *run: Hashable) -> Hashable:
    return driver.root, *run, *(id(v) if isinstance(v, np.ndarray) else v for v in values.values())


@kept_by_arguments(256, _by_numbers)
def _sampled(
    system: System, driver: Driver, values: dict[Node, Any], grid: Grid, first: int, method: Method
) -> tuple[Sampling, object]:
    with np.errstate(all="ignore"):
        # The values are kept, so that no other table takes their ids.
        return _Curve(driver, values, grid, method).sampling(first), values


def probed_steps(first: int, last: int) -> list[int]:
    """Where the core estimates the fastest rate."""
    return [*range(first, last, max(16, int(last / 11.618))), last]


class _Curve:
    """A driver with numbers for its parameters. Positions count steps of the run from t0."""

    def __init__(self, driver: Driver, values: dict[Node, Any], grid: Grid, method: Method) -> None:
        self._driver, self._values, self._grid, self._method = driver, values, grid, method

    def sampling(self, first: int) -> Sampling:
        begin, last = max(first, 0), min(self._grid.steps, first + _MOST_STEPS)
        probes = np.array(probed_steps(begin, self._grid.steps), dtype=np.float64)
        period = self._period()
        miss = None
        if period > _REACH:  # a slow sinusoid hides nothing between steps
            if last - begin < period / 4:
                return Sampling()  # nor from the probes
            steps = np.arange(begin, min(last, begin + period + 1), dtype=np.float64)
            both = self._at(self._driver.root, np.concatenate([steps, probes]), _NUDGE)
            starts, probed = both[: len(steps)], both[len(steps) :]
        else:
            shares, starts = self._shares(first, last, 1)
            starts, probed = starts[begin - first :], self._at(self._driver.root, probes, _NUDGE)
            worst = first + int(np.argmax(shares >= 0.999 * shares.max()))
            if (share := float(shares.max())) > _SUSPECT_SHARE:
                division = self._division(max(first, worst - _REACH), min(last, worst + _REACH))
                miss = Miss(share, self._grid.time(worst), division, self._driver.name)
        return Sampling(miss, tuple(_extremes(begin, starts, probed)))

    def _period(self) -> float:
        """That of a sinusoid, in steps; 0 for any other driver."""
        if self._driver.angle is None:
            return 0.0
        angles = self._at(self._driver.angle, np.arange(2.0))
        return float(2 * np.pi / abs(angles[1] - angles[0]))

    def _at(self, node: Node, positions: Floats, nudge: float = 0.0) -> Floats:
        def time(clock: Clock) -> Floats:
            steps = positions + nudge if clock.inner else positions
            if clock.scheduled:
                steps = np.where(positions + nudge < 0, -0.5, steps)
            return self._grid.t0 + steps * self._grid.dt

        return np.broadcast_to(Valuation(known=self._values, time=time)([node])[0], positions.shape)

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
        if self._method.order > 1:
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
        if division > 1:  # a step to advise must also get the whole stretch right
            shares = np.maximum(shares, abs((width * readings[0] - exact).sum()) / size.sum())
        return np.nan_to_num(shares), starts

    def _with_corners(self, cuts: Floats) -> Floats:
        """`cuts`, and more around each position where an operation turns or changes its branch."""
        first, last = cuts[0], cuts[-1]
        margin = 1e-9 + 1e-14 * (abs(self._grid.t0) / self._grid.dt + abs(first) + abs(last))
        for node in self._driver.nodes:
            # Curves that meet are found by straight lines between the cuts, so they take turns.
            for _ in range(3 if node.op in MEETINGS else 1):
                corners = self._corners(node, cuts)
                if not len(corners):
                    break
                graded = node.op != "search" and len(corners) < _MOST_GRADED
                offsets = np.append(_GRADED if graded else [], margin)
                beside = np.add.outer(corners, np.append(-offsets, offsets)).ravel()
                cuts = np.union1d(cuts, beside[(first < beside) & (beside < last)])
        return cuts

    def _corners(self, node: Node, cuts: Floats) -> Floats:
        levels = np.zeros(1)
        if pair := sides(node):
            values = self._at(pair[0], cuts) - self._at(pair[1], cuts)
        elif node.op == "multiply" and node.args[0] is node.args[1]:
            values = self._at(node.args[0], cuts)
        elif node.op == "floor" or node.op in WAVES:
            values = self._at(node.args[0], cuts) / (1.0 if node.op == "floor" else np.pi / 2)
            levels = _whole_numbers(values)
        elif node.op == "search":
            values, levels = self._at(node.args[1], cuts), self._values[node.args[0]]
        else:
            return np.empty(0)
        return _crossings(cuts, values, levels)

    def _division(self, first: int, last: int) -> int:
        """Into how many parts a step must be cut: so as to meet the switches, if that can be."""
        passable, dt = None, self._grid.dt
        for division in _DIVISIONS:
            if passable and division > 50:
                break
            if _is_round(dt) and not _is_round(dt / division):
                continue
            share = self._shares(first, last, division)[0].max()
            if share < _RESOLVED_SHARE:
                return division
            if share < _PASSABLE_SHARE and not passable:
                passable = division
        return passable or _DIVISIONS[-1]


def _extremes(first: int, starts: Floats, probed: Floats) -> Iterator[tuple[float, int]]:
    """The first and last steps at each extreme of `starts`, as `Sampling` holds them."""
    low, high = (starts.min(), starts.max()) if len(starts) else (0.0, 0.0)
    swing = high - low
    for extreme in (high, low) if 0 < swing < math.inf else ():
        # A rate may be in proportion to the driver, or to its distance from the other extreme.
        gap = np.abs(probed - extreme).min()
        least = max(swing - gap, min(abs(low), abs(high)) if low * high > 0 else 0.0)
        factor = float(1 + gap / least) if least > 0 else math.inf
        near = first + np.flatnonzero(np.abs(starts - extreme) <= 0.01 * swing)
        yield from ((factor, step) for step in near[[0, -1]].tolist())


def _is_round(number: float) -> bool:
    return math.isclose(float(f"{number:.4g}"), number)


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
