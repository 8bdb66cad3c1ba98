"""Periodic functions as polynomials on elements, and the operators that act on them.

A function is its values at the Gauss points of each element. Derivatives and delays are Galerkin
projections, so jumps at the edges cost no accuracy. All operators are local in time: unlike a
Fourier series, they keep the digits of a solution that falls by many powers of ten in a dry season.
"""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from pymal.analysis.evaluator import Indices
from pymal.errors import LimitError
from pymal.limits import MAX_PERIODIC_ENTRIES
from pymal.parameters.fields import Floats


def require_room(entries: float) -> None:
    if entries > MAX_PERIODIC_ENTRIES:
        raise LimitError(
            f"The periodic analysis would need an array of {entries:.3g} numbers; the limit is "
            f"{MAX_PERIODIC_ENTRIES:,}. Use fewer groups, a table with fewer rows, or a shorter "
            "period."
        )


def merged(times: Floats, period: float) -> Floats:
    """The times modulo the period, in order, without those that differ by rounding."""
    times = np.sort(times % period)
    return times[np.diff(times, append=times[:1] + period) > 1e-10 * period]


class Mesh:
    """Elements between `edges`, which span one period, with `order` points each.

    A delay's density is resolved on `lag_cells` cells, or else on the equal elements of `lattice`.
    """

    def __init__(
        self, edges: Floats, order: int, lag_cells: int, lattice: "Mesh | None" = None
    ) -> None:
        self.lattice = lattice
        self.edges, self.order, self.lag_cells = edges, order, lag_cells
        self.period, self.widths = float(edges[-1] - edges[0]), np.diff(edges)
        self.points, self.point_weights = legendre.leggauss(order)
        self._nodal = np.linalg.inv(legendre.legvander(self.points, order - 1))
        self.times = (edges[:-1, None] + np.outer(self.widths, self.points + 1) / 2).ravel()
        self.weights = np.outer(self.widths, self.point_weights).ravel() / 2 / self.period
        self.size = len(self.times)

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

    def holding(self, times: Floats) -> Indices:
        """The element that holds each time, counted on from one period to the next."""
        turns, rest = np.divmod(times - self.edges[0], self.period)
        own = np.searchsorted(self.edges[1:-1] - self.edges[0], rest, side="right")
        found: Indices = turns.astype(np.intp) * len(self.widths) + own
        return found

    def start_of(self, elements: Indices) -> Floats:
        turns, own = np.divmod(elements, len(self.widths))
        found: Floats = turns * self.period + self.edges[own]
        return found

    def place(self, elements: Indices, times: Floats) -> Floats:
        """Where the times lie in elements that `holding` gave, from -1 to 1."""
        shares = (times - self.start_of(elements)) / self.widths[elements % len(self.widths)]
        return np.clip(2 * shares - 1, -1, 1)

    def series(self, values: Floats) -> Floats:
        """A function's Legendre coefficients, one column an element."""
        return self._nodal @ values.reshape(-1, self.order).T

    def reading(self, rows: Indices, elements: Indices, entries: Floats) -> Any:
        """The matrix in which each of `rows` weights the points of an element by `entries`."""
        from scipy import sparse

        columns = elements[:, None] * self.order + np.arange(self.order)
        places = rows.repeat(self.order), columns.ravel()
        return sparse.csr_matrix((entries.ravel(), places), (self.size, self.size))

    def interpolate(self, values: Floats, times: Floats) -> Floats:
        element, local = self.locate(times)
        pieces = values.reshape(len(values), -1, self.order)[:, element]
        found: Floats = (pieces * self.basis(local)).sum(axis=-1)
        return found

    def element_means(self, values: Floats) -> Floats:
        return values.reshape(*values.shape[:-1], -1, self.order) @ self.point_weights / 2

    def swing(self, rate: Floats) -> Floats:
        """The integral of `rate` less its mean, which is periodic. There may be a rate a row."""
        excess = rate - (rate @ self.weights)[..., None]
        pieces = excess.reshape(*rate.shape[:-1], -1, self.order) * self.widths[:, None] / 2
        within = legendre.legval(self.points, legendre.legint(self._nodal, lbnd=-1))
        totals = pieces @ self.point_weights
        before = np.cumsum(totals, axis=-1) - totals
        integral = (pieces @ within + before[..., None]).reshape(rate.shape)
        found: Floats = integral - (integral @ self.weights)[..., None]
        return found

    def roughness(self, values: Floats) -> Floats:
        """For each element, the largest share of a function's integral in its last two degrees."""
        values = np.where(np.isfinite(values), values, 0.0)
        tails = np.abs(values.reshape(len(values), -1, self.order) @ self._nodal[-2:].T).max(axis=2)
        sizes = np.maximum(np.abs(values) @ self.weights, 1e-300)[:, None]
        found: Floats = (tails / sizes).max(axis=0, initial=0.0) * self.widths / self.period
        return found

    @cached_property
    def element_derivative(self) -> tuple[Floats, Floats, Floats]:
        """(own, lift, end): d/dt on [-1, 1] is own x - lift (end @ the x of the element before)."""
        start, end = self.basis([-1.0, 1.0])
        inner = legendre.legval(self.points, legendre.legder(self._nodal)).T
        lift = start / self.point_weights
        return inner + np.outer(lift, start), lift, end

    @cached_property
    def derivative(self) -> Any:
        """d/dt, with each element taking its starting value from the one before."""
        from scipy import sparse

        (own, lift, end), count = self.element_derivative, len(self.widths)
        before = sparse.eye(count, k=-1) + sparse.eye(count, k=count - 1)
        scale = sparse.diags(2 / self.widths)
        return (sparse.kron(scale, own) - sparse.kron(scale @ before, np.outer(lift, end))).tocsr()
