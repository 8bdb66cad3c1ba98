"""Every characteristic root to the right of a bound."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from pymal.analysis.linear import Complexes, Linear
from pymal.analysis.roots.counting import count, extent
from pymal.analysis.roots.polishing import polished
from pymal.analysis.roots.rational import approximate_roots
from pymal.analysis.transits import Transit
from pymal.errors import AnalysisError, InputError
from pymal.parameters.fields import Floats

_MAX_TURN = 6_000.0
"""Radians that a transform may turn through along the bound: about 2,000 roots."""

_STRIP_TURN = 40.0
"""The same for one rational approximation."""

_LARGE = 40
"""States or delayed terms in one block, past which the cost of each root matters."""


class TooManyRootsError(AnalysisError):
    """The region to the right of a bound is too large to search."""


def roots_beyond(linear: Linear, bound: float) -> Complexes:
    """The roots with real part of at least `bound`, rightmost first, repeated by multiplicity."""
    found = np.concatenate([_block_roots(block, bound) for block in linear.blocks()])
    found = found[found.real >= bound]
    return found[np.lexsort((-found.imag, -found.real))]


def leading_roots(linear: Linear, ignored: Sequence[float] = ()) -> tuple[Complexes, float]:
    """The first few roots, and a negative bound to the right of which there are no others.

    Each of `ignored` is known to be a root, and is left out once.
    """

    def wanted(bound: float) -> Complexes:
        roots = roots_beyond(linear, bound)
        for known in ignored:
            if known >= bound and len(roots):
                roots = np.delete(roots, np.argmin(np.abs(roots - known)))
        return roots

    blocks = [block for block in linear.blocks() if block.transits]
    if not blocks:
        return wanted(-np.inf), -np.inf
    edge = max(block.edge for block in blocks)
    bound = max(_natural_bound(transit) for block in blocks for transit in block.distinct)
    step = -bound
    if large := [block for block in blocks if block.size > _LARGE]:
        bound = max(bound, *map(_past_the_first_few, large))
        step = -bound / 20
    for attempt in range(8):
        try:
            found = wanted(bound)
            break
        except TooManyRootsError:
            if attempt == 7:
                raise
            bound, step = bound / 4, step / 4
    for _ in range(40):
        further = max(bound - step, edge + (bound - edge) / 4 if edge > -np.inf else edge)
        if len(found) or further - edge < 1e-9 * -further:
            break
        try:
            found, bound, step = wanted(further), further, 2 * step
        except TooManyRootsError:
            step /= 4
    return found, bound


def _natural_bound(transit: Transit) -> float:
    """Where the transform has grown about twentyfold: further left, roots soon abound."""
    bound = max(-3 / transit.mean, 0.8 * transit.edge)
    while not transit.transform(bound) <= 21 * transit.survival:
        bound *= 0.8
    return bound


def _past_the_first_few(block: Linear) -> float:
    """Roughly where the sixth stable root lies: a large block has hundreds close behind it."""
    from scipy.linalg import eigvals

    with np.errstate(all="ignore"):
        parts = np.sort(eigvals(*block.characteristic(0.0)).real)
    parts = parts[parts > 1e-6 / block.lag]
    return -1.001 * float(parts[:6].max()) if len(parts) else -np.inf


def _block_roots(block: Linear, bound: float) -> Complexes:
    if not block.transits:
        return np.linalg.eigvals(block.matrix).astype(complex)
    if bound <= block.edge:
        slowest = max(block.distinct, key=lambda transit: transit.edge)
        raise InputError(
            f"bound = {bound!r} is too far left: the transform of the delay {slowest.delay!r} "
            f"diverges at {block.edge:.6g}. Give a bound above that."
        )
    for density in (1, 2, 5):
        margin = min(0.05 / _lag(block, bound), (bound - block.edge) / 4) / density
        if block.size > _LARGE:
            margin = min(margin, 0.002 * abs(bound) + 1e-3 * margin)
        right, top = extent(block, bound - margin)
        if top == 0:
            return np.empty(0, dtype=complex)
        lag = _lag(block, bound - margin)
        if not top * lag < _MAX_TURN:
            raise TooManyRootsError(
                f"Too many roots may lie to the right of {bound:.6g}, under mean lags of up to "
                f"{block.lag:.3g}. Give a bound further right."
            )
        heights = _heights(top, lag, margin, density)
        rough = len(block.transits) > _LARGE and density < 5
        tolerance = (1e-5 if density == 1 else 1e-8) if rough else 1e-12
        guesses = _guesses(block, bound - margin, right, heights, lag / density**0.5, tolerance)
        # Count along the line that keeps furthest from the roots.
        near = guesses.real[guesses.real < bound]
        cuts = np.sort(np.r_[bound - margin, near, bound])
        widest = np.argmax(np.diff(cuts))
        left = float(cuts[widest : widest + 2].mean())
        found = polished(block, guesses[guesses.real > left], 1 / lag)
        found = found[found.real > left]
        if len(found) == count(block, left, heights):
            return found
    raise AnalysisError(
        f"The characteristic roots to the right of {bound:.6g} could not be found reliably: their "
        "number differs from the count by the argument principle. Give a bound further right."
    )


def _lag(block: Linear, left: float) -> float:
    """The lag that sets how fast the transforms turn along the line at `left`."""
    with np.errstate(all="ignore"):
        squares = block.transforms(left, 2) / block.transforms(left)
    return float(np.sqrt(np.nan_to_num(squares, nan=1e200, posinf=1e200).max()))


def _heights(top: float, lag: float, margin: float, density: int) -> Floats:
    """Frequencies from 0 to `top` that resolve the transforms, which vary fastest near 0."""
    even = np.linspace(0, top, density * int(24 + 3 * top * lag))
    return np.sort(np.r_[even, even[1] * np.geomspace(min(0.1, margin / even[1]), 0.7, 8)])


def _guesses(
    block: Linear, left: float, right: float, heights: Floats, lag: float, tolerance: float
) -> Complexes:
    """Approximate roots on and above the real axis, found strip by strip."""
    found = []
    strips = int(heights[-1] * lag / _STRIP_TURN) + 1
    spacing = heights[-1] - heights[-2]
    near = left + spacing * np.arange(1, 12)
    across = np.r_[near, left + np.geomspace(12 * spacing, max(right - left, 13 * spacing), 30)]
    across = np.r_[across[across < right], right]
    for low, high in pairwise(np.linspace(0, heights[-1], strips + 1)):
        side = heights[(heights > max(low - 2 * spacing, 0)) & (heights < high + 2 * spacing)]
        far = np.linspace(side[0], side[-1], len(side) // 2 + 2)[1:-1]
        parts = [left + 1j * side, across + 1j * side[-1], right + 1j * far, across + 1j * side[0]]
        roots = approximate_roots(block, np.concatenate(parts), tolerance)
        inside = (roots.real > left) & (roots.real <= right)
        found.append(roots[inside & (roots.imag >= low) & (roots.imag < high)])
    return np.concatenate(found)
