"""Periodic functions as polynomials on elements, and the operators that act on them.

A function is its values at the Gauss points of each element. Derivatives and delays are Galerkin
projections, so jumps at the edges cost no accuracy. All operators are local in time: unlike a
Fourier series, they keep the digits of a solution that falls by many powers of ten in a dry season.
"""

import math
from functools import cached_property
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev, legendre

from pymal.analysis.evaluator import Indices
from pymal.analysis.transits import Transit
from pymal.delays import Distribution
from pymal.errors import LimitError
from pymal.limits import MAX_PERIODIC_ENTRIES
from pymal.parameters.fields import Floats

_LAG_NODES = 16


def require_room(entries: float) -> None:
    if entries > MAX_PERIODIC_ENTRIES:
        raise LimitError(
            f"The periodic analysis would need an array of {entries:.3g} numbers; the limit is "
            f"{MAX_PERIODIC_ENTRIES:,}. Use fewer groups, a table with fewer rows, or a shorter "
            "period."
        )


class Mesh:
    """Elements between `edges`, which span one period, with `order` points each.

    A delay's density is resolved on `lag_cells` cells.
    """

    def __init__(self, edges: Floats, order: int, lag_cells: int) -> None:
        self.edges, self.order, self.lag_cells = edges, order, lag_cells
        self.period, self.widths = float(edges[-1] - edges[0]), np.diff(edges)
        self.points, self.point_weights = legendre.leggauss(order)
        self._nodal = np.linalg.inv(legendre.legvander(self.points, order - 1))
        self.times = (edges[:-1, None] + np.outer(self.widths, self.points + 1) / 2).ravel()
        self.weights = np.outer(self.widths, self.point_weights).ravel() / 2 / self.period
        self.size = len(self.times)
        self._delays: dict[Distribution, _Delay] = {}

    def basis(self, local: Any) -> Floats:
        """The Lagrange polynomials at points of [-1, 1], along a new last axis."""
        powers = legendre.legvander(np.ravel(local), self.order - 1)
        found: Floats = (powers @ self._nodal).reshape(*np.shape(local), self.order)
        return found

    def locate(self, times: Floats) -> tuple[Indices, Floats]:
        """The element that holds each time, and the place within it, from -1 to 1."""
        wrapped = (times - self.edges[0]) % self.period + self.edges[0]
        element = np.clip(np.searchsorted(self.edges, wrapped) - 1, 0, len(self.widths) - 1)
        return element, 2 * (wrapped - self.edges[element]) / self.widths[element] - 1

    def interpolate(self, values: Floats, times: Floats) -> Floats:
        element, local = self.locate(times)
        pieces = values.reshape(len(values), -1, self.order)[:, element]
        found: Floats = (pieces * self.basis(local)).sum(axis=-1)
        return found

    def element_means(self, values: Floats) -> Floats:
        return values.reshape(*values.shape[:-1], -1, self.order) @ self.point_weights / 2

    def swing(self, rate: Floats) -> Floats:
        """The integral of `rate` less its mean, which is periodic."""
        pieces = (rate - rate @ self.weights).reshape(-1, self.order) * self.widths[:, None] / 2
        within = legendre.legval(self.points, legendre.legint(self._nodal, lbnd=-1))
        totals = pieces @ self.point_weights
        integral: Floats = (pieces @ within + (np.cumsum(totals) - totals)[:, None]).ravel()
        return integral - integral @ self.weights

    @cached_property
    def derivative(self) -> Any:
        """d/dt, with each element taking its starting value from the one before."""
        from scipy import sparse

        start, end = self.basis([-1.0, 1.0])
        inner = legendre.legval(self.points, legendre.legder(self._nodal)).T
        lift, count = start / self.point_weights, len(self.widths)
        before = sparse.eye(count, k=-1) + sparse.eye(count, k=count - 1)
        scale = sparse.diags(2 / self.widths)
        own = sparse.kron(scale, inner + np.outer(lift, start))
        return (own - sparse.kron(scale @ before, np.outer(lift, end))).tocsr()

    def delay(self, transit: Transit, z: float = 0.0, derivative: int = 0) -> Any:
        """The matrix of e -> E[exp(-(mortality + z) T) e(t - T)], or its derivative by z."""
        if transit.delay not in self._delays:
            self._delays[transit.delay] = _Delay(self, transit.delay)
        return self._delays[transit.delay].matrix(transit.mortality + z, derivative)


class _Delay:
    """A distribution as a weighted sum of shifts, each projected exactly on the mesh."""

    def __init__(self, mesh: Mesh, delay: Distribution) -> None:
        self._mesh = mesh
        span = min(mesh.period, 2 * delay.reach) or mesh.period
        width = mesh.period / math.ceil(mesh.lag_cells * mesh.period / span)
        self._lags, self._masses = delay.quadrature(width)
        shifts, self._fold = self._folded(width)
        count = len(mesh.widths)
        require_room(len(shifts) * 2 * count * mesh.order**2)

        # A piece is a stretch of time that lies in one element both now and a shift earlier.
        moved = (mesh.edges[:-1] - mesh.edges[0] + shifts[:, None]) % mesh.period + mesh.edges[0]
        cuts = np.sort(np.hstack([np.tile(mesh.edges, (len(shifts), 1)), moved]), axis=1)
        self._shift, piece = np.nonzero(np.diff(cuts) > 1e-14 * mesh.period)
        low, high = cuts[self._shift, piece], cuts[self._shift, piece + 1]
        sides = []
        for middle in ((low + high) / 2, (low + high) / 2 - shifts[self._shift]):
            element, local = mesh.locate(middle)
            share = ((high - low) / mesh.widths[element])[:, None]
            sides.append((element, share, mesh.basis(local[:, None] + share * mesh.points)))
        (now, share, tests), (then, _, trials) = sides
        tests *= (share * mesh.point_weights)[..., None] / mesh.point_weights
        self._pieces = (tests.transpose(0, 2, 1) @ trials).reshape(len(now), -1)
        pairs, self._pair = np.unique(now * count + then, return_inverse=True)
        self._columns = pairs % count
        self._starts = np.searchsorted(pairs // count, np.arange(count + 1))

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

        with np.errstate(all="ignore"):
            masses = self._masses * (-self._lags) ** derivative * np.exp(-decay * self._lags)
        weights = (self._fold @ masses)[self._shift]
        gather = sparse.csr_matrix((weights, (self._pair, np.arange(len(weights)))))
        order, size = self._mesh.order, self._mesh.size
        blocks = (gather @ self._pieces).reshape(-1, order, order)
        return sparse.bsr_matrix((blocks, self._columns, self._starts), (size, size)).tocsr()
