"""First guesses of characteristic roots: eigenvalues of a system without delays.

Each transform is replaced by a rational function that matches it on the boundary of a region, and
so, having no poles there, inside it. The fit is the AAA algorithm, in a real, strictly proper form.
"""

from typing import NamedTuple

import numpy as np

from pymal.analysis.linear import Complexes, Linear
from pymal.errors import LimitError
from pymal.limits import MAX_ROOT_ORDER
from pymal.parameters.fields import Floats

_MAX_PAIRS = 60


class Approximant(NamedTuple):
    """y' = `dynamics` y + `entry` e, whose output `exit` y stands for the delayed e."""

    dynamics: Floats
    entry: Floats
    exit: Floats


def fit(points: Complexes, values: Complexes, typical: float, tolerance: float) -> Approximant:
    """One with these values at `points`, all above the real axis, and at their conjugates.

    It is sum(w f / (z - s)) / (1 + sum(w / (z - s))) over support points s with values f.
    """
    # Errors count relative to the value, down to a share of the `typical` one.
    weight = 1 / (np.abs(values) + 1e-2 * min(np.abs(values).max(), typical) + 1e-300)
    error = np.abs(values)
    support: list[int] = []
    best = np.inf, 0, np.empty(0, dtype=complex)
    while len(support) < min(_MAX_PAIRS, len(points) // 3) and best[0] > tolerance:
        support.append(int(np.argmax(error)))
        rest = np.ones(len(points), dtype=bool)
        rest[support] = False
        z, f = points[rest, None], values[rest, None]
        upper, lower = 1 / (z - points[support]), 1 / (z - points[support].conj())
        above, below = (values[support] - f) * upper, (values[support].conj() - f) * lower
        columns = np.hstack([above + below, 1j * (above - below)]) * weight[rest, None]
        right = f[:, 0] * weight[rest]
        norms = np.linalg.norm(columns, axis=0) + 1e-300
        matrix = np.vstack([columns.real, columns.imag]) / norms
        parts = np.linalg.lstsq(matrix, np.r_[right.real, right.imag], rcond=1e-15)[0] / norms
        w = parts[: len(support)] + 1j * parts[len(support) :]
        error = np.zeros(len(points))
        error[rest] = np.abs((columns @ parts - right) / (1 + upper @ w + lower @ w.conj()))
        if error.max() < best[0]:
            best = error.max(), len(support), w
        elif best[0] < 1e-8 and len(support) > best[1] + 2:
            break
    _, count, w = best
    s, f = points[support[:count]], values[support[:count]]
    rotation = np.block([[np.diag(s.real), -np.diag(s.imag)], [np.diag(s.imag), np.diag(s.real)]])
    entry = np.r_[np.ones(count), np.zeros(count)]
    feedback = np.outer(entry, 2 * np.r_[w.real, -w.imag])
    return Approximant(rotation - feedback, entry, 2 * np.r_[(w * f).real, -(w * f).imag])


def approximate_roots(linear: Linear, boundary: Complexes, tolerance: float) -> Complexes:
    """Eigenvalues that, inside `boundary`, are close to the roots. A few may be spurious."""
    fitted = {
        transit: fit(boundary, transit.transform(boundary), 100 * transit.survival, tolerance)
        for transit in linear.distinct
    }
    n = linear.size
    approximants = [fitted[transit] for transit in linear.transits]
    ends = np.cumsum([n, *(len(part.entry) for part in approximants)])
    if ends[-1] > MAX_ROOT_ORDER:
        raise LimitError(
            f"The characteristic roots of {n:,} coupled states with {len(approximants):,} delayed "
            f"terms need a matrix of order {ends[-1]:,}; the limit is {MAX_ROOT_ORDER:,}. Use "
            "fewer groups, or a bound nearer to 0."
        )
    dynamics = np.zeros((ends[-1], ends[-1]))
    entries, exits = np.eye(ends[-1], len(linear.matrix)), np.eye(len(linear.matrix), ends[-1])
    entries[n:], exits[n:] = 0.0, 0.0
    for term, part in enumerate(approximants):
        own = slice(ends[term], ends[term + 1])
        dynamics[own, own], entries[own, n + term], exits[n + term, own] = part
    dynamics += entries @ linear.matrix @ exits
    if linear.timed.any():
        given = np.r_[linear.timed, np.zeros(ends[-1] - n, dtype=bool)]
        contents = np.linalg.solve(dynamics[given][:, given], dynamics[given][:, ~given])
        dynamics = dynamics[~given][:, ~given] - dynamics[~given][:, given] @ contents
    return np.linalg.eigvals(dynamics).astype(complex)
