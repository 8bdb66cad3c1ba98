"""Standard errors from the Fisher information, and intervals from the profile likelihood."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymal.fitting.lockstep import Evaluate, in_lockstep
from pymal.fitting.search import Peak, Search
from pymal.parameters.fields import Floats

# An effect below this share of another is no more than the error of a numerical derivative.
_RESOLUTION = 1e-5
_MOST_PROFILE_POINTS = 16


class Information(NamedTuple):
    """What the data say near a peak, in the search's coordinates.

    Attributes
    ----------
    strength
        How far a unit step in each coordinate moves the expected values, in standard deviations.
    idle, confounded
        The coordinates that have no effect, and those whose effect others can cancel.
    covariance
        Valid for all other coordinates.
    """

    strength: Floats
    idle: NDArray[np.bool_]
    confounded: NDArray[np.bool_]
    covariance: Floats

    @property
    def unidentifiable(self) -> NDArray[np.bool_]:
        return self.idle | self.confounded


def information(search: Search, peak: Peak) -> Information:
    deviations = np.sqrt(search.problem.error_model.variance(peak.means, peak.spread))
    effects = peak.slopes / deviations[:, None]
    strength = np.linalg.norm(effects, axis=0)
    idle = strength <= 1e-10 * np.linalg.norm(peak.means / deviations)
    size = np.where(idle, math.inf, strength)
    # Rows of zeros give the decomposition all its directions, however few the data.
    padded = np.vstack([effects / size, np.zeros((len(size), len(size)))])
    _, singular, directions = np.linalg.svd(padded, full_matrices=False)
    flat = singular < _RESOLUTION
    confounded = (np.linalg.norm(directions[flat], axis=0) > 100 * _RESOLUTION) & ~idle
    root = directions[~flat] / singular[~flat, None] / size
    return Information(strength, idle, confounded, root.T @ root)


def wald_ends(search: Search, peak: Peak, known: Information, z: float) -> Floats:
    """Each coordinate's (low, high), as if the log-likelihood were quadratic."""
    half = z * np.where(known.unidentifiable, math.inf, np.sqrt(np.diag(known.covariance)))
    ends = np.array([peak.point - half, peak.point + half])
    return np.asarray(np.clip(ends, search.coordinates.low, search.coordinates.high).T)


def profile_ends(
    search: Search, peak: Peak, known: Information, z: float
) -> tuple[Floats, NDArray[np.bool_], Peak]:
    """Where each profile falls by z^2 / 2, which met failing runs first, and the best point."""
    ends = wald_ends(search, peak, known, z)
    blocked = np.zeros(ends.shape, dtype=bool)
    met = [peak]

    def task(index: int, side: int) -> Callable[[Evaluate], None]:
        def run(ask: Evaluate) -> None:
            found = _profile_end(search, ask, met, known, index, side, z)
            ends[index, side], blocked[index, side] = found

        return run

    indices = np.flatnonzero(~known.unidentifiable).tolist()
    in_lockstep([task(index, side) for index in indices for side in (0, 1)], search.evaluate)
    return ends, blocked[:, 0] | blocked[:, 1], max(met, key=lambda other: other.score)


def _profile_end(
    search: Search,
    ask: Evaluate,
    met: list[Peak],
    known: Information,
    index: int,
    side: int,
    z: float,
) -> tuple[float, bool]:
    """Solve sqrt(2 fall) = z, which is nearly linear in the distance from the peak, ``met[0]``."""
    peak, sign = met[0], 2 * side - 1
    bound = float((search.coordinates.low, search.coordinates.high)[side][index])
    centre = float(peak.point[index])
    room, variance = abs(bound - centre), known.covariance[index, index]
    trend = known.covariance[index] / variance * sign
    if room == 0:
        return bound, False
    inner, inner_root, inner_point = 0.0, 0.0, peak.point
    outer = outer_root = math.inf
    latest = latest_root = 0.0
    distance = min(z * math.sqrt(variance), 0.5)
    for attempt in range(_MOST_PROFILE_POINTS):
        distance = min(distance, room)
        # Following the trend of the other parameters saves steps, but may overshoot.
        starts = np.array([inner_point + trend * (distance - inner), inner_point])
        starts[:, index] = centre + sign * distance
        starts = np.clip(starts, search.coordinates.low, search.coordinates.high)
        scores = search.problem.score(ask(starts), peak.spread)
        found = search.climb(ask, starts[np.argmax(scores)], tolerance=2e-3, held=index)
        if found.score > peak.score:
            met.append(found)
        root = math.sqrt(2 * max(peak.score - found.score, 0.0))
        if root < z and distance == room:
            return bound, False
        rise = max((root - latest_root) / (distance - latest), 1e-12)
        latest, latest_root = distance, root
        if abs(root - z) < 0.01:
            correction = min(max((z - root) / rise, -0.02 * distance), 0.02 * distance)
            return centre + sign * min(distance + correction, room), False
        if root < z:
            trend = (found.point - inner_point) / (distance - inner)
            inner, inner_root, inner_point = distance, root, found.point
        else:
            outer, outer_root = distance, root
        if outer < math.inf:
            share = (z - inner_root) / (outer_root - inner_root) if outer_root < 4 * z else 0.5
            margin = 0.3 if attempt % 3 == 2 else 0.02
            distance = inner + (outer - inner) * min(max(share, margin), 1 - margin)
        else:
            distance = min(inner + (z - root) / rise, 3 * inner)
            if room == math.inf and inner > 20 and rise < 1e-6:
                break
    if outer == math.inf:
        return bound, False
    return centre + sign * distance, outer_root == math.inf


def spread_uncertainty(search: Search, peak: Peak, z: float) -> tuple[float, Floats]:
    """The standard error and the interval of the overdispersion or sd, at the fitted means."""
    from scipy.optimize import brentq

    def fall(log_spread: float) -> float:
        return peak.score - float(search.problem.score(peak.means, math.exp(log_spread)))

    centre, step = math.log(peak.spread), 0.01
    ends = search.problem.bounds[-1].copy()
    for side, limit in enumerate(map(math.log, search.spread_limits())):
        if fall(limit) > z**2 / 2:
            ends[side] = math.exp(brentq(lambda x: min(fall(x), 1e6) - z**2 / 2, centre, limit))
    curvature = (fall(centre + step) + fall(centre - step)) / step**2
    inside = peak.spread not in search.spread_limits() and curvature > 0
    return peak.spread / math.sqrt(curvature) if inside else math.nan, ends
