"""Where characteristic roots can lie, and how many there are, by the argument principle."""

from collections.abc import Callable

import numpy as np

from pymal.analysis.linear import Complexes, Linear
from pymal.errors import AnalysisError
from pymal.parameters.fields import Floats

_HIGHEST = 2_000.0
"""Radians in a mean lag, up to which a cycle of contents is searched."""


class TooManyRootsError(AnalysisError):
    """The region to the right of a bound is too large to search."""


def logarithm(linear: Linear, z: Complexes) -> tuple[Complexes, Complexes]:
    """The logarithm of the characteristic determinant at each `z`, and its derivative."""
    values, slopes = np.empty((2, len(z)), dtype=complex)
    batch = max(1, 200_000 // len(linear.matrix) ** 2)
    for start in range(0, len(z), batch):
        part = slice(start, start + batch)
        with np.errstate(all="ignore"):
            matrix, derivative = linear.characteristic(z[part])
            sign, size = np.linalg.slogdet(matrix)
            singular = ~np.isfinite(size)
            matrix[singular] = np.eye(linear.size)
            trace = np.einsum("kij,kji->k", np.linalg.inv(matrix), derivative)
        values[part], slopes[part] = size + 1j * np.angle(sign), np.where(singular, np.inf, trace)
    return values, slopes


def extent(linear: Linear, left: float) -> tuple[float, float]:
    """Bounds on the real and imaginary parts of the roots to the right of `left`.

    Write the characteristic matrix as z - diagonal - rest. It is regular wherever |z - diagonal|
    outweighs a bound on |rest|, in that their difference is an M-matrix. A state given by its
    content has no z.
    """
    diagonal = linear.matrix.diagonal()[: linear.size]

    def bound_on_rest(factors: Floats) -> Floats:
        with np.errstate(all="ignore"):
            rest: Floats = linear.absolute.jacobian(factors) - np.diag(np.abs(diagonal))
        return rest

    def outweighs(distance: Floats, rest: Floats) -> bool:
        distance = np.where(linear.timed, np.abs(diagonal), distance)
        try:
            # The margin keeps the eigenvalues that `count` takes away from the branch point.
            weights = np.linalg.solve(np.diag(0.95 * distance) - rest, np.ones(len(rest)))
        except np.linalg.LinAlgError:
            return False
        return bool((weights > 0).all())

    rest = bound_on_rest(linear.transforms(left))
    if not np.isfinite(rest).all():
        return np.inf, np.inf
    gap = np.maximum(left - diagonal, 0.0)
    if outweighs(gap, rest):
        return left, 0.0
    least = 0.01 / linear.lag
    top = first_that(lambda y: outweighs(np.hypot(gap, y), rest), least)
    # Round a cycle of contents, only the spread of the delays can damp a high frequency.
    endless = bool(linear.timed.any()) and top * linear.lag > _HIGHEST
    if endless:
        top = _HIGHEST / linear.lag

    def clear_from(x: float) -> bool:
        distance = np.maximum(left + x - diagonal, 0.0)
        return outweighs(distance, bound_on_rest(linear.transforms(left + x)))

    if top * linear.lag > 10:
        envelopes = {transit: transit.envelope(left, top) for transit in linear.distinct}
        a, b, c = np.array([envelopes[transit] for transit in linear.transits]).T
        heights = np.geomspace(least / 16, top, 2_000)
        seen = np.full((len(linear.transits), len(heights)), np.inf)

        def clear_above(y: float) -> bool:
            sampled = seen[:, max(int(np.searchsorted(heights, y)) - 1, 0)]
            factors = np.minimum(a + np.minimum(b, c / y), sampled)
            return (y >= top and not endless) or outweighs(np.hypot(gap, y), bound_on_rest(factors))

        if not clear_above(100 / linear.lag):
            for transit, terms in linear.distinct.items():
                seen[terms] = transit.sampled_envelope(left, heights)
        if endless and not clear_above(top):
            return np.inf, np.inf
        top = min(top, first_that(clear_above, least))
    return left + first_that(clear_from, least), top


def first_that(holds: Callable[[float], bool], value: float) -> float:
    """A value of at least `value` for which `holds` is true, within a factor 1.5 of the least."""
    while not holds(value) and value < 1e300:
        value *= 16
    for factor in (4, 2, 1.5):
        if holds(value / factor):
            value /= factor
    return value


def count(linear: Linear, left: float, heights: Floats) -> int | None:
    """The number of roots to the right of `left`. None if one lies too near that line.

    `heights` rise from 0 to the bound that `extent` gives, and resolve the transforms.
    """
    z = left + 1j * heights
    # Beyond the bound the determinant is a product of factors none of which can wind round 0, so
    # its argument at the top is known and only the way down to the real axis has to be followed.
    shifts = z[-1] * ~linear.timed - linear.matrix.diagonal()[: linear.size]
    factors = np.linalg.eigvals(linear.characteristic(z[-1])[0] / shifts[:, None])
    angle = np.angle(shifts).sum() + np.angle(factors).sum()
    return wound(lambda points, _: logarithm(linear, points), z, float(angle), np.inf)


def wound(
    function: Callable[[Complexes, Floats], tuple[Complexes, Complexes]],
    z: Complexes,
    angle: float,
    most: float,
) -> int | None:
    """The half turns that are left of the `angle` at the top of `z` on reaching the real axis.

    `function` is as `logarithm`, and is also told how far apart its points are. It is called for
    `most` points at most.
    """
    points, used = np.array([z, *function(z, np.gradient(z.imag))]), len(z)
    lower, upper = points[:, :-1], points[:, 1:]
    for _ in range(60):
        with np.errstate(invalid="ignore"):
            step = upper[0] - lower[0]
            expected = step * (lower[2] + upper[2]) / 2
            surprise = upper[1] - lower[1] - expected
            surprise = surprise.real + 1j * np.angle(np.exp(1j * surprise.imag))
            smooth = (np.abs(surprise) < 0.2) & (np.abs(step * (upper[2] - lower[2])) < 1)
        angle -= (expected + surprise)[smooth].imag.sum()
        if smooth.all():
            return round(angle / np.pi) if abs(np.sin(angle)) < 0.01 else None
        lower, upper = lower[:, ~smooth], upper[:, ~smooth]
        used += lower.shape[1]
        if lower.shape[1] > 20_000 or used > most:
            break
        z = (lower[0] + upper[0]) / 2
        middle = np.array([z, *function(z, (z - lower[0]).imag)])
        lower, upper = np.hstack([lower, middle]), np.hstack([middle, upper])
    return None
