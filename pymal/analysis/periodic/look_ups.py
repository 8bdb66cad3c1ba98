"""A lag that is periodic in time, as an operator on the functions of a mesh."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pymal.analysis.periodic.lags import surviving
from pymal.analysis.periodic.mesh import Mesh
from pymal.parameters.fields import Floats


class LookUp:
    """From u to u(t - lag), for the `lags` at the times of `mesh`."""

    def __init__(self, mesh: Mesh, lags: Floats) -> None:
        self._mesh, self._lags = mesh, lags

    def matrix(self, decay: float, derivative: int) -> Any:
        mesh = self._mesh
        then, there = mesh.locate(mesh.times - self._lags)
        weights = surviving(self._lags, np.ones(mesh.size), decay, derivative)
        return mesh.reading(np.arange(mesh.size), then, weights[:, None] * mesh.basis(there))

    def response(self, decay: float) -> list[Floats]:
        return [self._lags]


def readers(lag: Callable[[Floats], Floats], period: float, times: Floats) -> Floats:
    """All the times of a period that look back to one of `times`. The lag may outrun time."""
    grid = period * (np.arange(4_097) + 0.318) / 4_096
    turns = np.floor((grid - lag(grid) - times[:, None]) / period)
    which, step = np.nonzero(np.diff(turns))
    wanted = times[which] + period * np.maximum(turns[which, step], turns[which, step + 1])
    rising = turns[which, step + 1] > turns[which, step]
    low, high = grid[step], grid[step + 1]
    for _ in range(42 if len(step) else 0):
        middle = (low + high) / 2
        early = (middle - lag(middle) < wanted) == rising
        low, high = np.where(early, middle, low), np.where(early, high, middle)
    return high
