"""What a parameter's annotation says about the values that it takes."""

import inspect
import math
import reprlib
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from types import UnionType
from typing import Annotated, Any, ClassVar, TypeAlias, Union, get_args, get_origin

import numpy as np
from numpy.typing import NDArray

from pymal.errors import InputError, InputTypeError

Floats: TypeAlias = NDArray[np.float64]


@dataclass(frozen=True)
class Range:
    """Bounds on a parameter, given as ``Annotated[float, Range(0, 1)]``.

    Both ends are allowed, unless `open_low` excludes the lower one.
    """

    low: float = -math.inf
    high: float = math.inf
    open_low: bool = False

    def check(self, name: str, values: float | Floats) -> None:
        inside = (values > self.low if self.open_low else values >= self.low) & (
            values <= self.high
        )
        if inside is True or np.all(inside):
            return
        if self.high < math.inf:
            wanted = f"in {'(' if self.open_low else '['}{self.low:g}, {self.high:g}]"
        elif self.low == 0:
            wanted = "that is positive" if self.open_low else "that is zero or positive"
        else:
            wanted = f"above {self.low:g}" if self.open_low else f"of at least {self.low:g}"
        offender = _first(name, values, np.logical_not(inside))
        raise InputError(f"{offender} is out of range: give a value {wanted}.")


@dataclass(frozen=True)
class Convert:
    """Replaces the usual handling of a parameter by ``function(name, value)``.

    The function checks the value and returns the form that pymal computes with: a float, an
    array, a component or a tuple of these.
    """

    function: Callable[[str, Any], Any]


Rate: TypeAlias = Annotated[float, Range(0.0)]
"""A parameter that may not be negative."""

Positive: TypeAlias = Annotated[float, Range(0.0, open_low=True)]
"""A parameter that must exceed zero."""

Probability: TypeAlias = Annotated[float, Range(0.0, 1.0)]
"""A parameter between 0 and 1."""

Vector: TypeAlias = Any
"""A parameter with one value a group, or a matrix: any array-like, stored read-only."""

Data: TypeAlias = Annotated[Any, "data"]
"""A 1-D array that equations search and pick from. It cannot differ between the rows of `vary`."""


@dataclass(frozen=True)
class Field:
    """One parameter of a class. `fixed` ones (bool, int, str) keep their value in equations."""

    bounds: Range | None = None
    convert: Convert | None = None
    fixed: type | None = None
    data: bool = False
    numeric: bool = False
    optional: bool = False

    @cached_property
    def plain_range(self) -> tuple[float, float]:
        """The least and greatest float that passes every check unchanged. There may be none."""
        bounds = self.bounds or Range()
        if self.convert or self.fixed or type(bounds) is not Range:
            return math.inf, -math.inf
        low = math.nextafter(bounds.low, math.inf) if bounds.open_low else bounds.low
        return max(low, -sys.float_info.max), min(bounds.high, sys.float_info.max)


def _parts(annotation: Any) -> Iterator[Any]:
    """The types and markers in an annotation, through unions and ``Annotated``."""
    if get_origin(annotation) in (Annotated, Union, UnionType):
        for argument in get_args(annotation):
            yield from _parts(argument)
    else:
        yield annotation


def declared_fields(cls: type) -> dict[str, Field]:
    """The parameters that the body of `cls` annotates."""
    namespace = getattr(sys.modules.get(cls.__module__), "__dict__", {})
    fields = {}
    for name, annotation in inspect.get_annotations(cls).items():
        if isinstance(annotation, str):
            annotation = _resolve(annotation, namespace)
        if name.startswith("_") or ClassVar in (annotation, get_origin(annotation)):
            continue
        parts = list(_parts(annotation))
        fixed = next((kind for kind in (bool, int, str) if kind in parts), None)
        fields[name] = Field(
            bounds=next((part for part in parts if isinstance(part, Range)), None),
            convert=next((part for part in parts if isinstance(part, Convert)), None),
            fixed=None if float in parts else fixed,
            data="data" in parts,
            numeric=float in parts and str not in parts,
            optional=type(None) in parts or getattr(cls, name, 0) is None,
        )
    return fields


def _resolve(annotation: str, namespace: dict[str, Any]) -> Any:
    """Evaluate a postponed annotation, as ``typing.get_type_hints`` would."""
    try:
        return eval(annotation, namespace)
    except (NameError, AttributeError):
        # Imported inside a function or for type checkers only: our own markers go by name.
        name = annotation.partition("[")[0].rpartition(".")[2]
        return ClassVar if name == "ClassVar" else getattr(sys.modules["pymal"], name, Any)


def _first(name: str, values: float | Floats, wrong: Any) -> str:
    if np.ndim(values) == 0:
        return f"{name} = {float(values)!r}"
    index = tuple(np.argwhere(wrong)[0])
    return f"{name}[{', '.join(map(str, index))}] = {float(np.asarray(values)[index])!r}"


def as_numbers(name: str, value: Any) -> Floats:
    """A read-only float64 copy of any finite, real array-like."""
    try:
        given = np.asarray(value)
        if given.dtype.kind == "O" and not any(
            entry is None or isinstance(entry, str | bytes) for entry in given.flat
        ):
            given = given.astype(np.float64)
    except (TypeError, ValueError, OverflowError):
        given = np.asarray(None)
    if given.dtype.kind not in "biuf":
        raise InputTypeError(
            f"{name} = {reprlib.repr(value)} is not numeric: give a real number or an array."
        )
    if np.ma.is_masked(value):
        raise InputError(f"{name} has masked entries: fill them or leave them out.")
    numbers = np.array(given, dtype=np.float64, order="C")
    finite = np.isfinite(numbers)
    if not finite.all():
        raise InputError(f"{_first(name, numbers, ~finite)} is not finite: give a finite number.")
    numbers.flags.writeable = False
    return numbers


def as_number(name: str, value: Any) -> float:
    """One finite, real number."""
    if type(value) in (float, int) and abs(value) <= sys.float_info.max:
        return float(value)
    numbers = as_numbers(name, value)
    if numbers.ndim:
        raise InputTypeError(f"{name} has shape {numbers.shape}: give a single number.")
    return float(numbers)
