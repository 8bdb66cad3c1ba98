"""Fitting panels to a density, each accurate relative to the density on it."""

from collections.abc import Callable

import numpy as np

from pymal.delays.panels import INTEGRALS, POINTS, TO_COEFFICIENTS, Panels
from pymal.parameters.fields import Floats

NEGLIGIBLE = 1e-290
"""A density or a mass below this counts as zero: near underflow its digits are lost."""

_TOLERANCE = 1e-14
# A polynomial's rounding error is relative to its largest value, so bound a panel's range.
_LARGEST_RANGE = 20.0
# Some of SciPy's distribution functions are themselves integrals, good to about this.
_MISSED_MASS = 3e-8
_FEWEST_FLOATS = 256
_MOST_PANELS = 50_000
_GRADING = 0.5 ** np.arange(1, 21)
_QUARTERS = np.array([0.25, 0.5, 0.75])


def approximate(
    density: Callable[[Floats], Floats],
    mass_between: Callable[[Floats, Floats], Floats] | None,
    edges: Floats,
    scale: float,
) -> Panels:
    """Panels for `density` from ``edges[0]`` to ``edges[-1]``, split at `edges` and as needed.

    `mass_between` comes from the distribution function, if there is one. It reveals peaks that
    the samples miss, and supplies the mass where floats cannot resolve the density: at a singular
    end, or across a very narrow peak. Detail far below the typical lag `scale` is not resolved.
    """
    low, high = edges[:-1], edges[1:]
    done: list[Panels] = []
    count = 0
    while len(low):
        count += len(low)
        width = high - low
        values, noise = _sample(density, low, high)
        series = values @ TO_COEFFICIENTS * (width / 2)[:, None]
        sampled = series @ INTEGRALS
        known = mass_between(low, high) if mass_between else sampled
        error = np.abs(series[:, -4:]).max(axis=1)
        # Far out a density is exp(-x) for a large x, whose own rounding is then magnified.
        tolerance = _TOLERANCE * np.maximum(1, -np.log(np.maximum(sampled, NEGLIGIBLE)) / 25)
        smooth = (
            (error <= np.maximum(tolerance, noise) * series[:, 0])
            & (values.max(axis=1) / _LARGEST_RANGE < values.min(axis=1))
            & (np.abs(sampled - known) <= _MISSED_MASS + 4 * noise * sampled)
            & (noise < 1e-3)
        )
        empty = ((values.max(axis=1) < NEGLIGIBLE) | (sampled < NEGLIGIBLE)) & (known < 1e-15)
        tiny = width <= np.maximum(_FEWEST_FLOATS * np.spacing(high), 1e-24 * scale)
        smooth &= ~empty
        flat = ~smooth & ~empty & (tiny | (count > _MOST_PANELS))

        blurred = smooth & (noise * sampled > 2e-15)
        series[blurred] *= (known[blurred] / sampled[blurred])[:, None]
        done.append(Panels(low, high, series).select(smooth & (series[:, 0] > 0)))
        lumps = known if mass_between else np.median(values, axis=1) * width
        done.append(Panels.flat(low[flat], high[flat], lumps[flat]))
        rough = ~(smooth | empty | flat)
        low, high = _split(low[rough], high[rough], edges[0], edges[-1])
    return Panels.joined(done)


def _sample(
    density: Callable[[Floats], Floats], low: Floats, high: Floats
) -> tuple[Floats, Floats]:
    """The density on each panel, and the relative change that rounding a lag makes in it."""
    lags = low[:, None] + np.outer(high - low, (POINTS + 1) / 2)
    # Just inside, so that a jump on an edge is seen from this panel's side.
    # Not the float next to zero, though, at which some of SciPy's densities raise an error.
    lags[:, 0] = np.maximum(np.nextafter(low, high), 1e-30 * high)
    lags[:, -1] = np.nextafter(high, low)
    probes = lags[:, 4:-4:2]
    both = density(np.hstack([lags, probes + 4 * np.spacing(probes)]))
    both = np.clip(np.nan_to_num(both), 0, 1e200)
    values, moved = both[:, : len(POINTS)], both[:, len(POINTS) :]
    probed = values[:, 4:-4:2]
    return values, np.abs(moved - probed).sum(axis=1) / np.maximum(probed.sum(axis=1), NEGLIGIBLE)


def _split(low: Floats, high: Floats, first: float, last: float) -> tuple[Floats, Floats]:
    """Cut panels in four, or geometrically where they touch an end, which may be singular."""
    inner = (low > first) & (high < last)
    cuts = low[inner, None] + np.outer((high - low)[inner], _QUARTERS)
    rows = [np.column_stack([low[inner], cuts, high[inner]])]
    for a, b in zip(low[~inner], high[~inner], strict=True):
        points = [a, a + (b - a) / 2, b]
        for end, steps in ((a, (b - a) * _GRADING), (b, (a - b) * _GRADING)):
            if end in (first, last):
                points.extend(end + steps[np.abs(steps) > _FEWEST_FLOATS / 4 * np.spacing(end)])
        rows.append(np.unique(points)[None])
    return (
        np.concatenate([row[:, :-1] for row in rows], axis=None),
        np.concatenate([row[:, 1:] for row in rows], axis=None),
    )


def crossing(decreasing: Callable[[Floats], Floats], level: float) -> float:
    """The least positive float at which a function is down to `level`, or infinity."""
    low, high = 0.0, 1.0
    while decreasing(np.array([high]))[0] > level:
        low, high = high, 4 * high
        if high > 1e300:
            return np.inf
    # Positive floats are ordered as their bit patterns are.
    below, above = np.array([low, high]).view(np.int64).tolist()
    while above - below > 1:
        trials = np.arange(below, above, max((above - below) // 64, 1), dtype=np.int64)[1:]
        down = np.append(decreasing(trials.view(np.float64)) <= level, True).argmax()
        below, above = [below, *trials.tolist(), above][down : down + 2]
    return float(np.int64(above).view(np.float64))
