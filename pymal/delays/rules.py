"""Short quadrature rules for panels, and the Laplace transform from them."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymal.delays.cells import Cells
from pymal.delays.panels import ORDER, Indices, Panels
from pymal.parameters.fields import Floats

GAUSS_NODES = 16
"""Nodes of a condensed rule in each cell."""

# Sixteen Gauss nodes integrate exp(-z s) to rounding while |z| times the cell's width is below:
_CELL_PHASE = 14.0
# Past this |z| times a panel's width, integrating by parts is stable, and needs no nodes at all.
_PANEL_PHASE = 200.0
_CACHED_RULES = 256
_TERMS_AT_ONCE = 1_000_000

# Derivative k of the Chebyshev polynomial n at 1, as entry (n, k).
_END_SLOPES = np.array(
    [
        [math.prod((n * n - j * j) / (2 * j + 1) for j in range(k)) for k in range(ORDER)]
        for n in range(ORDER)
    ]
)
_SIGNS = (-1.0) ** np.add.outer(np.arange(ORDER), np.arange(ORDER))
_POWERS = np.arange(1, ORDER + 1)


def condensed(lags: Floats, masses: Floats, cells: Indices) -> tuple[Floats, Floats]:
    """Replace the points of each cell by the Gauss rule of their own distribution.

    `lags` and `masses` have one row for each entry of `cells`. The result is positive and
    sorted, and its accuracy depends on the integrand alone, whatever the density does in a cell.
    """
    kept = np.flatnonzero(masses.sum(axis=1) > 0)
    if not len(kept):
        return np.empty(0), np.empty(0)
    kept = kept[np.argsort(cells[kept], kind="stable")]
    lags, masses = lags[kept], np.maximum(masses[kept], 0)
    _, starts, owner = np.unique(cells[kept], return_index=True, return_inverse=True)

    def cell_sums(terms: Floats) -> Floats:
        return np.add.reduceat(terms.sum(axis=1), starts)

    low = np.minimum.reduceat(lags.min(axis=1), starts)
    span = np.maximum(np.maximum.reduceat(lags.max(axis=1), starts) - low, np.spacing(low))
    total = cell_sums(masses)
    shares = (lags - low[owner, None]) / span[owner, None]
    # The Lanczos recurrence, for all cells at once, gives each one's Jacobi matrix.
    jacobi = np.zeros((len(starts), GAUSS_NODES, GAUSS_NODES))
    vector, previous = np.sqrt(masses / total[owner, None]), np.zeros_like(masses)
    for k in range(GAUSS_NODES):
        following = shares * vector - previous
        jacobi[:, k, k] = cell_sums(following * vector)
        if k + 1 < GAUSS_NODES:
            following -= jacobi[owner, k, k][:, None] * vector
            jacobi[:, k + 1, k] = norm = np.sqrt(cell_sums(following**2))
            previous = norm[owner, None] * vector
            vector = following / np.where(norm > 0, norm, 1)[owner, None]
    nodes, vectors = np.linalg.eigh(jacobi)
    weights = total[:, None] * vectors[:, 0] ** 2
    return (low[:, None] + span[:, None] * np.clip(nodes, 0, 1))[weights > 0], weights[weights > 0]


class _Rule(NamedTuple):
    """The sum of exp(logs - z lags) times 1, or for the last ones a polynomial in size / z."""

    lags: Floats
    logs: Floats
    polynomials: Floats
    size: float

    def __call__(self, z: Any) -> Any:
        """For a column of values, or one number."""
        terms = np.exp(self.logs - z * self.lags)
        if len(self.polynomials):
            terms[..., -len(self.polynomials) :] *= (self.size / z) ** _POWERS @ self.polynomials.T
        return terms.sum(axis=-1)


class Transform:
    """E[T**power exp(-z T)] over point masses and panels, at a cost that stays bounded in z."""

    def __init__(self, lags: Floats, masses: Floats, panels: Panels) -> None:
        self._lags, self._masses, self._panels = lags, masses, panels
        self._end = float(panels.high.max(initial=0.0))
        # Below this |z| one cell holds all the panels.
        self._least = _CELL_PHASE / 2 / self._end if self._end else math.inf
        self._rules: dict[tuple[int, int, bool], _Rule] = {}

    def __call__(self, z: NDArray[Any], power: int) -> Any:
        if z.ndim == 0:
            value = z.item()
            return self._rule(abs(value), value.real < 0, power)(value)
        flat = z.ravel()
        result = np.empty_like(flat)
        sizes = np.clip(np.abs(flat), 1e-300, 1e300)
        kinds = 2 * np.frexp(sizes)[1] + (flat.real < 0)
        for kind in np.unique(kinds):
            which = np.flatnonzero(kinds == kind)
            rule = self._rule(sizes[which[0]], bool(kind % 2), power)
            step = max(_TERMS_AT_ONCE // max(len(rule.lags), 1), 1)
            for start in range(0, len(which), step):
                part = which[start : start + step]
                result[part] = rule(flat[part, None])
        return result.reshape(z.shape)

    def _rule(self, size: float, growing: bool, power: int) -> _Rule:
        """The rule for every z within a factor of two in size, on one side of the axis."""
        key = (math.frexp(max(size, self._least))[1], power, growing)
        rule = self._rules.get(key)
        if rule is None:
            if len(self._rules) > _CACHED_RULES:
                self._rules.clear()
            rule = self._rules[key] = self._build(2.0 ** min(key[0], 1000), growing, power)
        return rule

    def _build(self, size: float, growing: bool, power: int) -> _Rule:
        panels = _significant(self._panels, size if growing else 0.0, power)
        wide = (panels.high - panels.low) * size > _PANEL_PHASE
        lags, masses, cells = Cells(panels.select(~wide), _CELL_PHASE / size).rule()
        lags, masses = condensed(lags, masses * lags**power, cells)
        ends, polynomials = _by_parts(panels.select(wide), size, power)
        norms = np.abs(polynomials).max(axis=1, initial=1e-300)
        weights = np.concatenate([self._masses * self._lags**power, masses, norms])
        lags = np.concatenate([self._lags, lags, ends])
        # As logarithms, or a tiny mass times a huge exponential would overflow.
        return _Rule(lags, np.log(weights), polynomials / norms[:, None], size)


def _significant(panels: Panels, growth: float, power: int) -> Panels:
    """Without the far tail that adds nothing to E[T**power exp(growth T)]."""
    masses = np.log(panels.masses)
    most = masses + power * np.log(panels.high) + growth * panels.high
    least = masses + power * np.log((panels.low + panels.high) / 2) + growth * panels.low
    matters = most > least.max(initial=-np.inf) - 42
    return panels.select(panels.low < panels.high[matters].max(initial=0.0))


def _by_parts(panels: Panels, size: float, power: int) -> tuple[Floats, Floats]:
    """The panels' ends, and for each the derivatives there of s**power times the density.

    Derivative k is over size**(k + 1), and is negated at an upper end.
    """
    ends = np.concatenate([panels.low, panels.high])
    slopes = np.vstack(
        [panels.coefficients @ (_END_SLOPES * _SIGNS), -panels.coefficients @ _END_SLOPES]
    )
    slopes *= np.tile(2 / size / (panels.high - panels.low), 2)[:, None] ** _POWERS
    for _ in range(power):
        lower = np.pad(slopes[:, :-1], ((0, 0), (1, 0)))
        slopes = ends[:, None] * slopes + np.arange(ORDER) / size * lower
    return ends, slopes
