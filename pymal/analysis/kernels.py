"""Delayed terms as the linearised equations see them: through their Laplace transforms."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from pymal.delays import Distribution


@dataclass(frozen=True)
class Kernel:
    """A delay with its mortality. With `cut`, the tail ends where the engine ends it."""

    delay: Distribution
    mortality: float
    cut: bool

    def transform(self, z: Any, derivative: int = 0) -> Any:
        """E[exp(-(mortality + z) T)], or a derivative of that by z."""
        return self.delay.laplace(z + self.mortality, derivative=derivative, cut=self.cut)

    @cached_property
    def survival(self) -> float:
        return float(self.transform(0.0)) if self.mortality else 1.0

    @property
    def edge(self) -> float:
        """`transform` exists to the right of this."""
        return -np.inf if self.cut else self.abscissa

    @property
    def abscissa(self) -> float:
        """The transform of the whole, uncut law exists to the right of this."""
        return self.delay.abscissa - self.mortality

    @cached_property
    def mean(self) -> float:
        """The mean lag of those who survive it."""
        return -float(self.transform(0.0, 1)) / self.survival if self.survival else 0.0


@lru_cache(maxsize=1024)
def kernel_of(delay: Distribution, mortality: float) -> Kernel:
    """The exact law, unless its tail is so heavy that no decaying solution could be tried in it."""
    return Kernel(delay, mortality, cut=delay.abscissa >= 0)
