"""SciPy's distributions as delays."""

import math
from collections.abc import Hashable
from functools import cached_property
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray

from pymal import limits
from pymal.delays import scipy_objects
from pymal.delays.approximation import NEGLIGIBLE, approximate
from pymal.delays.base import HEAVY_TAIL_REMEDY, TAIL_MASS, Density, Distribution, Measure
from pymal.delays.empirical import Empirical
from pymal.delays.families import Gamma
from pymal.errors import InputError, InputTypeError, LimitError, ModelWarning, warn
from pymal.parameters import Convert, Data
from pymal.parameters.fields import Floats

_PROBABILITIES = np.array([1e-6, 1e-3, 0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98, 0.999])
_NEWER_NAMES = {"ppf": "icdf"}
_MOST_TAIL_ATOMS = 1_000_000


def wrap(law: Any, name: str) -> Distribution:
    """The delay that a SciPy distribution describes. `name` is what errors call it."""
    if scipy_objects.is_family(law):
        if law.numargs or scipy_objects.stock_name(law):
            raise InputTypeError(
                f"{name} is the family {law.name}, not a frozen distribution: call it with its "
                "parameters, as in scipy.stats.gamma(4, scale=2.5)."
            )
        law = scipy_objects.frozen(law)
    elif lost := scipy_objects.lost_in_freezing(law):
        warn(
            f"{name} is a frozen {type(law.dist).__name__}, and SciPy's freezing puts "
            f"{', '.join(lost)} back to the default, whatever you gave. Pass the object without "
            "calling or freezing it, or make these shape parameters.",
            ModelWarning,
        )
    with np.errstate(all="ignore"):
        low, high = law.support()
    if np.ndim(low) or np.ndim(high):
        raise InputTypeError(
            f"{name} has arrays as parameters: give one distribution, or a list with one a group."
        )
    wrapper = _wrapper_class(law)(law=law)
    if not (low <= high and low < math.inf):
        raise InputError(f"{name} = {wrapper!r} has invalid parameters: see SciPy's manual.")
    # As much may be left out below zero as in the far tail. A table's lags are used as they are.
    allowed = 0.0 if isinstance(wrapper, SciPyTable) else TAIL_MASS
    if low < 0 and (negative := float(wrapper._call("cdf", -1e-300))) > allowed:
        raise InputError(
            f"{name} = {wrapper!r} has mass {negative:.3g} below zero, but a delay cannot be "
            "negative. Use pm.delays.Gamma(mean=, sd=), or truncate it at zero, as "
            "scipy.stats.truncnorm does."
        )
    scipy_objects.allow_pickling(law)
    return wrapper


def _wrapper_class(law: Any) -> type["_SciPy"]:
    family = scipy_objects.stock_name(getattr(law, "dist", None))
    if family == "uniform" or scipy_objects.table(law):
        return SciPyTable
    if family in ("gamma", "erlang", "expon") and scipy_objects.arguments(law)["loc"] >= 0:
        return SciPyGamma
    return SciPyDiscrete if scipy_objects.is_discrete(law) else SciPyDensity


class _SciPy(Distribution):
    """What the wrappers share."""

    law: Annotated[Data, Convert(lambda name, value: value)]

    def __repr__(self) -> str:
        return scipy_objects.describe(self.law)

    def _identity(self) -> Hashable:
        return self._signature

    @cached_property
    def _signature(self) -> Hashable:
        if scipy_objects.stock_name(getattr(self.law, "dist", None)):
            return repr(self)
        # A user's own class may keep parameters that its text does not show.
        return repr(self), self._landmarks().tobytes(), self._cdf(self._landmarks()).tobytes()

    def _call(self, method: str, *arguments: Any) -> Floats:
        function = getattr(self.law, method, None) or getattr(self.law, _NEWER_NAMES[method])
        with np.errstate(all="ignore"):
            return np.asarray(function(*arguments), dtype=np.float64)

    def _cdf(self, t: Floats) -> Floats:
        return self._call("cdf", t)

    def _landmarks(self) -> Floats:
        return self._call("ppf", _PROBABILITIES)

    @cached_property
    def _start(self) -> float:
        return max(float(self.law.support()[0]), 0.0)

    @cached_property
    def _end(self) -> float:
        return float(self.law.support()[1])


class _UnknownTail(_SciPy):
    """A law whose tail is judged from its density far out."""

    def _log_density(self, distances: Floats, middle: float) -> tuple[Floats, Floats]:
        """Lags about these distances past `middle`, and the log density at them."""
        return middle + distances, self._call("logpdf", middle + distances)

    @cached_property
    def _far_tail(self) -> tuple[Floats, Floats]:
        """The four farthest lags with a usable density, each twice as far out, and its -log."""
        if self._end < math.inf:
            return np.empty(0), np.empty(0)
        marks = self._landmarks()
        middle = float(np.median(marks))
        lags, logs = self._log_density((marks.max() - middle) * 2.0 ** np.arange(60), middle)
        count = np.append(np.isfinite(logs), False).argmin()
        if 0 < count < len(logs) and -750 < logs[count - 1] < math.log(NEGLIGIBLE):
            count -= 1  # the logarithm of a density that was already underflowing
        return lags[:count][-4:], -logs[:count][-4:]

    @cached_property
    def abscissa(self) -> float:
        lags, decay = self._far_tail
        if len(lags) < 4:
            return -math.inf
        rates = (np.diff(decay) / np.diff(lags)).tolist()
        earlier, later = rates[1] - rates[0], rates[2] - rates[1]
        if abs(later) <= 1e-9 * rates[2]:
            return float(-rates[2])
        if abs(later) >= abs(earlier):
            return -math.inf if later > 0 else 0.0
        # Aitken's limit of the rates, which is zero for any power of the lag.
        limit = rates[2] + later * later / (earlier - later)
        return float(-limit) if limit > rates[2] / 2 else 0.0

    def _has_mean(self) -> bool:
        lags, decay = self._far_tail
        if len(lags) < 4:
            return True
        # The density must fall faster than 1 / t**2. Where it is already far below that, its
        # slope may be mere rounding error.
        steep = decay[3] - decay[2] > 2.001 * np.log(lags[3] / lags[2])
        return bool(steep or decay[3] > 2 * np.log(lags[3]) + 100)

    @cached_property
    def expectation(self) -> float:
        if not self._has_mean():
            return math.inf
        # Under a power law, much of the mean can lie beyond any lag that is integrated to.
        exact = scipy_objects.is_discrete(self.law) or scipy_objects.defines(self.law, "_stats")
        return float(self._call("mean")) if self.abscissa == 0 and exact else super().expectation


class SciPyDensity(_UnknownTail, Density):
    """A continuous distribution of SciPy's."""

    @cached_property
    def _has_cdf(self) -> bool:
        if not scipy_objects.defines(self.law, "_cdf"):
            return False
        # One that integrates the density can miss it from far away, and fall back to zero.
        far = self._call("cdf", self._start + np.geomspace(1, 1e12, 5))
        return not (np.diff(far) < -1e-6).any()

    def _pdf(self, t: Floats) -> Floats:
        return self._call("pdf", t)

    def _cdf(self, t: Floats) -> Floats:
        below = self._call("cdf", t) if self._has_cdf else 1 - self._sf(t)
        # An end is a rounded loc + scale, and much of a singular density lies within that rounding.
        return np.where(t >= self._end, 1.0, below * (t > self._start))

    def _sf(self, t: Floats) -> Floats:
        # SciPy's own is often 1 - cdf, which is mostly rounding error where the tail is cut.
        return self._whole.panels.mass_above(t) / self._whole.total

    def _mass_between(self, low: Floats, high: Floats) -> Floats:
        edges, places = np.unique(np.concatenate([low, high]), return_inverse=True)
        below = self._cdf(edges)[places].reshape(2, -1)
        # Next to 1 the differences are rounding error, which a long lag would magnify.
        return np.where(below[0] < 1 - 1e-13, below[1] - below[0], 0.0)

    def _landmarks(self) -> Floats:
        return self._quantiles

    @cached_property
    def _quantiles(self) -> Floats:
        if self._has_cdf:
            # Each part of a mixture is found, however light and narrow.
            parts = [SciPyDensity(law=part) for part in getattr(self.law, "components", ())]
            marks = [[part._start, *part._quantiles] for part in parts]
            return np.concatenate([self._call("ppf", _PROBABILITIES), *marks])
        span = min(self._end - self._start, 1e12)
        lags = self._start + span * np.geomspace(1e-21, 1, 20_000)
        masses = np.nan_to_num(self._pdf(lags[:-1]), posinf=0) * np.diff(lags)
        return np.asarray(lags[np.searchsorted(masses.cumsum(), _PROBABILITIES * masses.sum())])

    def _up_to(self, high: float) -> Measure:
        known = self._mass_between if self._has_cdf else None
        measure = Measure(panels=approximate(self._pdf, known, *self._edges(high)))
        complete = high >= self._end and self._has_mean()
        if complete and not abs(measure.total - 1) < 1e-6:
            raise InputError(
                f"The density of {self!r} integrates to {measure.total:.7g}, not 1. Normalise it; "
                "or if it is singular or very narrow, give its class a _cdf method too."
            )
        return measure


class SciPyDiscrete(_UnknownTail):
    """A discrete distribution of SciPy's: point masses one unit of time apart.

    Only its masses are used. SciPy's other methods often sum them, without bound in a heavy tail.
    """

    def _cdf(self, t: Floats) -> Floats:
        lags, masses, _ = self._whole
        return np.asarray(np.append(0, masses.cumsum())[np.searchsorted(lags, t, side="right")])

    def _sf(self, t: Floats) -> Floats:
        lags, masses, _ = self._whole
        unbounded = self._end == math.inf
        if unbounded and (self._whole.total < 0.5 or masses[-1] * len(lags) > TAIL_MASS):
            raise LimitError(
                f"{self!r} has more than {_MOST_TAIL_ATOMS:,} likely values. {HEAVY_TAIL_REMEDY}"
            )
        above = np.append(masses[::-1].cumsum()[::-1], 0)
        return np.asarray(above[np.searchsorted(lags, t, side="right")])

    def _landmarks(self) -> Floats:
        steps = np.arange(64.0)
        while self._masses(steps).sum() < 0.9 and len(steps) < _MOST_TAIL_ATOMS:
            steps = np.arange(4.0 * len(steps))
        quantiles = np.searchsorted(self._masses(steps).cumsum(), [0.1, 0.5, 0.9])
        return np.asarray(self._first + quantiles, dtype=np.float64)

    @cached_property
    def _first(self) -> float:
        low = float(self.law.support()[0])
        if low == -math.inf and hasattr(self.law, "dist"):
            return scipy_objects.arguments(self.law)["loc"] % 1
        return low + math.ceil(-low) if -math.inf < low < 0 else self._start

    def _log_density(self, distances: Floats, middle: float) -> tuple[Floats, Floats]:
        steps = np.ceil(max(distances[0], middle - self._first, 8)) * 2.0 ** np.arange(16)
        return self._first + steps, self._call("logpmf", self._first + steps)

    def _reach(self) -> float:
        if self._end < math.inf:
            return self._end
        lags = self._whole.lags
        return float(lags[np.argmax(self._sf(lags) <= TAIL_MASS)])

    def _up_to(self, high: float) -> Measure:
        count = min(high, self._end) - self._first + 1 + 1e-9
        if count == math.inf:
            count = max(2 * (self._landmarks().max() - self._first), 16)
            while count < _MOST_TAIL_ATOMS and self._masses(np.floor(count)) > NEGLIGIBLE:
                count *= 2
        if count > limits.MAX_CELLS:
            raise LimitError(
                f"{self!r} has {count:.3g} values, and the limit is {limits.MAX_CELLS:,}: use a "
                "continuous distribution."
            )
        steps = np.arange(math.floor(count), dtype=np.float64)
        masses = self._masses(steps)
        return Measure(self._first + steps[masses > 0], masses[masses > 0])

    def _masses(self, steps: Any) -> Floats:
        if not hasattr(self.law, "dist"):
            return self._call("pmf", self._first + steps)
        # Without loc: SciPy gives no mass to a lag that rounding has moved off a whole number.
        *shapes, loc, _ = scipy_objects.arguments(self.law).values()
        return np.asarray(self.law.dist.pmf(round(self._first - loc) + steps, *shapes))


class SciPyTable(_SciPy):
    """A uniform distribution, a histogram or listed values, whose pieces are known exactly."""

    @cached_property
    def _table(self) -> Empirical:
        given = scipy_objects.arguments(self.law)
        lags, weights = scipy_objects.table(self.law) or (np.array([0.0, 1.0]), np.ones(1))
        lags = given["loc"] + given["scale"] * lags
        if len(lags) == len(weights):
            return Empirical(lags[weights > 0], weights[weights > 0])
        first = np.flatnonzero(weights)[0]
        return Empirical.from_histogram(weights[first:], lags[first:], density=False)

    @cached_property
    def _end(self) -> float:
        return self._table._end

    def _cdf(self, t: Floats) -> Floats:
        return self._table._cdf(t)

    def _up_to(self, high: float) -> Measure:
        return self._table._up_to(high)


class SciPyGamma(_SciPy, Density):
    """A gamma, Erlang or exponential distribution, perhaps shifted: its transform is known."""

    @cached_property
    def _gamma(self) -> Gamma:
        given = scipy_objects.arguments(self.law)
        shape, scale = given.get("a", 1.0), given["scale"]
        return Gamma(mean=shape * scale, sd=math.sqrt(shape) * scale)

    @cached_property
    def _shift(self) -> float:
        return scipy_objects.arguments(self.law)["loc"]

    @cached_property
    def abscissa(self) -> float:
        return -1 / scipy_objects.arguments(self.law)["scale"]

    def _pdf(self, t: Floats) -> Floats:
        return self._gamma._pdf(t - self._shift)

    def _cdf(self, t: Floats) -> Floats:
        return self._gamma._cdf(np.maximum(t - self._shift, 0))

    def _sf(self, t: Floats) -> Floats:
        return self._gamma._sf(np.maximum(t - self._shift, 0))

    def _landmarks(self) -> Floats:
        return self._shift + self._gamma._landmarks()

    def _transform(self, z: NDArray[Any], power: int) -> Any:
        if not self._shift:
            return self._gamma._transform(z, power)
        return np.exp(-self._shift * z) * sum(
            math.comb(power, k) * self._shift ** (power - k) * self._gamma._transform(z, k)
            for k in range(power + 1)
        )
