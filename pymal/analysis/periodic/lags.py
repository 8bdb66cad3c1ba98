"""Delays as operators on the functions of a mesh: Galerkin projections of weighted shifts."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.polynomial import chebyshev

from pymal.analysis.periodic.mesh import Mesh, require_room
from pymal.analysis.transits import Transit
from pymal.caching import kept_by_arguments
from pymal.delays import Constant, Distribution
from pymal.parameters.fields import Floats

Operator = Callable[[Floats], Floats]
"""Acts on functions, one a row."""

_LAG_NODES = 16

_MOST_CELLS = 4_000
"""Cells of a lattice that a density may span."""


class Law(Protocol):
    """An operator on the functions of one mesh, whose lag depends on the time."""

    def matrix(self, decay: float, derivative: int) -> Any:
        """With losses at the rate `decay` on the way, or the derivative by that."""


@dataclass(frozen=True)
class Varying(Transit):
    """A term that `law` gives. Its `delay` is only typical: it serves for first guesses."""

    law: Law


def delay_matrix(mesh: Mesh, transit: Transit, z: float = 0.0, derivative: int = 0) -> Any:
    """The matrix of e -> E[exp(-(mortality + z) T) e(t - T)], or its derivative by z."""
    from scipy import sparse

    if isinstance(transit, Varying):
        return transit.law.matrix(transit.mortality + z, derivative)
    if not transit.delay.reach:
        return sparse.identity(mesh.size, format="csr") * (0.0 if derivative else transit.survival)
    parts = [part.matrix(transit.mortality + z, derivative) for part in _parts(mesh, transit.delay)]
    return sum(parts[1:], parts[0])


def delay_operator(mesh: Mesh, transit: Transit, z: float = 0.0) -> Operator:
    """What `delay_matrix` does, without building it where it is wide."""
    if isinstance(transit, Varying):
        matrix = delay_matrix(mesh, transit, z)
        return lambda values: (matrix @ values.T).T
    if not transit.delay.reach:
        return lambda values: transit.survival * values
    parts = [part.operator(transit.mortality + z) for part in _parts(mesh, transit.delay)]
    return lambda values: sum((part(values) for part in parts[1:]), parts[0](values))


def is_wide(mesh: Mesh, transit: Transit) -> bool:
    """Whether the delay has a density that spans a table's many rows."""
    delay = transit.delay
    if isinstance(transit, Varying):
        return mesh.lattice is not None and not isinstance(delay, Constant)
    return bool(delay.reach) and any(isinstance(part, _Convolution) for part in _parts(mesh, delay))


@kept_by_arguments(10_000)
def _parts(mesh: Mesh, delay: Distribution) -> list["_Shifts | _Convolution"]:
    span = min(mesh.period, 2 * delay.reach)
    width = mesh.period / math.ceil(mesh.lag_cells * mesh.period / span)
    lattice = mesh.lattice
    if lattice is None or delay.reach > _MOST_CELLS * lattice.widths[0]:
        return [_Shifts(mesh, mesh, *delay.quadrature(width), width)]
    atoms = delay.atoms()
    lags, masses = delay.quadrature(lattice.widths[0])
    np.subtract.at(masses, np.searchsorted(lags, atoms[0]), atoms[1])
    parts: list[_Shifts | _Convolution] = []
    if len(atoms[0]):
        parts.append(_Shifts(mesh, mesh, *atoms, width))
    if len(lags) > len(atoms[0]):
        parts.append(_Convolution(mesh, lattice, lags, masses))
    return parts


def surviving(lags: Floats, masses: Floats, decay: float, derivative: int) -> Floats:
    with np.errstate(all="ignore"):
        found: Floats = masses * (-lags) ** derivative * np.exp(-decay * lags)
    return found


def _projected(mesh: Mesh, now: Floats, share: Floats, then: Floats, part: Floats) -> Floats:
    """The block that carries each piece of one element to a piece of another.

    The pieces have their middles at `then` and `now`, and are a `part` and a `share` of theirs.
    """
    tests = mesh.basis(now[:, None] + share[:, None] * mesh.points)
    trials = mesh.basis(then[:, None] + part[:, None] * mesh.points)
    tests *= np.outer(share, mesh.point_weights)[..., None] / mesh.point_weights
    blocks: Floats = (tests.transpose(0, 2, 1) @ trials).reshape(len(now), -1)
    return blocks


class _Shifts:
    """A weighted sum of shifts from `source` to `mesh`, each projected exactly."""

    def __init__(
        self, mesh: Mesh, source: Mesh, lags: Floats, masses: Floats, width: float
    ) -> None:
        self._mesh, self._lags, self._masses = mesh, lags, masses
        self._shape = mesh.size, source.size
        shifts, self._fold = self._folded(width)
        count = len(source.widths)
        require_room(len(shifts) * (len(mesh.widths) + count) * mesh.order**2)

        # A piece is a stretch of time that lies in one element both now and a shift earlier.
        moved = (source.edges[:-1] - mesh.edges[0] + shifts[:, None]) % mesh.period + mesh.edges[0]
        cuts = np.sort(np.hstack([np.tile(mesh.edges, (len(shifts), 1)), moved]), axis=1)
        self._shift, piece = np.nonzero(np.diff(cuts) > 1e-14 * mesh.period)
        low, high = cuts[self._shift, piece], cuts[self._shift, piece + 1]
        now, here = mesh.locate((low + high) / 2)
        then, there = source.locate((low + high) / 2 - shifts[self._shift])
        share, part = (high - low) / mesh.widths[now], (high - low) / source.widths[then]
        self._pieces = _projected(mesh, here, share, there, part)
        pairs, self._pair = np.unique(now * count + then, return_inverse=True)
        self._columns = pairs % count
        self._starts = np.searchsorted(pairs // count, np.arange(len(mesh.widths) + 1))

    def _folded(self, width: float) -> tuple[Floats, Any]:
        """Shifts that stand for all the lags, and the matrix that passes masses on to them.

        Many lags are wrapped into one period and shared out among a few points of each cell.
        """
        from scipy import sparse

        lags, period = self._lags, self._mesh.period
        few = len(lags) <= 2 * _LAG_NODES * self._mesh.lag_cells
        own = few | (np.isin(lags, lags[self._masses > 0.02]))
        position = lags[~own] % period / width
        cells, cell = np.unique(np.floor(position), return_inverse=True)
        nodes = chebyshev.chebpts1(_LAG_NODES)
        shares = chebyshev.chebvander(2 * (position % 1) - 1, _LAG_NODES - 1) @ np.linalg.inv(
            chebyshev.chebvander(nodes, _LAG_NODES - 1)
        )
        shifts = np.r_[lags[own], (width * (cells[:, None] + (nodes + 1) / 2)).ravel()]
        targets = own.sum() + _LAG_NODES * cell[:, None] + np.arange(_LAG_NODES)
        rows = np.r_[np.arange(own.sum()), targets.ravel()]
        columns = np.r_[np.flatnonzero(own), np.repeat(np.flatnonzero(~own), _LAG_NODES)]
        entries = np.r_[np.ones(own.sum()), shares.ravel()]
        return shifts, sparse.csr_matrix((entries, (rows, columns)), (len(shifts), len(lags)))

    def matrix(self, decay: float, derivative: int) -> Any:
        from scipy import sparse

        masses = surviving(self._lags, self._masses, decay, derivative)
        weights = (self._fold @ masses)[self._shift]
        gather = sparse.csr_matrix((weights, (self._pair, np.arange(len(weights)))))
        blocks = (gather @ self._pieces).reshape(-1, self._mesh.order, self._mesh.order)
        return sparse.bsr_matrix((blocks, self._columns, self._starts), self._shape).tocsr()

    def operator(self, decay: float) -> Operator:
        matrix = self.matrix(decay, 0)
        return lambda values: (matrix @ values.T).T


class _Convolution:
    """A density, applied on a `lattice` of equal elements.

    There a block depends only on how far apart its elements are, and is a polynomial in the lag
    between multiples of their width. So the integral over the lag is cheap and exact.
    """

    def __init__(self, mesh: Mesh, lattice: Mesh, lags: Floats, masses: Floats) -> None:
        self._lattice, self._lags, self._masses = lattice, lags, masses
        none, whole = np.zeros(1), np.ones(1)
        self._onto = _Shifts(lattice, mesh, none, whole, mesh.period).matrix(0.0, 0)
        self._back = _Shifts(mesh, lattice, none, whole, mesh.period).matrix(0.0, 0)
        cells, rest = np.divmod(lags / lattice.widths[0], 1)
        self._apart = np.r_[cells, cells + 1].astype(np.intp) % len(lattice.widths)
        share = np.r_[1 - rest, rest]
        now = np.r_[rest, rest - 1]
        self._pieces = _projected(lattice, now, share, -now, share)

    def _blocks(self, decay: float, derivative: int) -> Floats:
        """By how many elements earlier the source lies."""
        from scipy import sparse

        weights = np.tile(surviving(self._lags, self._masses, decay, derivative), 2)
        gather = sparse.csr_matrix((weights, (self._apart, np.arange(len(weights)))))
        order = self._lattice.order
        blocks: Floats = (gather @ self._pieces).reshape(-1, order, order)
        return blocks

    def matrix(self, decay: float, derivative: int) -> Any:
        from scipy import sparse

        blocks, count = self._blocks(decay, derivative), len(self._lattice.widths)
        require_room(count * blocks.size)
        columns = np.subtract.outer(np.arange(count), np.arange(len(blocks))).ravel() % count
        entries = np.tile(blocks, (count, 1, 1)), columns, len(blocks) * np.arange(count + 1)
        return self._back @ sparse.bsr_matrix(entries).tocsr() @ self._onto

    def operator(self, decay: float) -> Operator:
        blocks, order, size = self._blocks(decay, 0), self._lattice.order, self._lattice.size
        kernel = blocks[::-1].transpose(0, 2, 1).reshape(-1, order)

        def convolved(values: Floats) -> Floats:
            wrapped = np.r_[values[size - len(kernel) + order :], values]
            windows = sliding_window_view(wrapped, len(kernel))[::order]
            found: Floats = (np.ascontiguousarray(windows) @ kernel).ravel()
            return found

        return lambda values: np.array([self._back @ convolved(self._onto @ row) for row in values])
