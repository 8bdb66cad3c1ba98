"""How observations scatter around their expected values."""

import math
from typing import Any, ClassVar

import numpy as np

from pymal.parameters.fields import Floats

LEAST_COUNT = 1e-10
"""Expected counts are at least this, so that rounding cannot make a count impossible."""


class ErrorModel:
    """A family of errors. `spread` is its own parameter, if it has one."""

    spread_name: ClassVar[str | None] = None
    whole: ClassVar[bool] = True

    def variance(self, mean: Floats, spread: Any) -> Any:
        raise NotImplementedError

    def log_density(self, y: Floats, mean: Floats, spread: Any) -> Any:
        raise NotImplementedError

    def quantile(self, q: Any, mean: Floats, spread: float) -> Any:
        raise NotImplementedError

    def spread_range(self, y: Floats) -> tuple[float, float]:
        """Beyond these, the spread is as good as zero or infinite."""
        raise NotImplementedError

    def _deviance(self, y: Floats, mean: Floats, spread: float) -> Any:
        """Twice the log-likelihood that is lost by expecting `mean` instead of `y`."""
        raise NotImplementedError

    def residuals(self, y: Floats, mean: Floats, spread: float) -> tuple[Floats, Floats]:
        """Signed roots of the deviance, and their derivatives by the mean.

        Least squares on these is maximum likelihood.
        """
        deviance = self._deviance(y, mean, spread)
        roots = np.sign(mean - y) * np.sqrt(np.abs(deviance))
        variance = self.variance(mean, spread)
        near = np.abs(roots) < 1e-6
        slopes = np.where(near, variance**-0.5, (mean - y) / (variance * np.where(near, 1, roots)))
        return roots, slopes


class Poisson(ErrorModel):
    def variance(self, mean: Floats, spread: Any) -> Any:
        return mean

    def log_density(self, y: Floats, mean: Floats, spread: Any) -> Any:
        from scipy.special import gammaln

        return y * np.log(mean) - mean - gammaln(y + 1)

    def quantile(self, q: Any, mean: Floats, spread: float) -> Any:
        from scipy.stats import poisson

        return poisson.ppf(q, mean)

    def _deviance(self, y: Floats, mean: Floats, spread: float) -> Any:
        return 2 * (y * _log_ratio(np.maximum(y, 1), mean) - (y - mean))


class NegativeBinomial(ErrorModel):
    """Variance = mean + overdispersion mean^2."""

    spread_name = "overdispersion"

    def variance(self, mean: Floats, spread: Any) -> Any:
        return mean * (1 + spread * mean)

    def log_density(self, y: Floats, mean: Floats, spread: Any) -> Any:
        from scipy.special import betaln

        # betaln keeps its digits in the Poisson limit, where a difference of gammaln does not.
        size = _size(spread)
        choices = -np.log(y + size) - betaln(size, y + 1)
        return choices + y * np.log(mean / size) - (y + size) * np.log1p(mean / size)

    def quantile(self, q: Any, mean: Floats, spread: float) -> Any:
        from scipy.stats import nbinom

        size = min(_size(spread), 1e8)
        return nbinom.ppf(q, size, size / (size + np.maximum(mean, 1e-7)))

    def spread_range(self, y: Floats) -> tuple[float, float]:
        return 1e-6 / max(float(y.max()), 1.0), 1e4

    def _deviance(self, y: Floats, mean: Floats, spread: float) -> Any:
        size = _size(spread)
        pooled = (y + size) * _log_ratio(y, mean, size)
        return 2 * (y * _log_ratio(np.maximum(y, 1), mean) - pooled)


class Normal(ErrorModel):
    spread_name = "sd"
    whole = False

    def variance(self, mean: Floats, spread: Any) -> Any:
        return np.full_like(mean, spread**2)

    def log_density(self, y: Floats, mean: Floats, spread: Any) -> Any:
        return -0.5 * ((y - mean) / spread) ** 2 - np.log(spread * math.sqrt(2 * math.pi))

    def quantile(self, q: Any, mean: Floats, spread: float) -> Any:
        from scipy.special import ndtri

        return mean + spread * ndtri(q)

    def spread_range(self, y: Floats) -> tuple[float, float]:
        size = float(np.abs(y).max()) or 1.0
        return 1e-8 * size, 1e8 * size

    def _deviance(self, y: Floats, mean: Floats, spread: float) -> Any:
        return ((y - mean) / spread) ** 2


def _size(overdispersion: Any) -> Any:
    return 1 / np.maximum(overdispersion, 1e-20)


def _log_ratio(a: Floats, b: Floats, shift: float = 0.0) -> Any:
    """log((a + shift) / (b + shift)), accurate whether or not the two are close."""
    return np.sign(a - b) * np.log1p(np.abs(a - b) / (np.minimum(a, b) + shift))


ERROR_MODELS: dict[str, ErrorModel] = {
    "poisson": Poisson(),
    "negative-binomial": NegativeBinomial(),
    "normal": Normal(),
}
