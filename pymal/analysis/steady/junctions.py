"""Branch points: where two curves of equilibria cross, and the way from one on to the other."""

from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np

from pymal.analysis.linear import Mask, rightmost_eigenvalue
from pymal.analysis.matrices import among
from pymal.analysis.steady.continuation import Curve
from pymal.analysis.steady.solving import find_zero
from pymal.errors import AnalysisError
from pymal.parameters.fields import Floats

_ASIDE = 2e-3
"""How far from a branch point the other branch is sought, relative to the sizes of the states."""


def junctions(curve: Curve, line: list[Floats], regular: list[bool]) -> list[tuple[int, Floats]]:
    """The branch points of `line`, each with the index of the point that it comes before.

    Either an absent strain starts to grow, or the Jacobian of the other states turns singular. It
    is singular at folds and open ends too, which `regular` rules out.
    """
    drift = curve.balance(float(line[0][-1])).drift
    absent: Mask = drift.infected & ~np.array(line)[:, :-1].any(axis=0)

    def invasion(point: Floats) -> float:
        here = curve.balance(float(point[-1])).drift
        matrix = among(here.linearised(point[:-1]).jacobian(here.survival), absent)
        fastest = here.gross(point[:-1]).diagonal()[absent].max()
        return rightmost_eigenvalue(matrix) / float(fastest or 1.0)

    def jacobian(point: Floats) -> Floats:
        residual = curve.balance(float(point[-1])).residual(point[:-1])
        full = np.asarray(residual.jacobian) if residual else np.zeros((drift.size, drift.size))
        scaled: Floats = full * curve.scales[:-1]
        return scaled[np.ix_(~absent, ~absent)]

    samples = np.abs([jacobian(point) for point in line[:: len(line) // 3 + 1]])
    sizes = np.maximum(samples.max(axis=(0, 2), initial=0.0), 1e-300)[:, None]

    def singularity(point: Floats) -> float:
        matrix = jacobian(point) / sizes
        return float(np.linalg.slogdet(matrix)[0] * np.linalg.svd(matrix, compute_uv=False)[-1])

    tests = [(singularity, regular)] if not absent.all() else []
    if absent.any() and (drift.infected & ~absent).any():
        tests.append((invasion, [True] * len(line)))
    found = []
    for test, usable in tests:
        values = [test(point) if use else np.nan for point, use in zip(line, usable, strict=True)]
        for k in range(1, len(line)):
            before, after = values[k - 1 : k + 1]
            if (before > 0) != (after > 0) and abs(after - before) > 1e-11:
                point = _zero_between(curve, test, line[k - 1], line[k])
                if abs(test(point)) < 1e-3 * abs(after - before):
                    found.append((k, point))
    return sorted(found, key=lambda entry: (entry[0], curve.distance(line[entry[0] - 1], entry[1])))


def _zero_between(
    curve: Curve, test: Callable[[Floats], float], first: Floats, second: Floats
) -> Floats:
    tried = []

    def along(share: float) -> float:
        point = curve.corrected((1 - share) * first + share * second, second - first)
        if point is None:
            # So close to the crossing that Newton's method cannot tell the branches apart.
            raise AnalysisError
        tried.append((test(point), point))
        return tried[-1][0]

    with suppress(AnalysisError, ValueError):
        find_zero(along, 0.0, 1.0)
    return min(tried, key=lambda entry: abs(entry[0]), default=(0.0, first))[1]


def departures(curve: Curve, point: Floats, other: Floats) -> Iterator[Floats]:
    """Points close to the branch point `point`, on the branch that does not lead to `other`."""
    here, there = (curve.bordered(at, other - point, confined=False) for at in (point, other))
    if here is None or there is None:
        return
    matrix = here[1] * curve.scales
    # A row may vanish at the branch point, as that of an invading strain does.
    sizes = np.abs(np.hstack([matrix, there[1] * curve.scales])).max(axis=1)
    aside = np.linalg.svd(matrix / np.maximum(sizes, 1e-300)[:, None])[2][-1]
    aside = np.where(np.abs(aside) > 1e-9, aside, 0.0) / np.abs(aside).max() * curve.scales
    drift = curve.balance(float(point[-1])).drift
    bounded = drift.nonnegative | drift.infected
    for step in (_ASIDE * aside, -_ASIDE * aside):
        if ((point + step)[:-1][bounded] >= 0).all():
            seed = curve.corrected(point + step, aside)
            if seed is not None and (seed[:-1][bounded] >= 0).all():
                yield seed


def beyond(curve: Curve, end: Floats, inner: Floats) -> Floats | None:
    """If some strains but not all dwindle from `inner` to `end`, the equilibrium without them."""
    infected = curve.balance(float(end[-1])).drift.infected
    gone = infected & (end[:-1] < 1e-5 * inner[:-1])
    rest = np.where(gone, 0.0, end[:-1])
    found = curve.locate(float(end[-1]), rest) if gone.any() and rest[infected].any() else None
    return None if found is None else np.r_[found[1], end[-1]]
