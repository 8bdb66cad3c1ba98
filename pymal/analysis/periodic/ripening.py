"""A wait whose clock has a periodic speed, as operators on the functions of a mesh.

Those who entered during a winter leave at one instant, so a fixed wait is projected by carrying
each time of entry forward to its exit. Nothing is divided by the speed. A density, and the number
who are waiting, are integrals over the times of entry.
"""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from pymal.analysis.evaluator import Indices
from pymal.analysis.linear import Mask
from pymal.analysis.periodic.densities import coarsened
from pymal.analysis.periodic.mesh import require_room
from pymal.analysis.periodic.pace import Pace
from pymal.delays import Distribution
from pymal.delays.inside import Inside
from pymal.delays.panels import Panels
from pymal.parameters.fields import Floats

_HALVES = 0.5 ** np.arange(1, 15)
_TOWARDS_BOTH_ENDS = np.r_[_HALVES, 1 - _HALVES[1:]]

_RESOLUTION = 1e-12
"""The share of a period's development below which differences are mostly rounding."""

_GENERATIONS = 5
"""For so many, a winter may leave a kink in what a density passes on."""

_FORGOTTEN = 70.0
"""Cohorts are left out once their losses exceed this exponent."""


class Ripening:
    """From the inflow to those who finish `wait`, or who are still there if it is an `Inside`."""

    def __init__(self, pace: Pace, wait: Distribution) -> None:
        self.pace, self.wait = pace, wait
        self._spreads: dict[float, _Spread] = {}
        least = _RESOLUTION * 10 ** np.ceil(np.log10(pace.total))
        waits, masses, self._panels = coarsened(wait, least)
        later = waits >= least
        self._atoms, self._instant = (waits[later], masses[later]), masses[~later].sum()

    def matrix(self, decay: float, derivative: int, swings: Floats) -> Any:
        """With losses of the mean rate `decay` and these `swings`, or the slope by `decay`."""
        from scipy import sparse

        size, instant = self.pace.mesh.size, 0.0 if derivative else self._instant
        found = instant * sparse.identity(size, format="csr")
        if len(self._atoms[0]):
            found += self._cohorts.matrix(decay, derivative, swings)
        if len(self._panels.low):
            found += self._spread(decay).matrix(decay, derivative, swings)
        return found

    @cached_property
    def _cohorts(self) -> "_Cohorts":
        return _Cohorts(self.pace, *self._atoms)

    def _spread(self, decay: float) -> "_Spread":
        pace, period = self.pace, self.pace.mesh.period
        turns = self.wait.reach / pace.total + 1
        if decay > 0:
            turns = min(turns, 2 ** np.ceil(np.log2(_FORGOTTEN / (decay * period) + 1)))
        if turns not in self._spreads:
            factors = np.ones(pace.mesh.size) if isinstance(self.wait, Inside) else pace.speed
            self._spreads[turns] = _Spread(pace, self._panels, factors, turns * period)
        return self._spreads[turns]

    def response(self, decay: float) -> list[Floats]:
        """Functions that a mesh must resolve if it is to hold what the wait passes on."""
        pace, times = self.pace, self.pace.mesh.times
        waits, masses = (self.wait.delay if isinstance(self.wait, Inside) else self.wait).atoms()
        fixed = waits[(masses > 0.02) & (waits > 0), None]
        rows = [pace.speed, *(times - pace.reaching(pace.at(times) - fixed))]
        if masses.sum() < 1 - 1e-12:
            matrix, inflow = self.matrix(decay, 0, np.zeros(len(times))), np.ones(len(times))
            for _ in range(_GENERATIONS):
                rows.append(passed := matrix @ inflow)
                # Those who have finished add up in a state, which makes the next inflow.
                gathered = pace.mesh.swing(passed / (passed @ pace.mesh.weights or 1.0))
                inflow = 1 + gathered / max(np.ptp(gathered), pace.mesh.period / 100)
        return rows


def _surviving(
    lags: Floats, weights: Floats, decay: float, derivative: int, excess: Floats
) -> Floats:
    """The swing's `excess` is taken within the sum, since its exponential may be very steep."""
    with np.errstate(all="ignore"):
        found: Floats = weights * (-lags) ** derivative * np.exp(-decay * lags - excess)
    return found


class Mortal:
    """A `ripening` whose mortality has these `swings` about its mean."""

    def __init__(self, ripening: Ripening, swings: Floats) -> None:
        self.ripening, self._swings = ripening, swings

    def matrix(self, decay: float, derivative: int) -> Any:
        return self.ripening.matrix(decay, derivative, self._swings)

    def response(self, decay: float) -> list[Floats]:
        return self.ripening.response(decay)


def _gauss(low: Floats, high: Floats, count: int) -> tuple[Floats, Floats]:
    """The points and weights of a Gauss rule on each interval, one column an interval."""
    points, weights = legendre.leggauss(count)
    return low + np.outer(points + 1, high - low) / 2, np.outer(weights, high - low) / 2


class _Cohorts:
    """The Galerkin projection of the outflow from fixed `waits`."""

    def __init__(self, pace: Pace, waits: Floats, masses: Floats) -> None:
        mesh = self._mesh = pace.mesh
        steep = np.flatnonzero(pace.stalling)
        finer = mesh.edges[steep, None] + np.outer(mesh.widths[steep], _TOWARDS_BOTH_ENDS)
        marks = np.r_[pace.marks[:-1], pace.at(finer.ravel())]
        require_room(
            len(waits) * (len(marks) + len(mesh.widths)) * 3 * mesh.order * (mesh.order + 3)
        )

        # A piece is a stretch of entries in one element, whose exits lie in one element too.
        entries = (pace.reaching(marks - waits[:, None]) - mesh.edges[0]) % mesh.period
        cuts = np.sort(np.hstack([np.tile(mesh.edges, (len(waits), 1)), entries + mesh.edges[0]]))
        which, piece = np.nonzero(np.diff(cuts) > 1e-15 * mesh.period)
        low, high = cuts[which, piece], cuts[which, piece + 1]
        times, weights = _gauss(low, high, mesh.order + 2)
        then = mesh.holding((low + high) / 2)
        there = mesh.place(then, times)
        exits = pace.reaching(pace.within(then, there) + waits[which])
        now = mesh.holding(exits[len(exits) // 2])
        self._lags, self._weights = exits - times, weights * masses[which]
        self._trials = mesh.basis(there.T)
        self._now, self._then = now % len(mesh.widths), then % len(mesh.widths)
        sizes = mesh.period * mesh.weights.reshape(-1, mesh.order)[self._now]
        self._at_exits = mesh.basis(mesh.place(now, exits).T)
        self._tests = self._at_exits.transpose(0, 2, 1) / sizes[..., None]

    def matrix(self, decay: float, derivative: int, swings: Floats) -> Any:
        mesh, swings = self._mesh, swings.reshape(-1, self._mesh.order)
        excess = np.einsum("pqj,pj->qp", self._at_exits, swings[self._now])
        excess -= np.einsum("pqj,pj->qp", self._trials, swings[self._then])
        weights = _surviving(self._lags, self._weights, decay, derivative, excess)
        blocks = (self._tests * weights.T[:, None]) @ self._trials
        rows = self._now[:, None] * mesh.order + np.arange(mesh.order)
        return mesh.reading(rows.ravel(), self._then.repeat(mesh.order), blocks)


class _Spread:
    """At each time, the inflow weighted by `panels` at the development since, times `factors`.

    It looks back no further than `horizon`.
    """

    def __init__(self, pace: Pace, panels: Panels, factors: Floats, horizon: float) -> None:
        mesh = self._mesh = pace.mesh
        rows = np.flatnonzero(factors)
        now = mesh.times[rows, None]
        reached = pace.at(now.ravel())[:, None]
        ends, end = np.unique(np.r_[panels.high, panels.low], return_inverse=True)
        entries = np.where(
            ends > 0, np.clip(pace.reaching(reached - ends), now - horizon, now), now
        )
        first, last = (entries[:, places].ravel() for places in np.split(end, 2))

        # A piece is a stretch of entries in one element, and at one time in one panel.
        start = mesh.holding(first)
        counts = np.where(last > first, mesh.holding(last) - start + 1, 0)
        require_room((4 * counts.sum() + 2 * np.count_nonzero(counts) * mesh.order) * mesh.order)
        pair = np.repeat(np.arange(len(counts)), counts)
        then: Indices = np.arange(len(pair)) + (start - np.cumsum(counts) + counts)[pair]
        row, panel = np.divmod(pair, len(panels.low))
        begins, finishes = mesh.start_of(then), mesh.start_of(then + 1)
        low, high = np.maximum(first[pair], begins), np.minimum(last[pair], finishes)
        self._rows, self._then = rows[row], then % len(mesh.widths)

        def rule(own: Mask, count: int) -> tuple[Floats, Floats, Floats]:
            times, weights = _gauss(low[own], high[own], count)
            there, width = mesh.place(then[own], times), (panels.high - panels.low)[panel[own]]
            waited = reached[row[own], 0] - pace.within(then[own], there)
            shares = np.clip((waited - panels.low[panel[own]]) / width, 0, 1)
            weights *= panels.values(panel[own], shares.T).T * (factors[self._rows[own]] / width)
            return now[row[own], 0] - times, weights, there

        # A whole element is summed over its own points, with nothing to interpolate.
        self._whole = (low == begins) & (high == finishes)
        self._of_whole = rule(self._whole, mesh.order)[:2]
        *self._of_parts, there = rule(~self._whole, mesh.order + 3)
        self._trials = mesh.basis(there)

    def matrix(self, decay: float, derivative: int, swings: Floats) -> Any:
        now, then = swings[self._rows], swings.reshape(-1, self._mesh.order)[self._then]
        own, cut = self._whole, ~self._whole
        whole = _surviving(
            self._of_whole[0], self._of_whole[1], decay, derivative, now[own] - then[own].T
        )
        excess = now[cut] - np.einsum("qpj,pj->qp", self._trials, then[cut])
        parts = _surviving(self._of_parts[0], self._of_parts[1], decay, derivative, excess)
        entries = np.empty((len(self._rows), self._mesh.order))
        entries[self._whole] = whole.T
        entries[~self._whole] = np.einsum("qp,qpj->pj", parts, self._trials)
        return self._mesh.reading(self._rows, self._then, entries)


class Crowding:
    """How a change in the mortality moves a term of this `law`, mean mortality and `inflow`.

    The change's own mean and swing act as those of the mortality do.
    """

    def __init__(self, law: Mortal, losses: float, inflow: Floats) -> None:
        self._law, self._losses, self._inflow = law, losses, inflow

    def matrix(self, decay: float, derivative: int) -> Any:
        return self._matrix * (0.0 if derivative else 1.0)

    @cached_property
    def _matrix(self) -> Any:
        from scipy import sparse

        mesh, inflow = self._law.ripening.pace.mesh, sparse.diags(self._inflow)
        require_room(4 * mesh.size**2)
        passed, slope = (self._law.matrix(self._losses, k) @ inflow for k in (0, 1))
        swing, ones = mesh.swing(np.eye(mesh.size)).T, np.ones(mesh.size)
        found = passed @ swing - (passed @ ones)[:, None] * swing
        found += np.outer(slope @ ones, mesh.weights)
        # At the times when nobody was waiting, the three parts cancel.
        found[np.abs(found) < 1e-11 * np.outer(abs(passed) @ ones, mesh.period * mesh.weights)] = 0
        return sparse.csr_matrix(found)
