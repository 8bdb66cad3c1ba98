"""Delayed terms as the linearised equations see them: through their Laplace transforms."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from pymal.delays import Constant, Distribution
from pymal.delays.inside import Inside
from pymal.parameters.fields import Floats


@dataclass(frozen=True)
class Transit:
    """A delay with its mortality. With `cut`, the tail ends where the engine ends it."""

    delay: Distribution
    mortality: float
    cut: bool

    def transform(self, z: Any, derivative: int = 0) -> Any:
        """E[exp(-(mortality + z) T)], or a derivative of that by z."""
        return self.delay.laplace(z + self.mortality, derivative=derivative, cut=self.cut)

    @cached_property
    def survival(self) -> float:
        certain = not self.mortality and not isinstance(self.delay, Inside)
        return 1.0 if certain else float(self.transform(0.0))

    @property
    def edge(self) -> float:
        """`transform` exists to the right of this."""
        return -np.inf if self.cut else self.abscissa

    @property
    def abscissa(self) -> float:
        """The transform of the whole, uncut law exists to the right of this."""
        return self.delay.abscissa - self.mortality

    def valid_at(self, z: float) -> "Transit":
        """The same delay, with its tail cut if the transform would not exist at `z`."""
        return self if z > self.edge else replace(self, cut=True)

    def envelope(self, left: float, top: float) -> tuple[float, float, float]:
        """(a, b, c) with abs(transform) <= a + min(b, c / y) at x + iy, for x >= left, y <= top.

        The transform of a density falls off with frequency as its total variation allows.
        """
        whole, width = float(self.transform(left)), 0.4 / top
        if isinstance(self.delay, Inside):
            return 0.0, whole, 1 + float(replace(self, delay=self.delay.delay).transform(left))
        if isinstance(self.delay, Constant) or not width < self.delay.reach < 1e6 * width:
            return whole, 0.0, 0.0
        masses = self.delay.cell_moments(width, self.mortality + left)[:, 0]
        variation = np.abs(np.diff(masses, prepend=0.0, append=0.0)).sum() / width
        return max(whole - masses.sum(), 0.0), masses.sum(), 1.5 * variation

    def sampled_envelope(self, left: float, heights: Floats) -> Floats:
        """The same bound for all y above each of `heights`, from samples of the transform.

        It sees that a smooth density falls off much faster than its variation shows.
        """
        if self.edge == -np.inf or isinstance(self.delay, Inside) or len(self.delay.atoms()[0]):
            return np.full(len(heights), np.inf)
        sizes = np.abs(self.transform(left + 1j * heights))
        return 2 * np.maximum.accumulate(sizes[::-1])[::-1]

    @cached_property
    def mean(self) -> float:
        """The mean lag of those who survive it."""
        return -float(self.transform(0.0, 1)) / self.survival if self.survival else 0.0


@lru_cache(maxsize=1024)
def transit_of(delay: Distribution, mortality: float) -> Transit:
    """The exact law, unless its tail is so heavy that no decaying solution could be tried in it."""
    return Transit(delay, mortality, cut=delay.abscissa >= 0)
