"""Means and spreads of groups of paths, in a form that combines without cancellation.

Moments are arrays whose first axis holds the five entries below. The mean is kept as two floats,
so that the gap between two means is exact even where the spread is in their last digits. The
spread is a root mean square, because its square would underflow in a dying infection.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from pymal.parameters.fields import Floats

MEAN, REMAINDER, SPREAD, MINIMUM, MAXIMUM = range(5)
ENTRIES = 5


@contextmanager
def quietly() -> Iterator[None]:
    """As a decorator, NumPy 1's own errstate shares its saved state between threads."""
    with np.errstate(all="ignore"):
        yield


@quietly()
def moments_of(ordered: Floats) -> Floats:
    """The moments along the last axis, which is sorted. `ordered` is overwritten."""
    high = ordered[..., -1].copy()
    low = np.minimum(ordered[..., 0], high)  # NaN sorts last
    # The median is within one standard deviation of the mean, so little cancels below.
    centre = ordered[..., ordered.shape[-1] // 2].copy()
    deviations = np.subtract(ordered, centre[..., None], out=ordered)
    exponent = np.clip(np.frexp(high - low)[1], -1000, 1000)
    scale = np.where(abs(exponent) > 400, np.ldexp(1.0, -exponent), 1.0)
    if (scale != 1).any():
        deviations *= scale[..., None]
    offset = deviations.mean(axis=-1)
    variance = np.square(deviations, out=deviations).mean(axis=-1) - offset**2
    return _packed(centre, offset / scale, np.sqrt(np.maximum(variance, 0)) / scale, low, high)


def pooled(groups: Sequence[tuple[int, Floats]]) -> Floats:
    """The moments of all the (paths, moments) in `groups`, combined pairwise in that order."""
    if len(groups) == 1:
        return groups[0][1]
    left, right = groups[: len(groups) // 2], groups[len(groups) // 2 :]
    return _joined(pooled(left), sum(n for n, _ in left), pooled(right), sum(n for n, _ in right))


@quietly()
def _joined(a: Floats, paths_a: int, b: Floats, paths_b: int) -> Floats:
    share_a, share_b = paths_a / (paths_a + paths_b), paths_b / (paths_a + paths_b)
    low, high = np.minimum(a[MINIMUM], b[MINIMUM]), np.maximum(a[MAXIMUM], b[MAXIMUM])
    centre = np.clip(share_a * a[MEAN] + share_b * b[MEAN], low, high)
    offset_a, offset_b = (a[MEAN] - centre) + a[REMAINDER], (b[MEAN] - centre) + b[REMAINDER]
    within = np.hypot(share_a**0.5 * a[SPREAD], share_b**0.5 * b[SPREAD])
    between = (share_a * share_b) ** 0.5 * (offset_b - offset_a)
    offset = share_a * offset_a + share_b * offset_b
    return _packed(centre, offset, np.hypot(within, between), low, high)


def _packed(centre: Floats, offset: Floats, spread: Floats, low: Floats, high: Floats) -> Floats:
    mean = centre + offset
    # An output may be infinite, and then so is its mean.
    finite = np.isfinite(low) & np.isfinite(high)
    return np.stack(
        [np.where(finite, mean, low + high), offset - (mean - centre), spread, low, high]
    )
