"""Limits as infection falls to 0, judged from two tiny amounts of it."""

from collections.abc import Callable

import numpy as np

from pymal.analysis.linear import Mask
from pymal.parameters.fields import Floats

TRACE = 1e-60
"""Stands in for no infection, at which ``np.maximum(0, I)`` would have the wrong slope."""

# Amounts to compare with: far above a trace, and still far below any real infection.
_FOR_SLOPES, _FOR_VALUES = 1e-40, 1e-20


def limit(values: Floats, sizes: Floats, sizes_at: Callable[[float], Floats]) -> Floats:
    """The limit of quantities that have these `values` and `sizes` at a `TRACE` of infection.

    It is infinite where the size grows as infection falls, and 0 where it shrinks. `sizes_at`
    gives the sizes at another amount of infection.
    """
    further = sizes_at(_FOR_SLOPES)
    bounded = np.where(sizes <= further * (1 + 1e-6), values, np.inf)
    return np.where(sizes < further * (1 - 1e-6), 0.0, bounded)


def vanishes(sizes_at: Callable[[float], Floats]) -> Mask:
    """Whether each size falls to 0 with the infection, even as slowly as a small power of it."""
    return sizes_at(TRACE) <= 1e-3 * sizes_at(_FOR_VALUES)
