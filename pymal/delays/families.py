"""The usual families, in the terms that epidemiologists report them in."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymal.delays.approximation import crossing
from pymal.delays.base import TAIL_MASS, Density, Distribution, Lag, Measure, PositiveNumber
from pymal.delays.panels import Panels
from pymal.errors import InputError
from pymal.parameters.fields import Floats

_STANDARD_SCORES = np.array([-38.0, -24, -16, -8, -4, -2, -1, 0, 1, 2, 4, 8, 16, 24, 38])
# SciPy's incomplete gamma function loses its tails for very large shapes.
_LARGE_SHAPE = 1e5


def _special() -> Any:
    from scipy import special

    return special


class _ByMoments(Density):
    """A family given by its mean and standard deviation."""

    mean: PositiveNumber
    sd: PositiveNumber

    def validate(self) -> None:
        if not 1e-13 <= self.sd / self.mean <= 1e6:
            raise InputError(
                f"{type(self).__name__} has sd = {self.sd!r} with mean = {self.mean!r}: keep sd "
                "between 1e-13 and 1e6 times the mean, or give a number for a constant delay."
            )

    @property
    def expectation(self) -> float:
        return self.mean

    def _landmarks(self) -> Floats:
        return np.asarray(self.mean + self.sd * _STANDARD_SCORES)

    def _scaled(self, factor: float) -> Distribution:
        return self.replace(mean=self.mean * factor, sd=self.sd * factor)

    def _log_ratio(self, t: Floats) -> Floats:
        """log(t / mean), without the rounding of the quotient where the law is narrow."""
        excess = (t - self.mean) / self.mean
        return np.where(excess > -0.5, np.log1p(excess), np.log(t / self.mean))


class Gamma(_ByMoments):
    """A gamma distribution, of shape (mean / sd)**2.

    Parameters
    ----------
    mean, sd
        Mean and standard deviation of the delay.
    """

    @cached_property
    def _shape(self) -> float:
        return (self.mean / self.sd) ** 2

    @property
    def abscissa(self) -> float:
        return -self._shape / self.mean

    def _deviance(self, t: Floats) -> Floats:
        """u - 1 - log u, for u = t / mean."""
        excess = (t - self.mean) / self.mean
        series = excess**2 * np.polyval(1 / np.arange(10, 1, -1), -excess)
        return np.where(np.abs(excess) < 0.02, series, excess - self._log_ratio(t))

    def _pdf(self, t: Floats) -> Floats:
        k = self._shape
        if k < 30:
            constant = k**k * math.exp(-k) / math.gamma(k)
        else:
            stirling = np.polyval([-1 / 1680, 1 / 1260, -1 / 360, 1 / 12], k**-2) / k
            constant = math.sqrt(k / (2 * math.pi)) * math.exp(-stirling)
        return np.asarray(constant * np.exp(-k * self._deviance(t)) / t)

    def _tail(self, t: Floats, side: int) -> Floats:
        """The mass above `t` for side 1, below it for side -1."""
        k, special = self._shape, _special()
        if k < _LARGE_SHAPE:
            return np.asarray(
                (special.gammaincc if side > 0 else special.gammainc)(k, k * (t / self.mean))
            )
        # Temme's uniform expansion.
        eta = np.clip(np.sign(t - self.mean) * np.sqrt(2 * self._deviance(t)), -1, 1)
        series = np.polyval([1 / 2835, 1 / 864, -2 / 135, 1 / 12, -1 / 3], eta)
        series -= (1 / 540 + eta / 288) / k
        correction = np.exp(-k * eta**2 / 2) / math.sqrt(2 * math.pi * k) * series
        return np.asarray(special.ndtr(-side * eta * math.sqrt(k)) + side * correction)

    def _cdf(self, t: Floats) -> Floats:
        return self._tail(t, -1)

    def _sf(self, t: Floats) -> Floats:
        return self._tail(t, 1)

    def _transform(self, z: NDArray[Any], power: int) -> Any:
        k = self._shape
        scale = self.mean / k
        moment = (1.0, self.mean, self.mean * (self.mean + scale))[power]
        # NumPy's complex log1p is inaccurate near 0, which a large shape would magnify.
        return moment * np.exp(-(k + power) * _special().log1p(scale * z))


class LogNormal(_ByMoments):
    """A lognormal distribution. Its tail is heavy: see `Truncated`.

    Parameters
    ----------
    mean, sd
        Mean and standard deviation of the delay itself, not of its logarithm.
    """

    @cached_property
    def _sigma(self) -> float:
        return math.sqrt(math.log1p((self.sd / self.mean) ** 2))

    @property
    def abscissa(self) -> float:
        return 0.0

    def _score(self, t: Floats) -> Floats:
        return self._log_ratio(t) / self._sigma + self._sigma / 2

    def _pdf(self, t: Floats) -> Floats:
        return np.exp(-(self._score(t) ** 2) / 2) / (t * self._sigma * math.sqrt(2 * math.pi))

    def _cdf(self, t: Floats) -> Floats:
        return np.asarray(_special().ndtr(self._score(t)))

    def _sf(self, t: Floats) -> Floats:
        return np.asarray(_special().ndtr(-self._score(t)))

    def _landmarks(self) -> Floats:
        return np.asarray(self.mean * np.exp(self._sigma * (_STANDARD_SCORES - self._sigma / 2)))


def _log_gamma_1p(x: Any) -> Any:
    """log Gamma(1 + x) + euler_gamma x, which is of order x**2 and accurate for small x too."""
    special, orders = _special(), np.arange(18, 1, -1)
    series = x**2 * np.polyval(special.zeta(orders) / orders, -x)
    return np.where(x < 0.1, series, special.gammaln(1 + x) + np.euler_gamma * x)


class Weibull(_ByMoments):
    """A Weibull distribution. Its tail is heavy if sd exceeds the mean.

    Parameters
    ----------
    mean, sd
        Mean and standard deviation of the delay.
    """

    @cached_property
    def _shape(self) -> float:
        if self.sd == self.mean:
            return 1.0
        # In x = 1 / shape: log(1 + (sd / mean)**2) = log Gamma(1 + 2 x) - 2 log Gamma(1 + x).
        level = -math.log1p((self.sd / self.mean) ** 2)
        with np.errstate(under="ignore"):
            return 1 / crossing(lambda x: 2 * _log_gamma_1p(x) - _log_gamma_1p(2 * x), level)

    @cached_property
    def _log_mean_over_scale(self) -> float:
        return float(_log_gamma_1p(1 / self._shape)) - np.euler_gamma / self._shape

    @property
    def abscissa(self) -> float:
        if self.sd == self.mean:
            return -1 / self.mean
        return 0.0 if self.sd > self.mean else -math.inf

    def _hazard(self, t: Floats) -> Floats:
        """The cumulative hazard, (t / scale)**shape."""
        return np.exp(self._shape * (self._log_ratio(t) + self._log_mean_over_scale))

    def _pdf(self, t: Floats) -> Floats:
        hazard = self._hazard(t)
        return self._shape * hazard * np.exp(-hazard) / t

    def _cdf(self, t: Floats) -> Floats:
        return -np.expm1(-self._hazard(t))

    def _sf(self, t: Floats) -> Floats:
        return np.exp(-self._hazard(t))

    def _landmarks(self) -> Floats:
        log_hazards = np.array([-32.0, -16, -8, -4, -2, -1, 0, 1, 2, 3, 4, 5, 6.5])
        return np.asarray(self.mean * np.exp(log_hazards / self._shape - self._log_mean_over_scale))


class Exponential(Density):
    """An exponential distribution: leaving at the constant rate 1 / `mean`."""

    mean: PositiveNumber

    @property
    def abscissa(self) -> float:
        return -1 / self.mean

    def _pdf(self, t: Floats) -> Floats:
        return self._sf(t) / self.mean

    def _cdf(self, t: Floats) -> Floats:
        return -np.expm1(-t / self.mean)

    def _sf(self, t: Floats) -> Floats:
        return np.exp(-t / self.mean)

    def _reach(self) -> float:
        return -self.mean * math.log(TAIL_MASS)

    def _landmarks(self) -> Floats:
        return self.mean * np.arange(2.0, 30.0, 2.0)

    def _transform(self, z: NDArray[Any], power: int) -> Any:
        return math.factorial(power) * self.mean**power / (1 + self.mean * z) ** (power + 1)

    def _scaled(self, factor: float) -> Distribution:
        return Exponential(mean=self.mean * factor)


class Lindley(Density, kw_only=False):
    """Lindley's distribution, with the density theta**2 (1 + t) exp(-theta t) / (1 + theta).

    Its mean is (theta + 2) / (theta (theta + 1)). The family is tied to the time unit: use
    `scaled` to change that.
    """

    theta: PositiveNumber

    @property
    def abscissa(self) -> float:
        return -self.theta

    def _pdf(self, t: Floats) -> Floats:
        return self.theta**2 / (1 + self.theta) * (1 + t) * np.exp(-self.theta * t)

    def _cdf(self, t: Floats) -> Floats:
        x = self.theta * t
        below: Floats = _special().gammainc(2, x) - self.theta * np.expm1(-x)
        return below / (1 + self.theta)

    def _sf(self, t: Floats) -> Floats:
        return (1 + self.theta * t / (1 + self.theta)) * np.exp(-self.theta * t)

    def _landmarks(self) -> Floats:
        return np.arange(2.0, 34.0, 2.0) / self.theta

    def _transform(self, z: NDArray[Any], power: int) -> Any:
        rate = self.theta + z
        weight = math.factorial(power) * self.theta**2 / (1 + self.theta)
        return weight * (1 + (power + 1) / rate) / rate ** (power + 1)


class Uniform(Distribution, kw_only=False):
    """Every delay from `low` to `high` is equally likely."""

    low: Lag
    high: Lag

    def validate(self) -> None:
        if self.high <= self.low:
            raise InputError(
                f"Uniform has low = {self.low!r} and high = {self.high!r}: give a high above low, "
                "or a number for a constant delay."
            )

    @property
    def expectation(self) -> float:
        return (self.low + self.high) / 2

    @property
    def _end(self) -> float:
        return self.high

    def _cdf(self, t: Floats) -> Floats:
        return np.clip((t - self.low) / (self.high - self.low), 0, 1)

    def _up_to(self, high: float) -> Measure:
        end = np.array([min(high, self.high)])
        return Measure(panels=Panels.flat(np.array([self.low]), end, self._cdf(end)))

    def _scaled(self, factor: float) -> Distribution:
        return Uniform(self.low * factor, self.high * factor)
