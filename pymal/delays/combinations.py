"""Distributions made from others."""

import math
from functools import cached_property
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray

from pymal.delays.base import TAIL_MASS, Distribution, Measure, PositiveNumber
from pymal.delays.conversion import as_law, single_delay
from pymal.delays.panels import Panels
from pymal.errors import InputError, InputTypeError
from pymal.parameters import Convert, Range, as_number
from pymal.parameters.component import values_of
from pymal.parameters.fields import Floats
from pymal.symbolic.symbol import Symbol


def _entries(name: str, values: Any) -> dict[str, Any]:
    scalar = isinstance(values, Symbol) and not values.shape
    if scalar or isinstance(values, str | dict | set) or not np.iterable(values):
        raise InputTypeError(f"{name} = {values!r} is not a list: give one entry a part.")
    return {f"{name}.{position}": entry for position, entry in enumerate(values)}


def _parts(name: str, values: Any) -> tuple[Any, ...]:
    return tuple(single_delay(*entry) for entry in _entries(name, values).items())


def _weights(name: str, values: Any) -> tuple[Any, ...]:
    return tuple(
        weight if isinstance(weight, Symbol) else as_number(label, weight)
        for label, weight in _entries(name, values).items()
    )


class Mixture(Distribution):
    """A delay drawn from one of several laws, such as a short and a long incubation period.

    Parameters
    ----------
    parts
        Numbers, helpers or SciPy distributions. Their parameters are named as in
        ``"parts.0.mean"``.
    weights
        The relative weight of each part, named as in ``"weights.0"``. They are divided by their
        sum, so counts will do, and one can be varied or fitted alone.
    """

    parts: Annotated[Any, Convert(_parts)]
    weights: Annotated[Any, Convert(_weights)]

    def __init__(self, parts: Any, weights: Any) -> None:
        # A symbol would be stored whole, without the conversions above.
        super().__init__(parts=_parts("parts", parts), weights=_weights("weights", weights))

    def validate(self) -> None:
        if len(self.parts) != len(self.weights):
            raise InputError(
                f"Mixture has {len(self.parts)} parts and {len(self.weights)} weights: give one "
                "weight a part."
            )
        Range(0.0).check("weights", np.array(self.weights))
        if not any(self.weights):
            raise InputError(f"Mixture has weights = {self.weights!r}: give a positive one.")

    @cached_property
    def _shares(self) -> list[tuple[float, Distribution]]:
        total = math.fsum(self.weights)
        return [(w / total, as_law(p)) for w, p in zip(self.weights, self.parts, strict=True) if w]

    @property
    def expectation(self) -> float:
        return sum(share * part.expectation for share, part in self._shares)

    @cached_property
    def abscissa(self) -> float:
        return max(part.abscissa for _, part in self._shares)

    @property
    def _end(self) -> float:
        return max(part._end for _, part in self._shares)

    def _reach(self) -> float:
        bounded = [part.reach for _, part in self._shares if part._end < math.inf]
        return max(bounded if self._end < math.inf else [*bounded, super()._reach()])

    def _cdf(self, t: Floats) -> Floats:
        return np.asarray(sum(share * part._cdf(t) for share, part in self._shares))

    def _sf(self, t: Floats) -> Floats:
        return np.asarray(sum(share * part._sf(t) for share, part in self._shares))

    def _up_to(self, high: float) -> Measure:
        measures = [part._up_to(high).weighted(share) for share, part in self._shares]
        lags, owner = np.unique(np.concatenate([m.lags for m in measures]), return_inverse=True)
        masses = np.bincount(owner, np.concatenate([m.masses for m in measures]))
        return Measure(lags, masses.astype(float), Panels.joined([m.panels for m in measures]))

    def _transform(self, z: NDArray[Any], power: int) -> Any:
        return sum(share * part._transform(z, power) for share, part in self._shares)

    def _scaled(self, factor: float) -> Distribution:
        parts = [p * factor if isinstance(p, float) else p.scaled(factor) for p in self.parts]
        return Mixture(parts, self.weights)

    def _has_mean(self) -> bool:
        parts = self.parts if isinstance(self.parts, tuple) else ()
        return all(part._has_mean() for part in parts if isinstance(part, Distribution))


class Truncated(Distribution, kw_only=False):
    """A delay conditioned on being at most `high`: the remedy for a very heavy tail.

    Parameters
    ----------
    delay
        A helper or a SciPy distribution. Its parameters are named as in ``"delay.mean"``.
    high
        The longest delay. The mass above it is shared out over the rest, in proportion.
    """

    delay: Annotated[Any, Convert(single_delay)]
    high: PositiveNumber

    def validate(self) -> None:
        if not self._kept > 1e-200:
            raise InputError(
                f"{self._law!r} has no mass at or below high = {self.high!r}: give a larger high."
            )

    @cached_property
    def _law(self) -> Distribution:
        return as_law(values_of(self)["delay"])

    @cached_property
    def _kept(self) -> float:
        return float(self._law.cdf(self.high))

    @property
    def _end(self) -> float:
        return min(self.high, self._law._end)

    def _reach(self) -> float:
        return self.high if 1 - self._kept > TAIL_MASS else min(self.high, self._law.reach)

    def _cdf(self, t: Floats) -> Floats:
        return self._law._cdf(np.minimum(t, self.high)) / self._kept

    def _up_to(self, high: float) -> Measure:
        return self._law._up_to(min(high, self.high)).weighted(1 / self._kept)

    def _scaled(self, factor: float) -> Distribution:
        return Truncated(self._law.scaled(factor), self.high * factor)
