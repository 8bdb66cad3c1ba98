"""What every result has in common."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from pymal._version import __version__
from pymal.parameters import Component
from pymal.parameters.component import values_of

Seed: TypeAlias = int | np.random.SeedSequence


@dataclass(frozen=True, eq=False, kw_only=True)
class Provenance:
    """Where a result came from.

    Attributes
    ----------
    model
        Name of the model's class.
    parameters
        Its parameters: numbers and arrays by dotted name, anything else as text.
    seed, dt, method, simd
        Of the run, if there was one.
    version
        Of pymal.
    """

    model: str
    parameters: Mapping[str, Any]
    seed: Seed | None = None
    dt: float | None = None
    method: str | None = None
    simd: str | None = None
    version: str = __version__

    @classmethod
    def of(cls, model: Component, **run: Any) -> "Provenance":
        if "_described" not in model.__dict__:
            numbers = model.parameters()
            others = {n: repr(v) for n, v in values_of(model).items() if n not in numbers}
            model.__dict__["_described"] = numbers | others
        return cls(model=type(model).__name__, parameters=dict(model.__dict__["_described"]), **run)


class Labelled(NamedTuple):
    """A result's numbers with named dimensions: name -> (dimensions, array), as xarray takes."""

    variables: Mapping[str, tuple[tuple[str, ...], Any]]
    coordinates: Mapping[str, tuple[tuple[str, ...], Any]]


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """Base of all results.

    A field holds None, a number, a string, a numeric array, a range, a seed, or a tuple, dict or
    result of these, so that every result pickles and saves without code of its own.
    """

    provenance: Provenance

    def _labelled(self) -> Labelled:
        """The numbers to export. By default, the scalar fields."""
        scalars = {n: ((), v) for n, v in vars(self).items() if isinstance(v, int | float)}
        return Labelled(scalars, {})
