"""Every characteristic root to the right of a bound."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pymal.analysis.linear import Complexes, Linear
from pymal.analysis.roots.bordered import Bordered
from pymal.analysis.roots.counting import TooManyRootsError, count, extent
from pymal.analysis.roots.covering import Covering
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

_DENSE_ORDER = 1_500
"""States, and ten for each delayed term, past which a block is searched with sparse matrices."""

_FEW = 6
"""Stable roots of such a block that are found by default."""


class Roots(NamedTuple):
    """Those with a real part of at least `bound`, rightmost first, repeated by multiplicity.

    They are `proved` to be all if the argument principle gave the same number.
    """

    values: Complexes
    bound: float
    proved: bool


def roots_beyond(linear: Linear, bound: float, ignored: Sequence[float] = ()) -> Roots:
    """Each of `ignored` is known to be a root, and is left out once."""
    return _without(_roots(*_split(linear), bound, None, True), ignored, linear)


def deciding_roots(linear: Linear, bound: float, ignored: Sequence[float] = ()) -> Roots:
    """As `roots_beyond`, but of a large block only the first few, and those not proved."""
    return _without(_roots(*_split(linear), bound, 1, False), ignored, linear)


def _without(found: Roots, ignored: Sequence[float], linear: Linear) -> Roots:
    roots, small = found.values, 1 / (linear.lag or 1.0) if ignored else 0.0
    for known in ignored:
        gaps = np.abs(roots - known)
        # One that lies on the bound may or may not have been listed.
        if gaps.min(initial=np.inf) <= (1e-4 if known > found.bound else 1e-10) * (small - known):
            gone = roots[np.argmin(gaps)]
            roots = np.delete(roots, np.argmin(gaps))
            if gone.imag:  # rounding split a double root
                roots[np.argmin(np.abs(roots - gone.conjugate()))] = gone.real
    return found._replace(values=roots)


def _split(linear: Linear) -> tuple[list[Linear], list[Linear]]:
    """The irreducible parts: those for dense matrices, and those for sparse ones."""
    if not linear.sparse:
        return linear.blocks(), []
    dense, sparse = [], []
    for part in linear.parts():
        lagged = sum(len(terms) for transit, terms in part.distinct.items() if transit.mean)
        large = part.size + 10 * lagged > _DENSE_ORDER or (lagged and part.size > 300)
        if large and not part.timed.any():
            sparse.append(part)
        else:
            dense += part.blocks() if part.sparse or part.transits else [part]
    return dense, sparse


def _roots(
    dense: list[Linear], sparse: list[Linear], bound: float, few: int | None, prove: bool
) -> Roots:
    parts, proved = [], True
    for block in sparse:
        values, bound, counted = _sparse_roots(block, bound, few, prove)
        parts.append(values)
        proved &= counted
    found = np.concatenate([*parts, *(_block_roots(block, bound) for block in dense)])
    found = found[found.real >= bound]
    return Roots(found[np.lexsort((-found.imag, -found.real))], bound, proved)


def leading_roots(linear: Linear, ignored: Sequence[float] = ()) -> Roots:
    """The first few roots. The bound is negative unless a large block has many unstable ones.

    Each of `ignored` is known to be a root, and is left out once.
    """
    dense, sparse = _split(linear)

    def wanted(bound: float) -> Roots:
        # Of many ignored roots, seldom are more than a few among the first.
        for few in dict.fromkeys((_FEW + min(len(ignored), _FEW), _FEW + len(ignored))):
            found = _without(_roots(dense, sparse, bound, few, True), ignored, linear)
            if len(found.values) or not sparse:
                break
        return found

    blocks = [block for block in dense + sparse if block.lag]
    if not blocks:
        return wanted(-np.inf)
    edge = max(block.edge for block in blocks)
    bound = max(map(_natural_bound, {t for block in blocks for t in block.distinct if t.mean}))
    step = -bound
    if large := [block for block in dense if block.transits and block.size > _LARGE]:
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
        if len(found.values) or found.bound > bound or further - edge < 1e-9 * -further:
            break
        try:
            found, bound, step = wanted(further), further, 2 * step
        except TooManyRootsError:
            step /= 4
    return found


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


def _require_transforms(block: Linear, bound: float) -> None:
    if block.lag and bound <= block.edge:
        slowest = max(block.distinct, key=lambda transit: transit.edge)
        raise InputError(
            f"bound = {bound!r} is too far left: the transform of the delay {slowest.delay!r} "
            f"diverges at {block.edge:.6g}. Give a bound above that."
        )


def _too_many(block: Linear, bound: float) -> TooManyRootsError:
    return TooManyRootsError(
        f"Too many roots may lie to the right of {bound:.6g}, under mean lags of up to "
        f"{block.lag:.3g}. Give a bound further right."
    )


def _miscounted(bound: float) -> AnalysisError:
    return AnalysisError(
        f"The characteristic roots to the right of {bound:.6g} could not be found reliably: their "
        "number differs from the count by the argument principle. Give a bound further right."
    )


def _sparse_roots(block: Linear, bound: float, few: int | None, prove: bool) -> Roots:
    """With `few`, the bound moves right until about that many stable roots are left."""
    _require_transforms(block, bound)
    matrix = Bordered(block)
    # A root on the bound itself must not lie on the line of the count.
    left = (
        bound if few else max(bound - 1e-3 * (abs(bound) + matrix.small), (bound + block.edge) / 2)
    )
    if not block.lag:
        left = max(left, matrix.diagonal.min() - 2 * matrix.height(-np.inf))
    elif not matrix.height(left) * _lag(block, left) < _MAX_TURN:
        raise _too_many(block, bound)

    def counted(roots: Complexes, line: float) -> bool | None:
        gap = np.abs(roots.real - line).min(initial=matrix.small)
        number = matrix.count(line, _lag(block, line) if block.lag else 0.0, gap) if prove else None
        return None if number is None else number == int((roots.real > line).sum())

    for careful in (False, True):
        search = Covering(matrix, left, few, careful)
        roots, reached = search.roots, max(bound, search.bound)
        agrees = counted(roots, search.bound)
        if agrees or (agrees is None and not careful):
            return Roots(roots, reached, bool(agrees))
    # Stable roots that rounding blurs need not stand in the way of a verdict.
    line = roots.real[roots.real < -1e-6 * matrix.small].max(initial=reached) / 2
    if few and reached < line < 0 and counted(roots, line):
        return Roots(roots, line, True)
    raise _miscounted(reached)


def _block_roots(block: Linear, bound: float) -> Complexes:
    if not block.transits:
        return np.linalg.eigvals(block.matrix).astype(complex)
    _require_transforms(block, bound)
    for density in (1, 2, 5):
        margin = min(0.05 / _lag(block, bound), (bound - block.edge) / 4) / density
        if block.size > _LARGE:
            margin = min(margin, 0.002 * abs(bound) + 1e-3 * margin)
        right, top = extent(block, bound - margin)
        if top == 0:
            return np.empty(0, dtype=complex)
        lag = _lag(block, bound - margin)
        if not top * lag < _MAX_TURN:
            raise _too_many(block, bound)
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
    raise _miscounted(bound)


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
