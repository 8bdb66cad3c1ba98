"""A number estimated from paths, with its standard error and interval."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from pymal.errors import InputError, InputTypeError
from pymal.language.axes import Axes
from pymal.parameters.fields import Floats, as_number
from pymal.results.base import Labelled, Result
from pymal.results.dimensions import label_series


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Estimate(Result):
    """Base of the rates and exponents. Numbers are floats, or arrays with one a row of `vary`."""

    value: Any
    stderr: Any = 0.0
    degrees_of_freedom: Any = np.inf
    vary: Mapping[str, Any] = field(default_factory=dict)

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """The lower and upper ends of a confidence interval, from Student's t.

        Parameters
        ----------
        level
            The probability that the interval covers the true value.
        """
        from scipy.special import stdtrit

        degrees = np.minimum(self.degrees_of_freedom, 1e9)
        reach = stdtrit(degrees, (1 + as_level(level)) / 2) * self.stderr
        return plain(self.value - reach), plain(self.value + reach)

    def __float__(self) -> float:
        if self.vary:
            raise InputTypeError(
                f"This {type(self).__name__} has one value for each row of vary: read `value`."
            )
        return float(self.value)

    def _shown(self) -> str:
        if self.vary:
            low, high = self.value.min(), self.value.max()
            return f"{len(self.value)} rows, from {low:.4g} to {high:.4g}"
        if not self.stderr:
            return f"{self.value:.10g}"
        digits = np.clip(np.log10(abs(self.value) / self.stderr + 1) + 2, 2, 12)
        return f"{self.value:.{int(digits)}g} +- {self.stderr:.2g}"

    def _labelled(self) -> Labelled:
        if not self.vary:
            return super()._labelled()
        values = {entry.name: getattr(self, entry.name) for entry in fields(self)}
        by_row = {n: (("set",), v) for n, v in values.items() if isinstance(v, np.ndarray)}
        return Labelled(by_row, row_coordinates(self.vary, self.provenance.axes))


def row_coordinates(vary: Mapping[str, Any], axes: Axes | None) -> dict[str, Any]:
    coordinates = dict(label_series(np.empty(0), {}, vary, ("set",), axes).coordinates)
    del coordinates["time"]
    return coordinates


def as_level(level: Any) -> float:
    number = as_number("level", level)
    if not 0 < number < 1:
        raise InputError(f"level = {level!r} is not between 0 and 1: give one such as 0.95.")
    return number


def plain(values: Floats) -> Any:
    """A Python number if there are no axes."""
    return np.asarray(values) if np.ndim(values) else np.asarray(values).item()


def by_row(names: tuple[str, ...], rows: list[tuple[Any, ...]], varied: bool) -> dict[str, Any]:
    """The fields of an estimate from one tuple a row."""
    columns = map(np.array, zip(*rows, strict=True))
    return {name: c if varied else c.item() for name, c in zip(names, columns, strict=True)}
