"""Naming the dimensions of a result's arrays, for exports and plots."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from pymal.language.axes import Axes, Labels, Shape
from pymal.parameters.address import parse
from pymal.parameters.fields import Floats
from pymal.results.export import Labelled


def run_axes(vary: Mapping[str, Any], paths: range | None = None) -> tuple[str, ...]:
    """The names of the leading axes of a result with these rows and paths."""
    return tuple(name for name, given in (("set", vary), ("path", paths)) if given)


def named_axes(
    axes: Axes | None, name: str, shape: Shape, *, taken: tuple[str, ...] = ()
) -> dict[str, Labels]:
    """`Axes.of`, for a model that may name none. A name that is `taken` gets "_" after it."""
    found = axes.of(name, shape) if axes else {}
    return {f"{axis}_" if axis in taken else axis: labels for axis, labels in found.items()}


class Groups:
    """The dimensions of arrays over groups, each given as (the model's name for it, its shape).

    Those whose axes have no names get "group", or its like where that is ambiguous.
    """

    def __init__(self, axes: Axes | None, arrays: Iterable[tuple[str, Shape]]) -> None:
        named = {array: named_axes(axes, *array) for array in arrays}
        self.coordinates: dict[str, tuple[tuple[str, ...], Any]] = {
            axis: ((axis,), labels) for found in named.values() for axis, labels in found.items()
        }
        alike = len({shape[0] for (_, shape), found in named.items() if shape and not found}) <= 1

        # One name cannot serve axes of different lengths, or two axes of one array.
        def unnamed(axis: int, length: int) -> str:
            name = f"group{length}_{axis}" if axis else "group" if alike else f"group{length}"
            while name in self.coordinates:
                name += "_"
            return name

        self._dimensions = {
            array: tuple(found) or tuple(unnamed(*each) for each in enumerate(array[1]))
            for array, found in named.items()
        }

    def __call__(self, name: str, shape: Shape) -> tuple[str, ...]:
        return self._dimensions[name, shape]


def label_states(values: Mapping[str, Any], axes: Axes | None) -> Labelled:
    """Name the axes of arrays over groups. A state's name may follow a word and a dot."""
    arrays = {name: (name.partition(".")[2], np.shape(value)) for name, value in values.items()}
    groups = Groups(axes, arrays.values())
    return Labelled({n: (groups(*arrays[n]), v) for n, v in values.items()}, groups.coordinates)


def label_series(
    t: Floats,
    series: Mapping[str, Any],
    vary: Mapping[str, Any],
    leading: tuple[str, ...],
    axes: Axes | None,
    origins: Mapping[str, str] = {},
) -> Labelled:
    """Name the axes of arrays shaped ``(*leading, *groups, time)`` and of the varied columns.

    `origins` has the model's name for any series that goes by another.
    """
    arrays = {n: (origins.get(n, n), a.shape[len(leading) : -1]) for n, a in series.items()}
    columns = {name: _column(name, column, axes) for name, column in vary.items()}
    groups = Groups(axes, [*arrays.values(), *((n, c.shape[1:]) for n, c in columns.values())])
    variables = {n: ((*leading, *groups(*arrays[n]), "time"), a) for n, a in series.items()}
    coordinates: dict[str, tuple[tuple[str, ...], Any]] = {"time": (("time",), t)}
    coordinates |= groups.coordinates
    taken = {*series, *leading, *coordinates}
    for name, (origin, column) in columns.items():
        dimensions = ("set", *groups(origin, column.shape[1:]))
        coordinates[f"vary.{name}" if name in taken else name] = (dimensions, column)
    return Labelled(variables, coordinates)


def _column(name: str, given: Any, axes: Axes | None) -> tuple[str, Any]:
    """What a column of ``vary`` sets, and its values less any axes that only serve to broadcast."""
    address, column = parse(name), np.asarray(given)
    origin, shape = address.below() if address.is_start else name, column.shape[1:]
    if axes and 1 in shape and not axes.of(origin, shape):
        essential = tuple(length for length in shape if length > 1)
        if axes.of(origin, essential):
            column = column.reshape(len(column), *essential)
    return origin, column
