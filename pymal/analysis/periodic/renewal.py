"""R0 and the Floquet exponent of a large block, without factorising its equations.

With new infections and any other feedback cut, the variables can be solved for one after another,
each over the whole period. That passes the cut variables on by one generation, and the value sought
is the one at which this positive operator has the spectral radius 1.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymal.analysis.evaluator import Indices
from pymal.analysis.linear import Mask, components
from pymal.analysis.periodic.cyclic import Cyclic, grouped
from pymal.analysis.periodic.lags import Operator, delay_operator, is_wide
from pymal.analysis.periodic.mesh import Mesh, require_room
from pymal.analysis.progress import advance
from pymal.analysis.transits import Transit
from pymal.parameters.fields import Floats

_MANY = 24
"""Variables past which an LU of the whole period costs more than iterating."""

_MANY_UNKNOWNS = 12_000
"""The same for variables times the points of the mesh."""


class _UnsettledError(Exception):
    """The iteration gave no positive eigenfunction, as when generations are very short."""


class _Shape(NamedTuple):
    """An eigenfunction, a size for each of its rows, and one for each element of `mesh`."""

    mesh: Mesh
    vector: Floats
    units: Floats
    envelope: Floats


@dataclass
class Hint:
    """What one solution tells the next, on a finer mesh or with slightly other parameters."""

    shape: _Shape | None = None
    slope: float = 1.0
    failed: bool = False


def attempt(
    method: Callable[[Cyclic, float, Hint], float], block: Cyclic, start: float, hint: Hint
) -> float | None:
    """What `method` gives. None if an LU would be cheap, or if the iteration does not settle."""
    large = block.width > _MANY or block.width * block.mesh.size > _MANY_UNKNOWNS
    wide = any(is_wide(block.mesh, transit) for transit in set(block.transits))
    if (large or wide) and not hint.failed and block.cooperative and not block.timed.all():
        try:
            return method(block, start, hint)
        except _UnsettledError:
            hint.failed = block.width <= _MANY
    return None


def reproduction(block: Cyclic, start: float, hint: Hint) -> float:
    generation = _Generation(block, block.marked)
    sweep = generation.sweep(0.0)
    if not (generation.cut & ~block.marked).any():
        return start * generation.radius(sweep, 1 / start, hint)
    return _unit_radius(lambda u: generation.radius(sweep, math.exp(-u), hint), start, hint)


def exponent(block: Cyclic, start: float, hint: Hint) -> float:
    generation = _Generation(block, block.marked & (block.rows != block.columns))
    # The exponent exceeds that of each state on its own, at which the radius is infinite.
    wall = float((generation.diagonal @ block.mesh.weights)[~block.timed].max())
    above = start - wall if start > wall else 1 / block.mesh.period

    def radius(u: float) -> float:
        return generation.radius(generation.sweep(wall + math.exp(u)), 1.0, hint)

    return wall + _unit_radius(radius, above, hint)


def _unit_radius(radius: Callable[[float], float], start: float, hint: Hint) -> float:
    """The x at which `radius` (log x), which falls, is 1: by secants of its logarithm."""
    here, low, high = math.log(start), -math.inf, math.inf
    excess = math.log(radius(here))
    for _ in range(40):
        low, high = (here, high) if excess > 0 else (low, here)
        step = min(max(excess / hint.slope, -2.0), 2.0)
        if abs(excess) < 1e-12 or abs(step) < 1e-13:
            return math.exp(here + step)
        if not low < here + step < high:
            step = (low + high) / 2 - here
        here, before = here + step, excess
        excess = math.log(radius(here))
        if abs(step) > 1e-9 and (before - excess) / step > 0:
            hint.slope = (before - excess) / step
    raise _UnsettledError


class _Generation:
    """The operator of a block whose `cut` entries, and all that still close a loop, come late."""

    def __init__(self, block: Cyclic, cut: Mask) -> None:
        self.block = block
        rows, columns = block.rows, block.columns
        require_room(block.size * block.mesh.size * block.mesh.order)
        own = (rows == columns) & ~cut
        self.diagonal = np.zeros((block.size, block.mesh.size))
        np.add.at(self.diagonal, rows[own], block.values[own])
        loop = components(block.links_of(~cut))[1]
        self.cut = cut | (~own & (rows < block.size) & (loop[rows] == loop[columns]))
        self.read, place = np.unique(columns[self.cut], return_inverse=True)
        new = block.marked[self.cut]
        self._new, self._other = (
            _multiplier(rows[self.cut][k], place[k], block.values[self.cut][k], block.width)
            for k in (new, ~new)
        )
        self._has_other = not new.all()
        onward = np.flatnonzero(~own & ~self.cut)
        depth = _depths(block.width, rows[onward], columns[onward])
        count, self._levels = int(depth.max()) + 1, []
        for members, entries in zip(
            grouped(depth, count), grouped(depth[rows[onward]], count), strict=True
        ):
            chosen = onward[entries]
            local = np.searchsorted(members, rows[chosen])
            inflow = _multiplier(local, columns[chosen], block.values[chosen], len(members))
            self._levels.append((members, inflow))

    def sweep(self, z: float) -> Operator:
        """The solution for given sources, under growth `z`. It is written over them."""
        block, n = self.block, self.block.size
        delays = {k: delay_operator(block.mesh, k, z) for k in dict.fromkeys(block.transits)}
        steps = []
        for members, inflow in self._levels:
            states = members[members < n]
            solvers = []
            if len(rated := states[~block.timed[states]]):
                solvers.append((rated, _integrator(block.mesh, self.diagonal[rated] - z)))
            if len(timed := states[block.timed[states]]):
                solvers.append((timed, (-1 / self.diagonal[timed]).__mul__))
            alike: dict[Transit, list[int]] = {}
            for term in members[members >= n] - n:
                alike.setdefault(block.transits[term], []).append(term)
            for transit, terms in alike.items():
                solvers.append((n + np.array(terms), _swung(delays[transit], block.swings[terms])))
            steps.append((members, inflow, solvers))

        def solved(values: Floats) -> Floats:
            for members, inflow, solvers in steps:
                values[members] += inflow(values)
                for variables, solve in solvers:
                    values[variables] = solve(values[variables])
            return values

        return solved

    def radius(self, sweep: Operator, factor: float, hint: Hint) -> float:
        """The spectral radius, with new infections multiplied by `factor`."""
        block, mesh = self.block, self.block.mesh

        def after(vector: Floats) -> Floats:
            advance()
            sources = self._new(factor * vector)
            return sweep(sources + self._other(vector) if self._has_other else sources)

        if (known := hint.shape) and len(known.vector) == len(self.read):
            times = mesh.times * (known.mesh.period / mesh.period)
            vector, units = known.mesh.interpolate(known.vector, times), known.units
            envelope = known.envelope[known.mesh.locate(times)[0]]
        else:
            # A few generations from an even start show each variable's unit.
            vector, envelope = np.ones((len(self.read), mesh.size)), np.ones(mesh.size)
            with np.errstate(all="ignore"):
                for _ in range(8):
                    vector = vector + np.abs(after(vector)[self.read])
                vector = np.abs(after(vector)[self.read])
            units = vector.max(axis=1, keepdims=True)
        for _ in range(8):
            # Scaling by the size of the solution at each time spares its troughs from rounding.
            sizes = units * envelope
            if not (np.isfinite(sizes).all() and sizes.all()):
                break
            value, vector = _rightmost(lambda given: after(given)[self.read], vector, sizes)
            states = np.abs(after(vector)[: block.size])
            by_state = states / np.maximum(states.max(axis=1, keepdims=True), 1e-300)
            profile = mesh.element_means(by_state).max(axis=0)
            change = profile / envelope[:: mesh.order]
            if change.min() > 1e-2 * change.max():
                means = mesh.element_means(vector / sizes)
                if not means.min() > -1e-3 * means.max():
                    break
                hint.shape = _Shape(mesh, vector, units, profile)
                return value
            envelope = envelope * np.repeat(np.maximum(change / change.max(), 1e-10), mesh.order)
            vector = np.abs(vector)
        raise _UnsettledError


def _rightmost(operator: Operator, start: Floats, sizes: Floats) -> tuple[float, Floats]:
    """The rightmost eigenvalue and its eigenfunction, whose entries have about these `sizes`."""
    from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

    def scaled(vector: Floats) -> Floats:
        return (operator(vector.reshape(sizes.shape) * sizes) / sizes).ravel()

    def sharpened(vector: Floats) -> Floats:
        # A polynomial with positive coefficients has the same dominant eigenfunction.
        vector = vector + scaled(vector)
        for _ in range(5):
            vector = scaled(vector)
        return vector

    first = (start / sizes).ravel()
    # Little is needed where the next eigenvalue is far off, as it is unless groups barely mix.
    for step, vectors, restarts in ((scaled, 16, 10), (sharpened, 24, 60)):
        require_room(vectors * sizes.size / 2)
        matrix = LinearOperator((sizes.size,) * 2, step, dtype=float)
        try:
            _, found = eigs(
                matrix, 1, which="LR", v0=first, ncv=vectors, maxiter=restarts, tol=1e-13
            )
        except ArpackError:
            continue
        vector = (found[:, 0] / found[np.abs(found).argmax(), 0]).real
        image = scaled(vector)
        value = float(image @ vector / (vector @ vector))
        if np.linalg.norm(image - value * vector) < 1e-11 * value * np.linalg.norm(vector):
            return value, vector.reshape(sizes.shape) * sizes
    raise _UnsettledError


def _depths(count: int, heads: Indices, tails: Indices) -> Indices:
    """The longest path to each node of a graph without cycles."""
    depth = np.zeros(count, dtype=np.intp)
    while (short := depth[heads] <= depth[tails]).any():
        np.maximum.at(depth, heads[short], depth[tails[short]] + 1)
    return depth


def _multiplier(rows: Indices, columns: Indices, values: Floats, count: int) -> Operator:
    """The product with a matrix of `count` rows whose entries are functions, mostly constant."""
    from scipy import sparse

    fixed = np.ptp(values, axis=1) == 0
    used = int(columns.max(initial=0)) + 1
    constant = sparse.csr_matrix((values[fixed, 0], (rows[fixed], columns[fixed])), (count, used))
    if fixed.all():
        return lambda given: constant @ given[:used]
    rows, columns, values = rows[~fixed], columns[~fixed], values[~fixed]
    entries = np.ones(len(rows)), (rows, np.arange(len(rows)))
    add = sparse.csr_matrix(entries, (count, len(rows)))
    return lambda given: constant @ given[:used] + add @ (values * given[columns])


def _swung(delay: Operator, swings: Floats) -> Operator:
    if not swings.any():
        return delay
    factors = np.exp(swings)
    return lambda values: delay(factors * values) / factors


def _integrator(mesh: Mesh, rates: Floats) -> Operator:
    """From f to the periodic solution of x' = `rates` x + f, for several x at once."""
    if not (rates @ mesh.weights < 0).all():
        raise _UnsettledError
    own, lift, end = mesh.element_derivative
    shape = len(rates), len(mesh.widths), mesh.order
    kinds: dict[bytes, int] = {}
    first = [kinds.setdefault(rate.tobytes(), row) for row, rate in enumerate(rates)]
    distinct, kind = np.unique(first, return_inverse=True)
    pace = (2 / mesh.widths)[:, None]
    losses = rates.reshape(shape)[distinct, ..., None] * np.eye(mesh.order)
    inverses = np.linalg.inv(pace[..., None] * own - losses)
    carried = (pace * (inverses @ lift))[kind]
    inverses = inverses[kind] if len(distinct) > 1 else inverses
    # What is left of a value after 1, 2, 4, ... elements: the ends follow in as many passes.
    left = carried @ end
    strides: list[tuple[int, Floats]] = []
    while (stride := 2 ** len(strides)) < shape[1]:
        strides.append((stride, left[:, stride:].copy()))
        left[:, stride:] = left[:, stride:] * left[:, :-stride]

    def integrated(sources: Floats) -> Floats:
        within = np.einsum("...ij,...j->...i", inverses, sources.reshape(shape))
        ends = within @ end
        for stride, share in strides:
            ends[:, stride:] += share * ends[:, :-stride]
        start = ends[:, -1:] / (1 - left[:, -1:])
        starts = np.hstack([start, (ends + left * start)[:, :-1]])
        found: Floats = (within + carried * starts[..., None]).reshape(sources.shape)
        return found

    return integrated
