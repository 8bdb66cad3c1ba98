"""Values read from a table."""

import math
from typing import Annotated, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from pymal import limits
from pymal.errors import InputError, LimitError, ModelError
from pymal.fingerprint import digest
from pymal.forcing.base import Forcing
from pymal.forcing.times import undated
from pymal.parameters import Convert, Data, Range, as_number, as_numbers
from pymal.parameters.fields import Floats
from pymal.symbolic import graph
from pymal.symbolic.symbol import Symbol, operate

_CHOICES = {"interpolation": ("linear", "step"), "outside": ("error", "hold")}
# A time this close to a table's end, relative to the table's times, differs from it by rounding.
_ROUNDING = 1e-12


def _column(name: str, given: Any) -> Floats:
    numbers = as_numbers(name, undated(name, given))
    if numbers.ndim != 1 or not numbers.size:
        raise InputError(f"{name} has shape {numbers.shape}: give a list of at least one number.")
    return numbers


def _period(name: str, given: Any) -> float | None:
    if given is None:
        return None
    period = as_number(name, given)
    Range(0.0, open_low=True).check(name, period)
    return period


class Table(Forcing):
    """Values given at a list of times, such as a rate computed from daily temperatures.

    Parameters
    ----------
    times
        Distinct times in any order, in the model's unit. A stepwise table may instead have one
        time more than it has values: the increasing edges of their intervals.
    values
        The value at each time.
    interpolation
        ``"linear"`` joins the values by straight lines, and the table runs from its first time
        to its last. With ``"step"`` a value holds from its own time up to, but not including, the
        next. The last value then holds up to the last edge, if edges were given, and otherwise
        for as long as the value before it did.
    period
        If given, the table repeats for all times. The last value runs on to the first time plus
        `period`, where the first value returns.
    outside
        What a table without a period does beyond its ends: ``"error"`` refuses a run that needs
        such times, and ``"hold"`` keeps the nearest value.
    scale
        Multiplies every value. Unlike the values, it can be varied; both can be fitted.
    """

    times: Annotated[Data, Convert(_column)]
    values: Annotated[Data, Convert(_column)]
    interpolation: str
    period: Annotated[float | None, Convert(_period)]
    outside: str
    scale: float

    def __init__(
        self,
        times: ArrayLike,
        values: ArrayLike,
        *,
        interpolation: Literal["linear", "step"] = "linear",
        period: float | None = None,
        outside: Literal["error", "hold"] = "error",
        scale: float = 1.0,
    ) -> None:
        times, values = _column("times", times), _column("values", values)
        if len(times) == len(values):
            order = np.argsort(times)
            times, values = times[order], values[order]
        super().__init__(
            times=times,
            values=values,
            interpolation=interpolation,
            period=period,
            outside=outside,
            scale=scale,
        )

    def validate(self) -> None:
        super().validate()
        for name, choices in _CHOICES.items():
            if getattr(self, name) not in choices:
                raise InputError(
                    f"{name} = {getattr(self, name)!r} is not known: give {choices[0]!r} or "
                    f"{choices[1]!r}."
                )
        times, values = self.times, self.values
        if len(times) != len(values) and not (self._stepwise and len(times) == len(values) + 1):
            raise InputError(
                f"Table has {len(times)} times and {len(values)} values: give one time a value, or "
                "with interpolation='step' the edges of the intervals, which are one more."
            )
        for row in np.flatnonzero(np.diff(times) <= 0)[:1]:
            if times[row] == times[row + 1]:
                raise InputError(f"times has {times[row]:.15g} twice: give one value a time.")
            raise InputError(f"times[{row + 1}] is below times[{row}]: give them in order.")
        if self.period is not None:
            self._check_one_period(self.period)

    def _check_one_period(self, period: float) -> None:
        span, values = self.times[-1] - self.times[0], self.values
        closed = abs(span - period) <= self._slack
        if len(self.times) > len(values):
            if not closed:
                raise InputError(
                    f"The edges in times span {span:.15g}, but period = {period!r}: make them "
                    "cover exactly one period."
                )
        elif span > period and not closed:
            raise InputError(
                f"times span {span:.15g}, which is more than period = {period!r}: give the values "
                "of one period."
            )
        elif closed and abs(values[-1] - values[0]) > 1e-9 * np.abs(values).max():
            raise InputError(
                f"The first and last times are one period apart, but their values {values[0]:g} "
                f"and {values[-1]:g} differ: leave out the last row."
            )

    def __repr__(self) -> str:
        if len(self.times) <= 12:
            return super().__repr__()
        return (
            f"Table(<{len(self.values)} values at times {self.times[0]:g} to {self.times[-1]:g}, "
            f"digest {digest(self.times, self.values)}>, interpolation={self.interpolation!r}, "
            f"period={self.period!r}, outside={self.outside!r}, scale={self.scale!r})"
        )

    @property
    def cycle(self) -> float | None:
        return self.period

    def breakpoints(self, start: float, end: float) -> Floats:
        start, end = as_number("start", start), as_number("end", end)
        times: Floats = self.times[: len(self.values)]
        if self.period is not None:
            times = times[times < times[0] + self.period - self._slack]
            first, last = (math.floor((t - times[0]) / self.period) for t in (start, end))
            if (last - first) * len(times) > limits.MAX_CELLS:
                raise LimitError(
                    f"The table has more than {limits.MAX_CELLS:,} breakpoints from {start:g} to "
                    f"{end:g}: ask for a shorter span."
                )
            times = np.add.outer(self.period * np.arange(first - 1, last + 2), times).ravel()
        return times[(times >= start) & (times <= end)]

    def check_span(self, name: str, first: float, last: float) -> None:
        if self.period is not None or self.outside != "error":
            return
        start, end = self.times[0], self.times[-1]
        if self._stepwise and len(self.times) == len(self.values) > 1:
            end += end - self.times[-2]
        early = first < start - self._slack
        if early or last > end + self._slack:
            raise InputError(
                f"{name} is a table from t = {start:.12g} to {end:.12g}, but is needed from "
                f"{first:.12g} to {last:.12g}. "
                + ("Inside a delayed term, a run needs it before its own start. " if early else "")
                + "Extend the table, or give it period= to repeat it or outside='hold' to keep its "
                "end values."
            )

    @property
    def _stepwise(self) -> bool:
        return self.interpolation == "step"

    @property
    def _slack(self) -> float:
        return float(_ROUNDING * max(abs(self.times[0]), abs(self.times[-1])))

    def _at(self, t: Any) -> Any:
        if isinstance(t, Symbol) and not isinstance(self.times, Symbol):
            raise ModelError(
                "A Table cannot be called inside the equations: make it a parameter of the model, "
                "and use that parameter as you would a number."
            )
        apply = operate if isinstance(t, Symbol) else graph.compute
        first = apply("pick", self.times, 0)
        if self.period is not None:
            t = t - self.period * np.floor((t - first) / self.period)
        row = apply("search", self.times, t)
        value = apply("pick", self.values, row)
        if self._stepwise:
            return self.scale * value
        # Picking past the end gives the last row again, so the length is not in the expression.
        start, end = apply("pick", self.times, row), apply("pick", self.times, row + 1)
        following = apply("pick", self.values, row + 1)
        if self.period is not None:
            following = np.where(end == start, apply("pick", self.values, 0), following)
            end = np.where(end == start, first + self.period, end)
        share = np.clip((t - start) / np.where(end > start, end - start, 1.0), 0.0, 1.0)
        return self.scale * (value + share * (following - value))

    def _times(self, factor: Any) -> Forcing:
        return self.replace(scale=self.scale * factor)

    def _bounds(self) -> Floats:
        corners = np.multiply.outer(self.scale, [self.values.min(), self.values.max()])
        return np.array([corners.min(), corners.max()])
