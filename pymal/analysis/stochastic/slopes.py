"""The long-run slope of log norms, with a standard error that allows for how they wander.

With noise a log norm is a random walk with drift, for which the best slope is the one from end to
end, and least squares would understate the error many times over. Without noise it is a line plus
an oscillation, which weights that fade smoothly at both ends average away.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from pymal.parameters.fields import Floats

FEWEST_POINTS = 5

_BATCHES = 12
# With fewer paths than this, their spread says less than that of stretches of time.
_FEWEST_PATHS = 8
_SIGNIFICANT = 1e-3


class Slope(NamedTuple):
    value: float
    stderr: float
    degrees_of_freedom: float

    def widened(self, error: float) -> "Slope":
        """With a further, independent error."""
        return self._replace(stderr=math.hypot(self.stderr, error))


def slope_of(t: Floats, logs: Floats, smooth: bool) -> Slope:
    """The common slope of the rows of `logs`, one a path, at the increasing times `t`."""
    edges = nearest(t, min(_BATCHES, len(t) - 1) + 1)
    lengths = np.diff(t[edges])
    parts = [slice(a, b + 1) for a, b in itertools.pairwise(edges)]
    batches = np.stack([_by_path(t[part], logs[:, part], smooth) for part in parts], axis=1)
    whole, shares = _by_path(t, logs, smooth), lengths / lengths.sum()
    if len(logs) >= _FEWEST_PATHS:
        found = Slope(float(whole.mean()), _stderr(whole), len(logs) - 1)
        unsettled = _shared_error(batches, shares)
    else:
        means = batches.mean(axis=0)
        spread = shares @ (means - shares @ means) ** 2 / (len(means) - 1)
        found = Slope(float(whole.mean()), math.sqrt(spread), len(means) - 1)
        unsettled = _drift_error(means, t[-1] - t[0], smooth)
    rounding = 4 * np.finfo(float).eps * np.abs(logs).max() / (t[-1] - t[0])
    return found.widened(unsettled).widened(rounding)


def nearest(t: Floats, count: int) -> np.ndarray[tuple[int, ...], np.dtype[np.intp]]:
    """Indices of up to `count` of the times, as evenly spread as they allow, both ends included."""
    positions = np.interp(np.linspace(t[0], t[-1], count), t, np.arange(len(t)))
    chosen = np.unique(positions.round().astype(np.intp))
    if len(chosen) < min(count, FEWEST_POINTS):
        chosen = np.unique(np.linspace(0, len(t) - 1, count).round().astype(np.intp))
    return chosen


def _by_path(t: Floats, logs: Floats, smooth: bool) -> Floats:
    lengths = np.diff(t)
    middles = (t[:-1] + lengths / 2 - t[0]) / (t[-1] - t[0])
    weights = np.sin(np.pi * middles) ** 2 if smooth else np.ones(len(lengths))
    slopes: Floats = np.diff(logs) @ weights / (lengths @ weights)
    return slopes


def _stderr(samples: Floats) -> float:
    return float(samples.std(ddof=1)) / math.sqrt(len(samples))


def _drift_error(means: Floats, length: float, smooth: bool) -> float:
    """How far a slope that has moved one way throughout has come, and may still go."""
    changes = np.diff(means) * np.sign(means[-1] - means[0])
    # With noise, a handful of batches is often in order by chance.
    if not (changes > 0).all() or not (smooth or len(means) > 5):
        return 0.0
    moved, half = float(changes.sum()), len(changes) // 2
    if not smooth:
        return moved
    early, late = changes[:half].sum(), changes[-half:].sum()
    # While modes of nearly equal rates compete, the slope changes at about their variance.
    spread = math.sqrt(2 * late / length)
    to_come = late**2 / (early - late) if late < early else spread
    return moved + float(min(to_come, max(spread, abs(means[-1]))))


def _shared_error(batches: Floats, shares: Floats) -> float:
    """What all paths have in common, and so hide from their spread: a transient or a season."""
    from scipy.special import fdtri, stdtrit

    paths, count = batches.shape
    departures = (batches - (batches @ shares)[:, None]) * np.sqrt(shares)
    common = (departures.mean(axis=0) ** 2).sum()
    chance = departures.var(axis=0, ddof=1).sum() / paths
    limit = fdtri(count - 1, (count - 1) * (paths - 1), 1 - _SIGNIFICANT)
    wobble = math.sqrt((common - chance) / (count - 1)) if common > limit * chance else 0.0
    half = count // 2
    change = batches[:, -half:].mean(axis=1) - batches[:, :half].mean(axis=1)
    drifts = abs(change.mean()) > stdtrit(paths - 1, 1 - _SIGNIFICANT / 2) * _stderr(change)
    return math.hypot(wobble, change.mean() if drifts else 0.0)
