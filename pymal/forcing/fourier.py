"""A Fourier series with a floor."""

import math
from typing import Annotated, Any

import numpy as np

from pymal.errors import InputError
from pymal.forcing.base import Forcing
from pymal.parameters import Convert, Range, as_number, as_numbers
from pymal.parameters.fields import Floats

# Rounding moves a double root this far off the unit circle.
_OFF_CIRCLE = 1e-6


def _coefficients(name: str, given: Any) -> tuple[float, ...]:
    """A tuple, since an array would mean one value a group."""
    numbers = as_numbers(name, given)
    if numbers.ndim != 1 or not numbers.size:
        raise InputError(f"{name} has shape {numbers.shape}: give a list, one number a harmonic.")
    return tuple(numbers.tolist())


def _floor(name: str, given: Any) -> float | None:
    return None if given is None else as_number(name, given)


class Fourier(Forcing, kw_only=False):
    """The value scale max(floor, 1 + sum of cosines[h] cos(h a) + sines[h] sin(h a)).

    The angle a is 2 pi t / period, and the harmonics h count from 1.

    Parameters
    ----------
    scale
        Multiplies every value. It is the average over a period unless the floor is reached.
    cosines, sines
        One coefficient for each harmonic, as a share of `scale`. In a dotted name,
        ``"cosines.0"`` is that of the first.
    period
        The length of a cycle, in the model's unit of time.
    floor
        The least value, as a share of `scale`; by default there is none.
    """

    scale: float
    cosines: Annotated[Any, Convert(_coefficients)]
    sines: Annotated[Any, Convert(_coefficients)]
    period: Annotated[float, Convert(as_number), Range(0.0, open_low=True)] = 365.0
    floor: Annotated[float | None, Convert(_floor)] = None

    def validate(self) -> None:
        super().validate()
        if len(self.cosines) != len(self.sines):
            raise InputError(
                f"Fourier got {len(self.cosines)} cosines and {len(self.sines)} sines: give as "
                "many of each, with 0 for those that are absent."
            )

    @property
    def cycle(self) -> float | None:
        return self.period

    def breakpoints(self, start: float, end: float) -> Floats:
        if self.floor is None:
            return np.empty(0)
        cycles = np.arange(math.floor(start / self.period), math.floor(end / self.period) + 1)
        corners = self._zeros(1 - self.floor, self._amplitudes())
        times = np.unique(np.add.outer(cycles * self.period, corners))
        return times[(start <= times) & (times <= end)]

    def _at(self, t: Any) -> Any:
        return self.scale * self._share(t)

    def _share(self, t: Any) -> Any:
        angle = 2 * math.pi / self.period * t
        series = 1 + sum(
            self.cosines[h] * np.cos((h + 1) * angle) + self.sines[h] * np.sin((h + 1) * angle)
            for h in range(len(self.cosines))
        )
        return series if self.floor is None else np.maximum(series, self.floor)

    def _times(self, factor: Any) -> Forcing:
        return self.replace(scale=self.scale * factor)

    def _bounds(self) -> Floats:
        slopes = 1j * np.arange(1, len(self.cosines) + 1) * self._amplitudes()
        values = np.outer(self.scale, self._share(np.append(self._zeros(0, slopes), 0)))
        return np.array([values.min(), values.max()])

    def _amplitudes(self) -> Any:
        """The c[h] for which the series is 1 + the real part of the sum of c[h] exp(i h a)."""
        return np.array(self.cosines) - 1j * np.array(self.sines)

    def _zeros(self, constant: float, amplitudes: Any) -> Floats:
        """The times in the first period at which such a series, with another constant, is 0."""
        roots = np.roots([*amplitudes[::-1], 2 * constant, *amplitudes.conj()])
        angles = np.angle(roots[np.abs(np.abs(roots) - 1) < _OFF_CIRCLE])
        times: Floats = angles / (2 * math.pi) % 1 * self.period
        return times
