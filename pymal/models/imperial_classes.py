"""The age and biting classes of the Imperial College model."""

import reprlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from pymal.errors import InputError
from pymal.parameters import as_numbers
from pymal.parameters.fields import Floats

YEAR = 365.0
_MOTHERS_AGE = 20.0
_OLDEST_CHILD = 59 / 12


@dataclass(frozen=True)
class Ages:
    """The ages in years at which the classes start, which read like a tuple.

    They decide which classes are children and mothers, so equations must see them as numbers.
    """

    starts: tuple[float, ...]

    def __len__(self) -> int:
        return len(self.starts)

    def __iter__(self) -> Iterator[float]:
        return iter(self.starts)

    def __getitem__(self, index: Any) -> Any:
        return self.starts[index]

    def __repr__(self) -> str:
        return repr(self.starts)

    @property
    def days(self) -> Floats:
        """The starts as a column, a_i."""
        return np.array([[YEAR * start] for start in self])

    @property
    def ageing(self) -> Floats:
        """The rates of moving to the next class as a column, r_i."""
        return np.append(1 / np.diff(self.days, axis=0), [[0.0]], axis=0)

    @property
    def children(self) -> slice:
        """The classes that start at 59 months or less."""
        return slice(sum(start <= _OLDEST_CHILD for start in self))

    def of_mothers(self, level: Any) -> Any:
        """`level` at 20 years, on a line through the midpoints of two classes, as one row."""
        i = sum(start < _MOTHERS_AGE for start in self)
        younger, older = (self[i - 1] + self[i]) / 2, (self[i] + self[i + 1]) / 2
        x = (_MOTHERS_AGE - younger) / (older - younger)
        return (1 - x) * level[..., i - 1 : i, :] + x * level[..., i : i + 1, :]


def as_ages(name: str, given: Any) -> Ages:
    starts = as_numbers(name, given)
    shown = f"{name} = {reprlib.repr(starts.tolist())}"
    if starts.ndim != 1 or not starts.size or starts[0] != 0 or (np.diff(starts) <= 0).any():
        raise InputError(f"{shown}: give the ages at which classes start, increasing from 0 years.")
    if np.count_nonzero(starts >= _MOTHERS_AGE) < 2:
        raise InputError(
            f"{shown}: give two classes or more that start at 20 years or later. Newborns get "
            "their immunity from mothers of that age."
        )
    if starts[-1] > 150:
        raise InputError(f"{shown} goes up to {starts[-1]:g}: give the ages in years.")
    return Ages(tuple(starts.tolist()))


@cache
def normal_classes(count: int) -> tuple[Floats, Floats]:
    """The Gauss-Hermite nodes z_j and weights w_j of a standard normal."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes, weights / weights.sum()
