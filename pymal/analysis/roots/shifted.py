"""The roots of a large system near one point, by shift-and-invert Arnoldi iteration.

Around the point each transform is replaced by a polynomial, which makes the roots eigenvalues.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymal.analysis.linear import Complexes
from pymal.analysis.roots.bordered import Bordered

_CIRCLE = np.exp(2j * np.pi * (np.arange(72) + 0.5) / 72)


class Sighting(NamedTuple):
    """Guesses of the `roots` near a point. `blur` is about the nearest that was not made out."""

    roots: Complexes
    blur: complex


def polynomials(
    matrix: Bordered, centre: complex, radius: float, left: float
) -> NDArray[np.complex128] | None:
    """The transforms on a disc, to the right of `left`, by powers of (z - `centre`) / `radius`.

    There is a row for each power. None if the disc is too large for a modest degree.
    """
    if not matrix.transits:
        return np.zeros((2, 0), dtype=complex)
    points = centre + radius * _CIRCLE
    points = np.maximum(points.real, left) + 1j * points.imag
    values = matrix.transforms(points).T
    if not np.isfinite(values).all():
        return None
    sizes = np.maximum(np.abs(values).max(axis=0), [1e-2 * t.survival for t in matrix.transits])
    powers = np.vander((points - centre) / radius, 22, increasing=True)
    for count in (2, 3, 4, 6, 8, 11, 14, 18, 22):
        found: NDArray[np.complex128] = np.linalg.lstsq(powers[:, :count], values, rcond=None)[0]
        if (np.abs(powers[:, :count] @ found - values) <= 1e-9 * sizes).all():
            return found
    return None


def sighted(
    matrix: Bordered, centre: complex, radius: float, series: NDArray[np.complex128], steps: int
) -> Sighting:
    """The roots nearest to `centre`, from the `polynomials` of that disc."""
    lagged = np.flatnonzero(np.array([False, *(t.mean > 0 for t in matrix.transits)])[matrix.kind])
    expressions, width = matrix.matrix[lagged], matrix.width
    coefficients = series[1:, matrix.kind[lagged] - 1]
    try:
        solve = matrix.factorised(centre, series[0]).solve
    except RuntimeError:
        return Sighting(np.array([centre]), centre)

    def inverted(vector: Complexes) -> Complexes:
        # After the variables come the expressions times each power of (z - centre) / radius.
        powers = np.concatenate([expressions @ vector[:width], vector[width:]])
        right = -radius * matrix.states * vector[:width]
        right[lagged] += (coefficients * powers.reshape(coefficients.shape)).sum(axis=0)
        return np.concatenate([solve(right), powers[: len(vector) - width]])

    size = width + coefficients.size - len(lagged)
    steps = min(steps, size)
    basis = np.empty((steps + 1, size), dtype=complex)
    hessenberg = np.zeros((steps + 1, steps), dtype=complex)
    vector = inverted(np.random.default_rng(steps).normal(size=size) + 0j)
    basis[0] = vector / np.linalg.norm(vector)
    for k in range(1, steps + 1):
        vector = inverted(basis[k - 1])
        for _ in range(2):
            parts = (basis[:k] @ vector.conj()).conj()
            hessenberg[:k, k - 1] += parts
            vector -= parts @ basis[:k]
        hessenberg[k, k - 1] = length = np.linalg.norm(vector)
        basis[k] = vector / (length or 1.0)
    if not np.isfinite(hessenberg).all():
        return Sighting(np.empty(0, dtype=complex), centre)
    # Rounding brings in further copies of a multiple root, which are astray for a step or two.
    trials = [_ritz(hessenberg, k) for k in (steps, max(steps - 2, 1))]
    values, blurred = min(trials, key=lambda trial: abs(trial[1]))
    return Sighting(centre + radius / values[np.abs(values) > 1], centre + radius / blurred)


def _ritz(hessenberg: NDArray[Any], steps: int) -> tuple[Complexes, complex]:
    """The Ritz values that have converged, and the largest other one, or 1 if that is larger."""
    values, vectors = np.linalg.eig(hessenberg[:steps, :steps])
    errors = np.abs(hessenberg[steps, steps - 1] * vectors[-1])
    settled = errors < 1e-9 * np.abs(values)
    gaps = np.abs(values[:, None] - values[settled]).min(axis=1, initial=np.inf)
    copies = (gaps < 3 * errors) & (gaps < 0.02 * np.abs(values))
    return values[settled], complex(max([1.0, *values[~settled & ~copies]], key=abs))
