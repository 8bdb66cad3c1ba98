"""The core's weights for a delay, remembered between calls."""

from functools import lru_cache

import numpy as np

from malcore._core import Filter
from malcore.weights import build_filter, cells_per_step
from pymal import limits
from pymal.delays import Distribution
from pymal.errors import LimitError
from pymal.language.values import describe
from pymal.simulation.resources import check_memory
from pymal.symbolic.graph import Node

_NO_CELLS = np.empty((0, 3))


def check_reach(delay: Node, reach: float, dt: float, *, density: bool) -> None:
    limit = limits.MAX_WEIGHTS if density else limits.MAX_DELAY_STEPS
    if reach / dt > limit:
        cut = ", or cut its tail with pm.delays.Truncated" if density else ""
        raise LimitError(
            f"{describe(delay, 'delay')} reaches back {reach:.6g}, which is {reach / dt:.3g} "
            f"steps of dt = {dt!r}; the limit is {limit:,}. Use a larger dt or a shorter "
            f"delay{cut}."
        )


@lru_cache(maxsize=256)
def point_weights(lag: float, dt: float, phases: int) -> Filter:
    """A constant delay, without its survival."""
    return build_filter(phases, np.array([lag / dt]), np.ones(1), _NO_CELLS)


@lru_cache(maxsize=64)
def density_weights(
    distribution: Distribution, mortality: float, dt: float, phases: int, direct: bool
) -> Filter:
    steps = int(distribution.reach / dt)
    check_memory(
        200 * phases * steps, lambda: f"Planning {steps:,} weights for a delay", "Use a larger dt."
    )
    lags, masses = distribution.atoms()
    cells = distribution.cell_moments(dt / cells_per_step(phases), mortality)
    surviving = masses * np.exp(-mortality * lags)
    return build_filter(phases, lags / dt, surviving, cells, direct=direct)
