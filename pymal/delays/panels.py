"""A density held as polynomials on panels."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, legendre
from numpy.typing import NDArray

from pymal.parameters.fields import Floats

ORDER = 24
"""Coefficients of one panel's polynomial."""

POINTS = chebyshev.chebpts2(ORDER)
"""Where a panel is sampled, on [-1, 1]. The ends are among them, so no jump hides in a margin."""

TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(POINTS, ORDER - 1)).T
INTEGRALS = np.array([0.0 if k % 2 else 2 / (1 - k * k) for k in range(ORDER)])

# Gauss-Legendre on [0, 1]: exact for a panel's polynomial times another of degree 24. NumPy's own
# weights are a little less accurate than these.
NODES = (legendre.leggauss(ORDER)[0] + 1) / 2
WEIGHTS = np.linalg.solve(legendre.legvander(2 * NODES - 1, ORDER - 1).T, np.eye(ORDER)[0])

Indices = NDArray[np.intp]


class Panels(NamedTuple):
    """A density as a sum of polynomials, each on its own interval. Intervals may overlap.

    A row of `coefficients` is a Chebyshev series on [-1, 1] whose integral there is the panel's
    mass. So a panel only a few floats wide keeps its mass, however its ends are rounded.
    """

    low: Floats
    high: Floats
    coefficients: Floats

    @classmethod
    def flat(cls, low: Floats, high: Floats, masses: Floats) -> "Panels":
        coefficients = np.zeros((len(masses), ORDER))
        coefficients[:, 0] = masses / 2
        return cls(low, high, coefficients).select(masses > 0)

    @classmethod
    def joined(cls, parts: Sequence["Panels"]) -> "Panels":
        return cls(*map(np.concatenate, zip(NO_PANELS, *parts, strict=True)))

    @property
    def masses(self) -> Floats:
        return np.asarray(self.coefficients @ INTEGRALS)

    def select(self, which: NDArray[np.bool_] | Indices) -> "Panels":
        return Panels(self.low[which], self.high[which], self.coefficients[which])

    def weighted(self, weight: float) -> "Panels":
        return self._replace(coefficients=self.coefficients * weight)

    def stretched(self, factor: float) -> "Panels":
        return Panels(self.low * factor, self.high * factor, self.coefficients)

    def values(self, rows: Indices, shares: Floats) -> Floats:
        """Mass per unit share of panel ``rows[i]``, at the shares ``shares[i]`` of its width."""
        # Transposed, so that NumPy's inner loops run over the long axis.
        series, points = self.coefficients.T[:, rows].copy(), (2 * shares - 1).T.copy()
        return np.asarray(2 * chebyshev.chebval(points, series, tensor=False).T, dtype=float)

    def mass_above(self, t: Floats) -> Floats:
        """The mass above each lag, for panels that do not overlap."""
        panels = self.select(np.argsort(self.low))
        rows = np.minimum(np.searchsorted(panels.high, t), len(panels.low) - 1)
        low, high = panels.low[rows, None], panels.high[rows, None]
        left = np.clip((high - t[:, None]) / (high - low), 0, 1)
        later = np.append(panels.masses[:0:-1].cumsum()[::-1], 0)
        above: Floats = later[rows] + (left * panels.values(rows, 1 - left * NODES)) @ WEIGHTS
        return above

    def rule(self) -> tuple[Floats, Floats]:
        """The lags and masses of a Gauss rule on each panel, one row a panel."""
        masses = 2 * self.coefficients @ chebyshev.chebvander(2 * NODES - 1, ORDER - 1).T
        return self.low[:, None] + np.outer(self.high - self.low, NODES), masses * WEIGHTS


NO_PANELS = Panels(np.empty(0), np.empty(0), np.empty((0, ORDER)))
