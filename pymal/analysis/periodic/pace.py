"""Development: the integral of a periodic speed, and the times at which it reaches an amount."""

from functools import cached_property

import numpy as np
from numpy.polynomial import legendre

from pymal.analysis.evaluator import Indices
from pymal.analysis.linear import Mask
from pymal.analysis.periodic.mesh import Mesh
from pymal.parameters.fields import Floats


class Pace:
    """A `speed` at the times of `mesh`. Times and elements count on from one period to the next.

    Attributes
    ----------
    marks, total
        The development at each edge, from 0, and that of a period.
    """

    def __init__(self, mesh: Mesh, speed: Floats) -> None:
        self.mesh, self.speed = mesh, speed
        self._slopes = mesh.series(speed) * mesh.widths / 2
        self._gains = legendre.legint(self._slopes, lbnd=-1)
        self.marks = np.r_[0.0, np.cumsum(2 * self._slopes[0])]
        self.total = float(self.marks[-1])

    @cached_property
    def still(self) -> Mask:
        """The elements in which nothing develops."""
        return np.asarray(~self.speed.reshape(-1, self.mesh.order).any(axis=1))

    @cached_property
    def stalling(self) -> Mask:
        """The elements in which the speed comes near 0, so that time is steep in development."""
        speeds = self.speed.reshape(-1, self.mesh.order)
        return np.asarray(2 * speeds.min(axis=1) < speeds.max(axis=1))

    def within(self, elements: Indices, local: Floats) -> Floats:
        """The development at some places of each element, one column an element."""
        turns, own = np.divmod(elements, len(self.mesh.widths))
        gained = legendre.legval(local, self._gains[:, own], tensor=False)
        found: Floats = turns * self.total + self.marks[own] + gained
        return found

    def at(self, times: Floats) -> Floats:
        elements = self.mesh.holding(times)
        return self.within(elements, self.mesh.place(elements, times))

    def reaching(self, amounts: Floats) -> Floats:
        """The first time at which each amount is reached."""
        mesh, marks = self.mesh, self.marks
        turns = np.ceil(amounts.ravel() / self.total) - 1
        left = np.clip(amounts.ravel() - turns * self.total, 1e-300, self.total)
        own = np.searchsorted(marks, left) - 1
        local = self._solved(own, left - marks[own])
        times: Floats = turns * mesh.period + mesh.edges[own] + mesh.widths[own] * (local + 1) / 2
        return times.reshape(amounts.shape)

    def exits(self, entries: Floats, wait: float | Floats) -> Floats:
        """When those who enter at these times have waited."""
        return self.reaching(self.at(entries) + wait)

    def _solved(self, own: Indices, gains: Floats) -> Floats:
        """Where in each element so much is gained: Newton's method within a shrinking bracket."""
        found: Floats = 2 * gains / np.diff(self.marks)[own] - 1
        active, low, high = np.arange(len(own)), np.full(len(own), -1.0), np.ones(len(own))
        for _ in range(60):
            here, elements = found[active], own[active]
            excess = legendre.legval(here, self._gains[:, elements], tensor=False) - gains[active]
            low, high = np.where(excess < 0, here, low), np.where(excess < 0, high, here)
            with np.errstate(all="ignore"):
                new = here - excess / legendre.legval(here, self._slopes[:, elements], tensor=False)
            close = np.abs(excess) <= 4e-15 * self._slopes[0, elements]
            new = np.where((low <= new) & (new <= high), new, (low + high) / 2)
            found[active] = np.where(close, here, new)
            going = ~close & (np.abs(new - here) > 1e-13)
            if not going.any():
                break
            active, low, high = active[going], low[going], high[going]
        return found
