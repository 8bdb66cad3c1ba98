"""Those who are inside a delay, by the time since they entered it."""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Annotated, Any

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import NDArray

from pymal.delays.base import Distribution, Measure
from pymal.delays.panels import NODES, ORDER, WEIGHTS, Panels
from pymal.parameters import Convert


class Inside(Distribution, kw_only=False):
    """The weight P(T > s) on each lag s: a flow delayed by it is the number still waiting.

    It is not a probability law, since its total is E[T].
    """

    delay: Annotated[Distribution, Convert(lambda name, value: value)]

    @property
    def expectation(self) -> float:
        total = self.delay.expectation
        return float(self.delay.laplace(0.0, derivative=2, cut=True)) / (2 * total or 1.0)

    @property
    def abscissa(self) -> float:
        return self.delay.abscissa

    @property
    def _end(self) -> float:
        return self.delay._end

    def _reach(self) -> float:
        return self.delay.reach

    def _transform(self, z: NDArray[Any], power: int) -> Any:
        return self._integrated(self.delay._transform, z, power)

    @cached_property
    def _cut_transform(self) -> Any:
        return partial(self._integrated, self.delay._cut_transform)

    def _integrated(
        self, transform: Callable[[NDArray[Any], int], Any], z: NDArray[Any], power: int
    ) -> Any:
        """E[the integral of s**power exp(-z s) from 0 to T], from the delay's own `transform`."""
        # Integrating by parts cancels near z = 0, where s = u T with a Gauss rule in u is exact.
        near = np.abs(z) * self.reach < 1
        found = np.zeros_like(z)
        if not near.all():
            found = (1 - transform(z, 0)) / z
            for k in range(1, power + 1):
                found = (k * found - transform(z, k)) / z
        if near.any():
            found = np.array(found)
            scaled = np.multiply.outer(z[near], NODES)
            if power < 2:
                moments = transform(scaled, power + 1)
            else:  # laws give no third moment, so it is a difference of the second
                step = 1e-4 / (self.reach or 1.0)
                here, next_to, beyond = (transform(scaled + k * step, 2) for k in range(3))
                moments = (3 * here - 4 * next_to + beyond) / (2 * step)
            found[near] = moments @ (WEIGHTS * NODES**power)
        return found[()]

    @cached_property
    def _cut(self) -> Measure:
        lags, masses, panels = self.delay._cut
        # Up to its lower end, a panel counts as a point mass there does.
        ends, owner = np.unique(np.r_[lags, panels.low], return_inverse=True)
        beyond = np.bincount(owner, np.r_[masses, panels.masses])[::-1].cumsum()[::-1]
        starts = np.r_[0.0, ends[:-1]]
        above = -chebyshev.chebint(panels.coefficients, lbnd=1, axis=1)[:, :ORDER]
        within = panels._replace(coefficients=above * (panels.high - panels.low)[:, None] / 2)
        steps = Panels.flat(starts, ends, beyond * (ends - starts))
        return Measure(panels=Panels.joined([steps, within.select(within.masses > 0)]))


class Survived(Distribution, kw_only=False):
    """The law of `delay` among those who live through it. Only its transform is known."""

    delay: Annotated[Distribution, Convert(lambda name, value: value)]
    mortality: float

    @property
    def abscissa(self) -> float:
        return -math.inf if self.delay.abscissa >= 0 else self.delay.abscissa - self.mortality

    def _reach(self) -> float:
        return self.delay.reach

    def _transform(self, z: NDArray[Any], power: int) -> Any:
        heavy = self.delay.abscissa >= 0
        return self._tilted(self.delay._cut_transform if heavy else self.delay._transform, z, power)

    @cached_property
    def _cut_transform(self) -> Any:
        return partial(self._tilted, self.delay._cut_transform)

    def _tilted(
        self, transform: Callable[[NDArray[Any], int], Any], z: NDArray[Any], power: int
    ) -> Any:
        survival = transform(np.asarray(self.mortality), 0)
        return transform(np.asarray(z + self.mortality), power) / survival
