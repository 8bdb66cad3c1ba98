"""Immutable objects with named, checked parameters: the base of models, delays and forcings."""

from pymal.parameters.address import lookup
from pymal.parameters.component import Component
from pymal.parameters.fields import (
    Convert,
    Data,
    Positive,
    Probability,
    Range,
    Rate,
    Vector,
    as_number,
    as_numbers,
)

__all__ = [
    "Component",
    "Convert",
    "Data",
    "Positive",
    "Probability",
    "Range",
    "Rate",
    "Vector",
    "as_number",
    "as_numbers",
    "lookup",
]
