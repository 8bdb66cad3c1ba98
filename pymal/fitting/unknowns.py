"""The numbers that a fit chooses: their names, bounds and first guesses."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from pymal.delays import Distribution
from pymal.errors import InputError, InputTypeError
from pymal.forcing import Table
from pymal.parameters import Component, Range, as_number, lookup
from pymal.parameters.address import children, entry_name, narrowed, parse
from pymal.parameters.component import walk
from pymal.parameters.fields import Floats


class Unknown(NamedTuple):
    """One fitted number: the parameter `path`, whose value was `whole`, or this `entry` of it."""

    name: str
    path: str
    entry: tuple[int, ...]
    whole: Any
    low: float
    high: float
    allowed: Range

    @property
    def given(self) -> float:
        return float(np.asarray(self.whole)[self.entry])


def as_requests(parameters: Any) -> dict[str, Any]:
    """Name -> bounds or None, from a dict, a list of names or one name."""
    names = [parameters] if isinstance(parameters, str) else parameters
    if isinstance(names, Mapping):
        requests = dict(names)
    elif isinstance(names, Iterable):
        requests = {name if isinstance(name, str) else None: None for name in names}
    else:
        requests = {}
    if not requests or not all(isinstance(name, str) for name in requests):
        raise InputTypeError(
            f"parameters = {parameters!r}: give a dict from names to (low, high), or a list of "
            "names."
        )
    return requests


def read_unknowns(
    requests: Mapping[str, Any], present: Callable[[str, bool], tuple[Any, Range]]
) -> list[Unknown]:
    """`present` gives the value and the range of a path, told whether one entry is wanted."""
    found: dict[tuple[str, tuple[int, ...]], Unknown] = {}
    for name, bounds in requests.items():
        named = parse(name)
        whole, allowed = present(named.path, bool(named.entry))
        (_, path, _, index), whole = narrowed(named, whole)
        if not isinstance(whole, float | np.ndarray):
            inner = [f"{path}.{n}" for n, v in walk(whole) if isinstance(v, float | np.ndarray)]
            if isinstance(whole, Table):
                inner.append(f"{path}.values")
            remedy = f"name {' or '.join(inner)}" if inner else "give it a float value first"
            if isinstance(whole, Distribution) and not inner:
                remedy = "give it a helper such as pm.delays.Gamma(mean=, sd=), and name those"
            raise InputError(f"parameters: {path} holds {whole!r}, not a float: {remedy}.")
        low, high = _bounds(name, bounds, allowed)
        for entry in [index] if index else np.ndindex(np.shape(whole)):
            label = entry_name(named.path, named.entry if index else named.entry + entry)
            if (path, entry) in found:
                raise InputError(f"parameters names {label} twice: name it once.")
            found[path, entry] = Unknown(label, path, entry, whole, low, high, allowed)
    return list(found.values())


def allowed_range(owner: Component, path: str) -> Range:
    """What the annotations allow of the parameter `path`, as far as a range can say it."""
    value: Any = owner
    allowed = Range()
    for name in parse(path).parts:
        if isinstance(value, Table) and name == "values":
            scale = float(np.max(value.scale))
            positive = np.min(value.scale) > 0
            allowed = Range(allowed.low / scale, allowed.high / scale) if positive else Range()
        elif isinstance(value, Component):
            field = value._fields[name]
            # Delays and the weights of a mixture are checked by a function, not by a range.
            unsigned = field.convert and (value is owner or value._opaque)
            scales = name in ("mean", "scale") and value._extremes() is not None
            inherited = Range(0.0) if unsigned or (scales and allowed.low >= 0) else Range()
            allowed = field.bounds or inherited
        value = children(value)[name]
    return allowed


def is_data(owner: Component, path: str) -> bool:
    """Whether `path` is a table of data, which all rows of a batch must share."""
    holder, name = _holder(owner, path)
    return isinstance(holder, Component) and holder._fields[name].data


def check_data(owner: Component, path: str) -> None:
    """Refuse the tables of data that cannot be fitted: all but a forcing's free values."""
    if not is_data(owner, path):
        return
    holder, name = _holder(owner, path)
    parent = parse(path).owner
    if not (isinstance(holder, Table) and name == "values"):
        remedy = "fit the parameters of a helper such as pm.delays.Gamma(mean=, sd=) instead"
        if isinstance(holder, Table):
            remedy = f"name {parent}.values or {parent}.scale"
        elif not isinstance(holder, Distribution):
            remedy = "leave it out"
        raise InputError(f"parameters: {path} is fixed data, and cannot be fitted: {remedy}.")
    span = holder.times[len(holder.values) - 1] - holder.times[0]
    if holder.period is not None and math.isclose(span, holder.period):
        raise InputError(
            f"parameters: the last of {path} repeats the first, one period later, so they cannot "
            "be fitted apart. Leave out the table's last row, which period= supplies."
        )


def _holder(owner: Component, path: str) -> tuple[Any, str]:
    address = parse(path)
    return lookup(owner, address.owner) if address.owner else owner, address.parts[-1]


def _bounds(name: str, given: Any, allowed: Range) -> tuple[float, float]:
    where = f"parameters[{name!r}]"
    if given is None:
        return allowed.low, allowed.high
    if np.shape(given) != (2,):
        raise InputTypeError(
            f"{where} = {given!r}: give its bounds (low, high), or None. The first guess is the "
            "model's own value."
        )
    low, high = (
        limit if end is None or end == infinite else as_number(where, end)
        for end, limit, infinite in zip(
            given, (allowed.low, allowed.high), (-math.inf, math.inf), strict=True
        )
    )
    if not allowed.low <= low < high <= allowed.high:
        raise InputError(
            f"{where} = {given!r}: give low < high, both within the parameter's own range, "
            f"{allowed.low:g} to {allowed.high:g}."
        )
    return low, high


def as_columns(unknowns: Sequence[Unknown], values: Floats) -> dict[str, Floats]:
    """The columns of ``vary`` for rows of values, which have one column an unknown."""
    columns: dict[str, Floats] = {}
    for unknown, column in zip(unknowns, values.T, strict=True):
        if unknown.path not in columns:
            columns[unknown.path] = np.repeat([unknown.whole], len(values), axis=0)
        np.moveaxis(columns[unknown.path], 0, -1)[unknown.entry] = column
    return columns


class Coordinates:
    """The scale of a search, on which a step of 1 is a large change in any parameter.

    A positive parameter that may span decades goes by its logarithm, and any other by a share of
    its range.
    """

    def __init__(self, unknowns: Sequence[Unknown]) -> None:
        self._low, self._high = np.array([(u.low, u.high) for u in unknowns]).T
        guesses = np.array([_guess(unknown) for unknown in unknowns])
        low, high = self._low, self._high
        self._logged = (low >= 0) & (high > np.where(low > 0, 10 * low, 50 * guesses))
        # The shift lets a logarithm reach a lower bound of zero.
        self._shift = np.where(low == 0, 1e-3 * guesses, 0.0)
        free_size = np.where(guesses == 0, 1.0, np.abs(guesses))
        self._unit = np.where(np.isfinite(high - low), high - low, free_size)
        self.low, self.high, self.guess = map(self._point, (low, high, guesses))

    def _point(self, values: Floats) -> Floats:
        logs = np.log(np.where(self._logged, values + self._shift, 1.0))
        return np.where(self._logged, logs, values / self._unit)

    def values(self, points: Floats) -> Floats:
        with np.errstate(over="ignore"):
            values = np.where(self._logged, np.exp(points) - self._shift, points * self._unit)
        inside = np.clip(values, self._low, self._high)
        return np.where(
            points <= self.low, self._low, np.where(points >= self.high, self._high, inside)
        )

    def slopes(self, point: Floats) -> Floats:
        """The derivative of each value by its coordinate."""
        return np.where(self._logged, self.values(point) + self._shift, self._unit)

    def small_step(self, point: Floats) -> Floats:
        """For differences: small beside the value too, since bounds may be far too generous."""
        return 1e-5 * np.where(self._logged, 1.0, np.clip(np.abs(point), 1e-4, 1.0))

    def scattered(self, count: int, generator: np.random.Generator) -> Floats:
        """A Latin hypercube between the bounds, or around the guess where one is infinite."""
        low = np.where(np.isfinite(self.low), self.low, self.guess - 2)
        high = np.where(np.isfinite(self.high), self.high, self.guess + 2)
        low = np.where(np.isfinite(self.high), low, np.maximum(low, self.guess - 2))
        slices = generator.permuted(np.tile(np.arange(count), (len(low), 1)), axis=1).T
        return np.asarray(low + (high - low) * (slices + generator.random(slices.shape)) / count)


def _guess(unknown: Unknown) -> float:
    """The given value, unless it lies outside the bounds or is a zero that gives no scale."""
    low, high, given = unknown.low, unknown.high, unknown.given
    if low <= given <= high and not given == low == 0:
        return given
    if math.isfinite(high - low):
        return math.sqrt(low * high) if low > 0 else low + (high - low) / (100 if low == 0 else 2)
    return low + (abs(low) or 0.01) if math.isfinite(low) else high - (abs(high) or 0.01)
