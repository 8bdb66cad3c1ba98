"""A cosine."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from pymal.forcing.base import Forcing, common_period
from pymal.parameters import Positive
from pymal.parameters.fields import Floats


class Seasonal(Forcing, kw_only=False):
    """The value mean (1 + amplitude cos(2 pi (t - peak) / period)).

    Parameters
    ----------
    mean
        The average over a period.
    amplitude
        The swing, as a share of the mean. A rate needs it to be at most 1.
    period
        The length of a cycle, in the model's unit of time.
    peak
        A time at which the value is greatest.
    """

    mean: float
    amplitude: float
    period: Positive = 365.0
    peak: float = 0.0

    @property
    def cycle(self) -> float | None:
        return common_period(np.ravel(self.period).tolist())

    def _at(self, t: Any) -> Any:
        angle = 2 * math.pi / self.period * (t - self.peak)
        return self.mean * (1 + self.amplitude * np.cos(angle))

    def _times(self, factor: Any) -> Forcing:
        return self.replace(mean=self.mean * factor)

    def _bounds(self) -> Floats:
        swing = np.abs(self.mean * self.amplitude)
        return np.array([np.min(self.mean - swing), np.max(self.mean + swing)])

    def _validates(self, name: str) -> bool:
        return type(self) is not Seasonal

    def _extremes_by_row(self, columns: Mapping[str, Floats]) -> Floats | None:
        if type(self) is not Seasonal or self._groups:
            return None
        mean = columns.get("mean", self.mean)
        swing = np.abs(mean * columns.get("amplitude", self.amplitude))
        return np.array([mean - swing, mean + swing]).reshape(2, -1)
