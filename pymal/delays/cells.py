"""Integrals of panels over cells of one width."""

import math

import numpy as np
from numpy.polynomial import chebyshev

from pymal.delays.panels import NODES, ORDER, POINTS, TO_COEFFICIENTS, WEIGHTS, Indices, Panels
from pymal.parameters.fields import Floats

# One Gauss rule resolves exp(-x) over this much of x.
_DECAY_RESOLVED = 10.0
_DECAY_TO_UNDERFLOW = 750.0

_BLOCKS = (256, 32, 4)
_VALUES_AT_ONCE = 200_000


class Cells:
    """Panels laid over the cells [j width, (j + 1) width] for j below `count`.

    A panel runs from `_start` of the way into the cell `_first` to `_stop` of the way into the
    cell `_last`. Exact remainders keep this as accurate in the millionth cell as in the first.
    """

    def __init__(self, panels: Panels, width: float, count: float = math.inf) -> None:
        self._panels, self._width, self._count = panels, width, count
        first, start = np.divmod(panels.low, width)
        last, stop = np.divmod(panels.high, width)
        self._last = np.clip(last - (stop == 0), 0, count - 1)
        self._first = np.minimum(first, self._last)
        self._start = start / width + (first - self._first)
        self._stop = stop / width + (last - self._last)
        # Rounding must not leave a panel with no width.
        thin = (self._first == self._last) & (self._stop <= self._start)
        self._stop[thin] = np.nextafter(self._start[thin], 2) + 1e-200
        self._span = self._last - self._first - self._start + self._stop

    def rule(self) -> tuple[Floats, Floats, Indices]:
        """Lags and masses, one row for each piece of a panel in a cell, and that cell."""
        rows, cells = _ranges(self._first, self._last + 1)
        offsets, masses = self._piece_rule(rows, cells, 0.0)
        return (cells[:, None] + offsets) * self._width, masses, cells

    def moments(self, mortality: float) -> Floats:
        """See `Distribution.cell_moments`."""
        moments = np.zeros((int(self._count), 3))
        decay = mortality * self._width
        following = self._first + 1
        for size in _BLOCKS:
            blocks = np.maximum(self._last - following, 0) // size
            if blocks.any():
                self._add_blocks(moments, decay, following, blocks, size)
                following += blocks * size
        # What is left of each panel: its first cell, and those after the blocks.
        before, after = _ranges(self._first, self._first + 1), _ranges(following, self._last + 1)
        rows, cells = map(np.concatenate, zip(before, after, strict=True))
        step = _VALUES_AT_ONCE // len(_composite(decay)[0])
        for begin in range(0, len(rows), step):
            part = slice(begin, begin + step)
            offsets, masses = self._piece_rule(rows[part], cells[part], decay)
            masses *= np.exp(-decay * offsets) * np.exp(-decay * cells[part, None])
            for power in range(3):
                np.add.at(moments[:, power], cells[part], (masses * offsets**power).sum(axis=1))
        return moments

    def _piece_rule(self, rows: Indices, cells: Indices, decay: float) -> tuple[Floats, Floats]:
        """Offsets into the cell, and masses, for the part of panel ``rows[i]`` in ``cells[i]``."""
        nodes, weights = _composite(decay)
        start = np.where(cells == self._first[rows], self._start[rows], 0)
        stop = np.where(cells == self._last[rows], self._stop[rows], 1)
        length = np.minimum(stop - start, _surviving_length(decay))[:, None]
        passed = cells - self._first[rows] - self._start[rows] + start
        span = self._span[rows, None]
        values = self._panels.values(rows, (passed[:, None] + length * nodes) / span)
        return start[:, None] + length * nodes, values * (length / span) * weights

    def _add_blocks(
        self, moments: Floats, decay: float, starts: Floats, blocks: Floats, size: int
    ) -> None:
        """Add ``blocks[i]`` runs of `size` whole cells of each panel i, from cell ``starts[i]``.

        Over any run the density is a polynomial, so one matrix takes its samples to all moments.
        """
        nodes, weights = (array * min(_surviving_length(decay), 1) for array in _composite(decay))
        basis = chebyshev.chebvander(2 * (np.arange(size)[:, None] + nodes) / size - 1, ORDER - 1)
        kernel = (weights * np.exp(-decay * nodes))[:, None] * nodes[:, None] ** np.arange(3)
        to_moments = TO_COEFFICIENTS @ (np.moveaxis(basis, 2, 0) @ kernel).reshape(ORDER, -1)

        all_rows, positions = _ranges(np.zeros_like(blocks), blocks)
        step = _VALUES_AT_ONCE // max(size, ORDER)
        for begin in range(0, len(all_rows), step):
            rows = all_rows[begin : begin + step]
            firsts = starts[rows].astype(np.intp) + size * positions[begin : begin + step]
            passed, span = firsts - self._first[rows] - self._start[rows], self._span[rows, None]
            values = self._panels.values(rows, (passed[:, None] + size * (POINTS + 1) / 2) / span)
            found = (values / span @ to_moments).reshape(-1, size, 3)
            found *= np.exp(-decay * (firsts[:, None] + np.arange(size)))[:, :, None]
            # Not +=, since the panels of a mixture overlap.
            places = 3 * firsts[:, None] + np.arange(3 * size)
            np.add.at(moments.reshape(-1), places.ravel(), found.ravel())


def _ranges(starts: Floats, stops: Floats) -> tuple[Indices, Indices]:
    """Each (i, j) with ``starts[i] <= j < stops[i]``."""
    counts = np.maximum(stops - starts, 0).astype(np.intp)
    rows = np.repeat(np.arange(len(counts)), counts)
    return rows, np.arange(len(rows)) + (starts.astype(np.intp) - counts.cumsum() + counts)[rows]


def _composite(decay: float) -> tuple[Floats, Floats]:
    """A rule on [0, 1] that resolves exp(-decay x) for as long as that does not underflow."""
    parts = max(math.ceil(min(abs(decay), _DECAY_TO_UNDERFLOW) / _DECAY_RESOLVED), 1)
    return (np.arange(parts)[:, None] + NODES).ravel() / parts, np.tile(WEIGHTS, parts) / parts


def _surviving_length(decay: float) -> float:
    """The number of cells over which survival underflows."""
    return _DECAY_TO_UNDERFLOW / decay if decay > 0 else math.inf
