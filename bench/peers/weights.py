"""Case C's densities as weights on the grid, by SciPy."""

from typing import NamedTuple

import numpy as np
from scipy import special, stats

from peers.problem import MORTALITIES

CUT_MASS = 1e-12

# For each delay, (share, distribution) pairs whose supports are apart once cut.
_CASE_C = (
    [(1.0, stats.uniform(10, 8))],
    [
        (0.7423, stats.gamma(22.8197, scale=1.11405)),
        (0.2577, stats.lognorm(0.140988, scale=np.exp(5.78509))),
    ],
    [(1.0, stats.gamma(4.5, scale=40))],
)


class Kernel(NamedTuple):
    """``weights[n]`` multiplies the value n steps ago, and is zero outside ``spans``."""

    weights: np.ndarray
    spans: np.ndarray  # rows of (first, stop)
    beyond: np.ndarray  # beyond[n] is the sum of weights[n:]


def case_c(dt: float) -> tuple[Kernel, ...]:
    """The kernels of T1, T2 and T3."""
    return tuple(_kernel(parts, rate, dt) for parts, rate in zip(_CASE_C, MORTALITIES, strict=True))


def _kernel(parts: list, mortality: float, dt: float) -> Kernel:
    """Integrate density times survival against the hat function of each grid point."""
    nodes, shares = special.roots_sh_legendre(8)
    cuts = [(int(law.ppf(CUT_MASS) / dt), int(law.isf(CUT_MASS) / dt) + 1) for _, law in parts]
    weights = np.zeros(max(last for _, last in cuts) + 1)
    for (share, law), (first, last) in zip(parts, cuts, strict=True):
        ages = (np.arange(first, last)[:, None] + nodes) * dt
        mass = share * law.pdf(ages) * np.exp(-mortality * ages) * shares * dt
        weights[first:last] += mass @ (1 - nodes)
        weights[first + 1 : last + 1] += mass @ nodes
    spans = np.flatnonzero(np.diff(weights != 0, prepend=False, append=False)).reshape(-1, 2)
    return Kernel(weights, spans, np.append(np.cumsum(weights[::-1])[::-1], 0.0))
