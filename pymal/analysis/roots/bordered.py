"""The characteristic matrix of a large system, sparse because its delayed terms stay variables."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymal.analysis.evaluator import Indices
from pymal.analysis.linear import Complexes, Linear, components
from pymal.analysis.progress import advance
from pymal.analysis.roots.counting import first_that, wound
from pymal.parameters.fields import Floats

_COUNT_WORK = 4e7
"""Points on the line of a count, times the `Bordered.cost` of each: some ten seconds."""


class Bordered:
    """The matrix with rows z x - (rates) and d - transform(z) (expressions).

    Its determinant is the characteristic one. The variables are scaled to balance it, and reordered
    to keep its factors sparse.

    Attributes
    ----------
    kind
        For each variable, 0 if it is a state, and otherwise 1 + its place in `transits`.
    small
        A rate that counts as near 0.
    """

    def __init__(self, linear: Linear) -> None:
        from scipy import sparse

        self.transits, self.edge = list(linear.distinct), linear.edge
        matrix = _balanced(sparse.csr_array(linear.matrix))
        order, self.width = _sparing_order(matrix), matrix.shape[0]
        kind = np.zeros(self.width, dtype=np.intp)
        for place, terms in enumerate(linear.distinct.values()):
            kind[linear.size + np.array(terms)] = 1 + place
        self.kind, self.matrix = kind[order], matrix[order][:, order]
        self.states, self.diagonal = self.kind == 0, self.matrix.diagonal()
        # The imaginary unit only makes room for the diagonal.
        self._pattern = sparse.csc_matrix(self.matrix + 1j * sparse.identity(self.width))
        self._pattern.sort_indices()
        self._on_diagonal = np.flatnonzero(self._pattern.data.imag)
        self._entries = self._pattern.data.real.copy()
        self._entries[self._on_diagonal] = 0.0
        self._kinds = self.kind[self._pattern.indices]
        rates = np.abs(self.diagonal[self.diagonal != 0])
        self.small = 1e-3 * float(np.median(rates) if len(rates) else np.abs(self._entries).max())
        if linear.lag:
            self.small = min(self.small, 1e-2 / linear.lag)

    def transforms(self, z: Any, derivative: int = 0) -> NDArray[Any]:
        with np.errstate(all="ignore"):
            return np.array([transit.transform(z, derivative) for transit in self.transits])

    def factorised(self, z: complex, factors: NDArray[Any] | None = None) -> Any:
        """The LU at `z`, with `factors` for the transforms. RuntimeError if it is singular."""
        factors = self.transforms(z) if factors is None else factors
        return self._lu(self._entries + 0j, factors, z - self.diagonal, 0.01)

    def _lu(
        self, entries: NDArray[Any], factors: NDArray[Any], shifts: NDArray[Any], threshold: float
    ) -> Any:
        from scipy import sparse
        from scipy.sparse.linalg import splu

        advance()
        data = -entries * np.r_[1.0, factors][self._kinds]
        data[self._on_diagonal] = np.where(self.states, shifts, 1.0)
        matrix = sparse.csc_matrix((data, self._pattern.indices, self._pattern.indptr))
        options = {"SymmetricMode": True}
        return splu(matrix, "NATURAL", threshold, relax=1, panel_size=1, options=options)

    def regular(self, left: float, bottom: float) -> bool:
        """Whether diagonal dominance rules out any root to the right of `left`, above `bottom`."""
        distances = 0.999 * np.hypot(np.maximum(left - self.diagonal, 0.0), bottom)
        factors = self.transforms(left if left > -np.inf else 0.0)
        if not (np.isfinite(factors).all() and distances[self.states].all()):
            return False
        try:
            weights = self._lu(np.abs(self._entries), factors, distances, 0.0).solve(
                np.ones(self.width)
            )
        except RuntimeError:
            return False
        return bool((weights > 0).all())

    def height(self, left: float) -> float:
        """A bound on the imaginary parts of the roots to the right of `left`."""
        return first_that(lambda y: self.regular(left, y), self.small)

    def refined(self, guess: complex, reach: float) -> complex | None:
        """The root within `reach` of a guess, by Newton's method on inverse iteration."""
        z, least = guess, np.inf
        vector = np.random.default_rng(0).normal(size=self.width) + 0j
        for _ in range(25):
            slopes = np.r_[0.0, self.transforms(z, 1)][self.kind]
            try:
                solve = self.factorised(z).solve
            except RuntimeError:
                return z
            for _ in range(3):
                before = vector / np.linalg.norm(vector)
                vector = solve(self.states * before - slopes * (self.matrix @ before))
            step = complex(np.vdot(vector, before) / np.vdot(vector, vector))
            length = abs(step) / (abs(z) + self.small)
            # Rounding splits a defective root; the steps then stop shrinking, and are not taken.
            if least < 1e-7 and length > 0.9 * least:
                return z
            z, least = z - step, min(least, length)
            if not (abs(z - guess) <= reach and z.real > self.edge):
                break
            if length < 1e-11:
                return z
        return None

    def multiplicity(self, root: complex) -> tuple[int, float] | None:
        """The order to which the determinant vanishes at `root`, and how near that showed."""
        for share in (1e-7, 1e-9, 1e-11, 1e-5):
            distance = share * (abs(root) + self.small)
            near, far = (self.logarithm(root + 1j * k * distance).real for k in (1, 2))
            order = (far - near) / np.log(2)
            if 0.5 < order < np.inf and abs(order - round(order)) < 0.05:
                return round(order), distance
        return None

    def logarithm(self, z: complex) -> complex:
        """Of the determinant, on any branch."""
        try:
            factors = self.factorised(z)
        except RuntimeError:
            return complex(np.nan)
        swaps = _swaps(factors.perm_r[np.argsort(factors.perm_c)])
        return complex(np.log(factors.U.diagonal()).sum() + 1j * np.pi * (swaps % 2))

    @cached_property
    def cost(self) -> float:
        """Of one LU, in about the time that an entry of a very sparse one takes."""
        entries = self.factorised(self.small * (1 + 1j)).nnz
        return float(5_000 + entries * (1 + entries / self.width / 300))

    def count(self, left: float, lag: float, gap: float) -> int | None:
        """The number of roots right of `left`, by the argument principle. None if too costly.

        The transforms turn as with this `lag`, and no root is expected within `gap` of the line.
        """
        top, most = self.height(left), int(_COUNT_WORK / self.cost)
        if 24 + 3 * top * lag > most / 2:
            return None
        even = np.linspace(0, top, int(24 + 3 * top * lag))
        halvings = np.arange(1, np.log2(max(even[1] / gap, 1)) + 1)
        heights = np.sort(np.r_[even, even[1] / 2**halvings])
        # Dividing by a factor for each state, with its zero to the left, leaves far less to follow.
        zeros = left - np.maximum(np.abs(self.diagonal[self.states] - left), gap)

        def logarithm(z: Complexes, spacing: Floats) -> tuple[Complexes, Complexes]:
            steps = 1e-5 * spacing
            here, there = (
                np.array([self.logarithm(x) - np.log(x - zeros).sum() for x in points])
                for points in (z, z + steps)
            )
            change = there - here
            return here, (change.real + 1j * np.angle(np.exp(1j * change.imag))) / steps

        # Under diagonal dominance no pivot strays a quarter turn from its diagonal entry, so
        # the argument at the top is known.
        z, shifts = left + 1j * top, left + 1j * top - self.diagonal
        factors = self._lu(self._entries + 0j, self.transforms(z), shifts, 0.0)
        if (factors.perm_r != factors.perm_c).any():
            return None
        plain = np.where(self.states, shifts, 1.0)
        pivots = factors.U.diagonal()[factors.perm_c]
        angle = np.angle(pivots / plain).sum() + np.angle(plain).sum() - np.angle(z - zeros).sum()
        return wound(logarithm, left + 1j * heights, float(angle), most)


def _swaps(permutation: Indices) -> int:
    """The number of exchanges that make up a permutation."""
    from scipy import sparse

    moved = np.flatnonzero(permutation != np.arange(len(permutation)))
    if not len(moved):
        return 0
    targets = np.searchsorted(moved, permutation[moved])
    links = sparse.csr_array((np.ones(len(moved)), targets, np.arange(len(moved) + 1)))
    return len(moved) - components(links)[0]


def _balanced(matrix: Any) -> Any:
    """A similar matrix whose rows and columns are of like size, whatever the variables' units."""
    from scipy import sparse

    sizes = abs(matrix - sparse.diags(matrix.diagonal()))
    scale = np.ones(matrix.shape[0])
    for _ in range(60):
        rows, columns = sizes @ scale / scale, sizes.T @ (1 / scale) * scale
        linked = (rows > 0) & (columns > 0)
        scale[linked] *= (rows[linked] / columns[linked]) ** 0.25
    scale = 2.0 ** np.round(np.log2(scale))
    return sparse.csr_array(sparse.diags(1 / scale) @ matrix @ sparse.diags(scale))


def _sparing_order(matrix: Any) -> Indices:
    """Minimum degree, with the few variables that touch very many others last."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    links = sparse.csr_array(1.0 * ((abs(matrix) + abs(matrix).T) != 0))
    degree = np.diff(links.indptr)
    crowded = degree > 10 * np.median(degree) + 30
    rest = np.flatnonzero(~crowded)
    dominant = sparse.csc_matrix(links[rest][:, rest] + sparse.diags(degree[rest] + 1.0))
    places = splu(dominant, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}).perm_c
    found: Indices = np.r_[rest[np.argsort(places)], np.flatnonzero(crowded)]
    return found
