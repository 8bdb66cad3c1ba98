"""SciPy's distributions as delays: the frozen ones, and the newer distribution objects."""

import inspect
import math
import sys
import warnings
from collections.abc import Hashable
from functools import cached_property
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray

from pymal import limits
from pymal.delays.approximation import approximate, crossing
from pymal.delays.base import HEAVY_TAIL_REMEDY, Density, Distribution, Measure
from pymal.delays.empirical import Empirical, digest
from pymal.delays.families import Gamma, Uniform
from pymal.errors import InputError, InputTypeError, LimitError
from pymal.parameters import Convert, Data
from pymal.parameters.fields import Floats

_PROBABILITIES = np.array([1e-15, 1e-9, 1e-5, 1e-3, 0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98, 0.999])
_NEWER_NAMES = {"sf": "ccdf", "ppf": "icdf"}


def is_scipy(value: Any) -> bool:
    return hasattr(value, "cdf") and hasattr(value, "support")


def wrap(law: Any, name: str) -> Distribution:
    """The delay that a SciPy distribution describes. `name` is what errors call it."""
    stats = sys.modules.get("scipy.stats")
    generic = (stats.rv_continuous, stats.rv_discrete) if stats else ()
    if isinstance(law, type) or (
        isinstance(law, generic) and (law.numargs or law is getattr(stats, law.name, None))
    ):
        family = law.__name__ if isinstance(law, type) else law.name
        raise InputTypeError(
            f"{name} is the family {family}, not one distribution: call it with its parameters, "
            "as in scipy.stats.gamma(4, scale=2.5)."
        )
    if isinstance(law, generic):
        law = law.freeze()
    low, high = law.support()
    if np.ndim(low) or np.ndim(high):
        raise InputTypeError(
            f"{name} has arrays as parameters: give one distribution, or a list with one a group."
        )
    wrapper = (SciPyDiscrete if _is_discrete(law) else SciPyDensity)(law=law)
    if not low <= high:
        raise InputError(f"{name} = {wrapper!r} has invalid parameters: see SciPy's manual.")
    if low < 0 and (negative := wrapper._call("cdf", -1e-9 if _is_discrete(law) else 0.0)) > 0:
        raise InputError(
            f"{name} = {wrapper!r} has mass {float(negative):.3g} below zero, but a delay cannot "
            "be negative. Use pm.delays.Gamma(mean=, sd=), or truncate it at zero, as "
            "scipy.stats.truncnorm does."
        )
    return wrapper


def _is_discrete(law: Any) -> bool:
    if hasattr(law, "dist"):
        return hasattr(law.dist, "pmf")
    return any(base.__name__ == "DiscreteDistribution" for base in type(law).__mro__)


def _arguments(frozen: Any) -> dict[str, float]:
    """A frozen distribution's shapes, loc and scale by name, however they were passed."""
    names = [*(frozen.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = {"loc": 0, "scale": 1} | dict(zip(names, frozen.args, strict=False)) | frozen.kwds
    return {name: np.asarray(given[name], dtype=float).tolist() for name in names}


class _SciPy(Distribution):
    """What the wrappers of continuous and discrete distributions share."""

    law: Annotated[Data, Convert(lambda name, value: value)]

    def _call(self, method: str, *arguments: Any) -> Floats:
        function = getattr(self.law, method, None) or getattr(self.law, _NEWER_NAMES[method])
        with np.errstate(all="ignore"):
            return np.asarray(function(*arguments), dtype=np.float64)

    def _cdf(self, t: Floats) -> Floats:
        return self._call("cdf", t)

    def _sf(self, t: Floats) -> Floats:
        return self._call("sf", t)

    @cached_property
    def _end(self) -> float:
        return float(self.law.support()[1])

    @cached_property
    def _text(self) -> str:
        family = getattr(self.law, "dist", None)
        if family is None:
            return " ".join(repr(self.law).split())
        shown = [
            f"{name}={value!r}"
            for name, value in _arguments(self.law).items()
            if (name, value) not in (("loc", 0), ("scale", 1))
        ]
        table = (family.xk, family.pk) if hasattr(family, "xk") else ()
        if table := getattr(family, "_histogram", table):
            shown.insert(0, f"<digest {digest(*table)}>")
        return f"{type(family).__name__.removesuffix('_gen')}({', '.join(shown)})"

    def __repr__(self) -> str:
        return self._text

    def _identity(self) -> Hashable:
        return self._text

    @cached_property
    def expectation(self) -> float:
        return float(self._call("mean"))

    def _has_mean(self) -> bool:
        return self._end < math.inf or 0 <= self.expectation < math.inf

    @cached_property
    def abscissa(self) -> float:
        return -math.inf if self._end < math.inf else 0.0


class SciPyDensity(_SciPy, Density):
    """A continuous distribution of SciPy's."""

    @cached_property
    def _start(self) -> float:
        return max(float(self.law.support()[0]), 0.0)

    def _pdf(self, t: Floats) -> Floats:
        return self._call("pdf", t)

    def _landmarks(self) -> Floats:
        return self._call("ppf", _PROBABILITIES)


class SciPyDiscrete(_SciPy):
    """A discrete distribution of SciPy's."""

    def _up_to(self, high: float) -> Measure:
        high = min(high, self._end, 10 * self.reach)
        lags = np.arange(self.law.support()[0], high + 1e-9)
        return Measure(lags, self._call("pmf", lags))
