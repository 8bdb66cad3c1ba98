"""The rightmost roots of a large system, by covering the region where they can lie with discs."""

import heapq
from typing import NamedTuple

import numpy as np

from pymal.analysis.linear import Complexes
from pymal.analysis.roots.bordered import Bordered
from pymal.analysis.roots.counting import TooManyRootsError, first_that
from pymal.analysis.roots.shifted import polynomials, sighted
from pymal.errors import AnalysisError

MOST_UNSTABLE = 40
"""Unstable roots past which a search for the first few looks only for the rightmost of them."""

_MOST_ROOTS = 2_000
_MOST_DISCS = 3_000

_PATIENCE = 120
"""Discs after which a search for the first few settles for fewer stable roots."""


class _Cell(NamedTuple):
    """A rectangle. In order of these fields, those that reach furthest right come first."""

    minus_right: float
    bottom: float
    top: float
    left: float

    @property
    def right(self) -> float:
        return -self.minus_right

    @property
    def centre(self) -> complex:
        return complex(self.left + self.right, self.bottom + self.top) / 2

    @property
    def radius(self) -> float:
        return abs(complex(self.right, self.top) - self.centre)

    def halves(self) -> tuple["_Cell", "_Cell"]:
        middle = self.centre
        if self.right - self.left > self.top - self.bottom:
            return self._replace(left=middle.real), self._replace(minus_right=-middle.real)
        return self._replace(top=middle.imag), self._replace(bottom=middle.imag)


class Covering:
    """The `roots` to the right of `bound`.

    If only a `few` stable ones are wanted, `bound` moves right as they are found. A `careful`
    search iterates longer and trusts smaller discs.
    """

    def __init__(self, matrix: Bordered, bound: float, few: int | None, careful: bool) -> None:
        self._matrix, self.bound, self._few = matrix, bound, few
        self._steps, self._trust = (60, 0.5) if careful else (32, 0.7)
        self._found = np.empty(0, dtype=complex)
        self._times, self._widths = np.empty(0, dtype=np.intp), np.empty(0)
        self._beyond: list[float] = []
        self._blur = 0j
        self._centres, self._radii = np.empty(0, dtype=complex), np.empty(0)
        self._cover()

    @property
    def roots(self) -> Complexes:
        found = np.repeat(self._found, self._times)
        found = found[found.real > self.bound]
        return np.concatenate([found, found[found.imag > 0].conj()])

    def _cover(self) -> None:
        matrix = self._matrix
        if self._few and self.bound < 0:
            self._scout()
        if matrix.regular(self.bound, 0.0):
            return
        left, top = self.bound, matrix.height(self.bound)
        right = left + first_that(lambda x: matrix.regular(left + x, 0.0), matrix.small)
        cells = [_Cell(-right, 0.0, top, left)]
        for _ in range(20 * _MOST_DISCS):
            if not cells or cells[0].right <= self.bound:
                return
            if len(self._radii) > _MOST_DISCS or (not self._few and len(self._found) > _MOST_ROOTS):
                break
            cell = heapq.heappop(cells)
            cell = cell._replace(left=max(cell.left, self.bound))
            if not self._settles(cell):
                for half in cell.halves():
                    heapq.heappush(cells, half)
        raise TooManyRootsError(
            f"Too many roots may lie near or to the right of {self.bound:.6g}. Give a bound "
            "further right."
        )

    def _scout(self) -> None:
        """Close in on the slowest roots. They are often the rightmost, and leave less to search."""
        first, small = self.bound, self._matrix.small
        centre, radius = small * (0.1 + 0.1j), 1e4 * small
        for _ in range(12):
            if self._look(centre, radius) is None:
                radius /= 4
                continue
            way = self._blur - centre
            centre += 0.85 * way
            if self.bound > first or centre.real <= first or not 0 < abs(way) < 0.99 * radius:
                return
            radius = abs(way)

    def _settles(self, cell: _Cell) -> bool:
        """Whether every root in `cell` is now known, or is no longer wanted."""
        centre, radius = cell.centre, cell.radius
        distances = np.abs(self._centres - centre)
        if (distances + radius <= self._radii).any():
            return True
        # A disc about this centre would not get much further than its neighbours did.
        if (distances + 1.5 * self._radii < 0.8 * radius).any() and radius > 1e-3 * abs(centre):
            return False
        if self._matrix.regular(cell.left, cell.bottom):
            return True
        reach = self._look(centre, 2.5 * radius)
        reach = self._look(centre, 1.5 * radius) if reach is None else reach
        if reach is None or reach >= radius:
            return reach is not None
        stuck = radius < 1e-9 * (abs(centre) + self._matrix.small)
        tired = len(self._radii) > _PATIENCE and (
            (self._found.real > cell.right).any() or radius < 0.02 * -cell.right
        )
        if self._few and (stuck or tired) and cell.right < -1e-3 * self._matrix.small:
            self.bound = max(self.bound, cell.right)
            return True
        if stuck:
            raise AnalysisError(
                f"The characteristic roots near {centre:.6g} could not be told apart. Give a "
                "bound to the right of them."
            )
        return False

    def _look(self, centre: complex, radius: float) -> float | None:
        """Take in the roots near `centre`, and give the distance within which that is all."""
        series = polynomials(self._matrix, centre, radius, self.bound)
        if series is None:
            return None
        guesses, self._blur = sighted(self._matrix, centre, radius, series, self._steps)
        clear = abs(self._blur - centre)
        reach = min(self._trust * clear, 0.7 * radius)
        guesses = guesses[np.abs(guesses - centre) < clear]
        self._beyond += guesses.real.tolist()
        for guess in guesses[np.argsort(-guesses.real)].tolist():
            if guess.real > self.bound and not self._take(complex(guess.real, abs(guess.imag))):
                reach = min(reach, self._trust * abs(guess - centre))
        self._centres, self._radii = np.r_[self._centres, centre], np.r_[self._radii, reach]
        return reach

    def _knows(self, root: complex) -> bool:
        return bool((np.abs(self._found - root) <= self._widths).any())

    def _take(self, guess: complex) -> bool:
        """Whether `guess` stands for a root of the true equation, which is then on record."""
        if self._knows(guess):
            return True
        size = abs(guess) + self._matrix.small
        root = self._matrix.refined(guess, 1e-3 * size)
        if root is None:
            return False
        root = complex(root.real, abs(root.imag) if abs(root.imag) > 3e-8 * size else 0.0)
        if self._knows(root):
            return True
        if (order := self._matrix.multiplicity(root)) is None:
            return False
        self._found, self._times = np.r_[self._found, root], np.r_[self._times, order[0]]
        self._widths = np.r_[self._widths, order[1]]
        if self._few:
            self._narrow(self._few)
        return True

    def _narrow(self, few: int) -> None:
        """Put the bound in the gap behind the last root that is wanted."""
        parts = np.sort(self.roots.real)[::-1]
        unstable = int((parts >= 0).sum())
        wanted = MOST_UNSTABLE if unstable > MOST_UNSTABLE else unstable + few
        if len(parts) >= wanted:
            last = parts[wanted - 1]
            size = abs(last) + self._matrix.small
            others = np.r_[self._beyond, last - 0.02 * size]
            self.bound = max(self.bound, (last + others[others < last - 1e-6 * size].max()) / 2)
