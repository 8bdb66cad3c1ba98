"""A density held as polynomials on panels, and the integrals taken from it."""

import math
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

# Gauss-Legendre on [0, 1]: exact for a panel's polynomial times another of degree 24, which
# stands for exp(-x) over this much of x.
_NODES = (legendre.leggauss(ORDER)[0] + 1) / 2
_WEIGHTS = np.linalg.solve(legendre.legvander(2 * _NODES - 1, ORDER - 1).T, np.eye(ORDER)[0])
_DECAY_RESOLVED = 10.0
_DECAY_TO_UNDERFLOW = 750.0

_BLOCKS = (256, 16)
_VALUES_AT_ONCE = 200_000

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
        return self.coefficients @ INTEGRALS

    def select(self, which: NDArray[np.bool_] | Indices) -> "Panels":
        return Panels(self.low[which], self.high[which], self.coefficients[which])

    def weighted(self, weight: float) -> "Panels":
        return self._replace(coefficients=self.coefficients * weight)

    def stretched(self, factor: float) -> "Panels":
        return Panels(self.low * factor, self.high * factor, self.coefficients)

    def values(self, rows: Indices, shares: Floats) -> Floats:
        """Mass per unit share of panel ``rows[i]``, at the shares ``shares[i]`` of its width."""
        series = self.coefficients[rows].T[:, :, None]
        values: Floats = 2 * chebyshev.chebval(2 * shares - 1, series, tensor=False)
        return values

    def mass_above(self, t: Floats) -> Floats:
        """The mass above each lag, for panels that do not overlap."""
        panels = self.select(np.argsort(self.low))
        rows = np.minimum(np.searchsorted(panels.high, t), len(panels.low) - 1)
        low, high = panels.low[rows, None], panels.high[rows, None]
        left = np.clip((high - t[:, None]) / (high - low), 0, 1)
        later = np.append(panels.masses[:0:-1].cumsum()[::-1], 0)
        above: Floats = later[rows] + (left * panels.values(rows, 1 - left * _NODES)) @ _WEIGHTS
        return above

    def cut_at_multiples(self, width: float) -> tuple[Floats, Floats, Indices]:
        """A Gauss rule for each piece that multiples of `width` cut the panels into.

        Returns the lags and the masses, one row a piece, and the cell that each piece is in.
        """
        low, high = _in_cells(self, width)
        rows, cells = _ranges(np.floor(low), np.ceil(high))
        offsets, masses = _piece_rule(self, width, rows, cells, 0.0)
        return (cells[:, None] + offsets) * width, masses, cells

    def rule(self) -> tuple[Floats, Floats]:
        """The lags and masses of a Gauss rule on each panel, one row a panel."""
        masses = 2 * self.coefficients @ chebyshev.chebvander(2 * _NODES - 1, ORDER - 1).T
        return self.low[:, None] + np.outer(self.high - self.low, _NODES), masses * _WEIGHTS

    def cell_moments(self, width: float, mortality: float, count: int) -> Floats:
        """See `Distribution.cell_moments`."""
        moments = np.zeros((count, 3))
        decay = mortality * width
        low, high = _in_cells(self, width)
        start = np.ceil(low)
        for size in _BLOCKS:
            blocks = np.maximum(np.floor(high) - start, 0) // size
            if blocks.any():
                _add_blocks(moments, self, width, decay, start, blocks, size)
                start += blocks * size
        # What is left of each panel: part of a cell before the blocks, and the cells after them.
        before, after = _ranges(np.floor(low), np.ceil(low)), _ranges(start, np.ceil(high))
        rows, cells = map(np.concatenate, zip(before, after, strict=True))
        step = _VALUES_AT_ONCE // len(_composite(decay)[0])
        for first in range(0, len(rows), step):
            part = slice(first, first + step)
            offsets, masses = _piece_rule(self, width, rows[part], cells[part], decay)
            masses *= np.exp(-decay * (cells[part, None] + offsets))
            for power in range(3):
                np.add.at(moments[:, power], cells[part], (masses * offsets**power).sum(axis=1))
        return moments


NO_PANELS = Panels(np.empty(0), np.empty(0), np.empty((0, ORDER)))


def _in_cells(panels: Panels, width: float) -> tuple[Floats, Floats]:
    # Counting in cells keeps each cell exactly 1 wide, where j * width would round.
    high = panels.high / width
    return np.minimum(panels.low / width, np.nextafter(high, 0)), high


def _ranges(starts: Floats, stops: Floats) -> tuple[Indices, Indices]:
    """Each (i, j) with ``starts[i] <= j < stops[i]``."""
    counts = np.maximum(stops - starts, 0).astype(np.intp)
    rows = np.repeat(np.arange(len(counts)), counts)
    return rows, np.arange(len(rows)) + (starts.astype(np.intp) - counts.cumsum() + counts)[rows]


def _composite(decay: float) -> tuple[Floats, Floats]:
    """A rule on [0, 1] that resolves exp(-decay x) for as long as that does not underflow."""
    parts = max(math.ceil(min(abs(decay), _DECAY_TO_UNDERFLOW) / _DECAY_RESOLVED), 1)
    return (np.arange(parts)[:, None] + _NODES).ravel() / parts, np.tile(_WEIGHTS, parts) / parts


def _surviving_share(decay: float) -> float:
    return _DECAY_TO_UNDERFLOW / max(decay, _DECAY_TO_UNDERFLOW)


def _piece_rule(
    panels: Panels, width: float, rows: Indices, cells: Indices, decay: float
) -> tuple[Floats, Floats]:
    """Offsets into the cell, and masses, for the part of panel ``rows[i]`` in ``cells[i]``."""
    low, high = (ends[rows, None] for ends in _in_cells(panels, width))
    nodes, weights = _composite(decay)
    cell = cells[:, None]
    start = np.maximum(low - cell, 0)
    length = np.minimum(np.minimum(high - cell, 1) - start, _surviving_share(decay))
    shares = (np.maximum(cell - low, 0) + length * nodes) / (high - low)
    return start + length * nodes, panels.values(rows, shares) * (length / (high - low)) * weights


def _add_blocks(
    moments: Floats,
    panels: Panels,
    width: float,
    decay: float,
    start: Floats,
    blocks: Floats,
    size: int,
) -> None:
    """Add ``blocks[i]`` runs of `size` whole cells of each panel i, from the cell ``start[i]``.

    Over any run the density is a polynomial, so one matrix takes its samples to all the moments.
    """
    nodes, weights = (array * _surviving_share(decay) for array in _composite(decay))
    basis = chebyshev.chebvander(2 * (np.arange(size)[:, None] + nodes) / size - 1, ORDER - 1)
    kernel = (weights * np.exp(-decay * nodes))[:, None] * nodes[:, None] ** np.arange(3)
    to_moments = TO_COEFFICIENTS @ (np.moveaxis(basis, 2, 0) @ kernel).reshape(ORDER, -1)

    rows, positions = _ranges(np.zeros_like(blocks), blocks)
    low, high = (ends[rows, None] for ends in _in_cells(panels, width))
    firsts = (start[rows] + size * positions).astype(np.intp)
    step = _VALUES_AT_ONCE // max(size, ORDER)
    for begin in range(0, len(rows), step):
        part = slice(begin, begin + step)
        span = high[part] - low[part]
        shares = (firsts[part, None] - low[part] + size * (POINTS + 1) / 2) / span
        found = ((panels.values(rows[part], shares) / span) @ to_moments).reshape(-1, size, 3)
        found *= np.exp(-decay * (firsts[part, None] + np.arange(size)))[:, :, None]
        breaks = np.flatnonzero(np.diff(rows[part])) + 1
        for run, cells in zip(np.split(found, breaks), np.split(firsts[part], breaks), strict=True):
            moments[cells[0] : cells[-1] + size] += run.reshape(-1, 3)
