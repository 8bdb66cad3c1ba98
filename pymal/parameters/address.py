"""Names of parameters: the one place that takes them apart, and gets and sets what they name.

A name is a dotted path, as in ``"T2.mean"`` or ``"events.0.coverage"``, which may end in one entry
of an array, as in ``"gamma[1]"`` or ``"contacts[0, 2]"``. In ``vary`` and in fits,
``"history.I"`` and ``"initial.I[3]"`` name starting values.
"""

import functools
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from pymal.errors import InputError, UnknownNameError, unknown_name
from pymal.parameters.fields import as_number, as_numbers
from pymal.symbolic.computed import ComputedName

_ENTRY = re.compile(r"(.+)\[ *(\d+(?: *, *\d+)*) *\]")


class Address(NamedTuple):
    """A `name`, read as a `path` of these `parts` and an `entry`, which is () for the whole."""

    name: str
    path: str
    parts: tuple[str, ...]
    entry: tuple[int, ...]

    @property
    def root(self) -> str:
        return self.parts[0]

    @property
    def owner(self) -> str:
        """The path of what holds it: "T2" for "T2.mean", and "" for "beta"."""
        return ".".join(self.parts[:-1])

    @property
    def is_start(self) -> bool:
        """Whether it names a starting value, not a parameter."""
        return self.parts[0] in ("history", "initial") and len(self.parts) > 1

    @property
    def in_events(self) -> bool:
        return self.parts[0] == "events" and len(self.parts) > 1

    @property
    def event(self) -> int:
        """The number of the event, for a name `in_events` that is known to exist."""
        return int(self.parts[1])

    def below(self, depth: int = 1) -> str:
        """The name without its first `depth` parts, or "" if it has no more."""
        return ".".join(self.name.split(".")[depth:])

    def owners(self) -> list[str]:
        """The path of everything around it, outermost first."""
        return [".".join(self.parts[:depth]) for depth in range(1, len(self.parts))]


class Addressable:
    """What a dotted name can lead through, other than a tuple: the base of `Component`."""

    _values: dict[str, Any]

    def replace(self, /, **changes: Any) -> Self:
        raise NotImplementedError

    def _no_such_parameter(self, name: str) -> InputError:
        raise NotImplementedError


@functools.lru_cache(maxsize=4096)
def parse(name: str) -> Address:
    """Any text is an address. Whether it names anything shows when it is looked up."""
    match = _ENTRY.fullmatch(name)
    path, entry = (match[1], tuple(map(int, match[2].split(",")))) if match else (name, ())
    return Address(name, path, tuple(path.split(".")), entry)


def entry_name(path: str, entry: Sequence[int]) -> str:
    return f"{path}[{', '.join(map(str, entry))}]" if entry else path


def is_inside(path: str, outer: str) -> bool:
    """Whether `path` leads through `outer`, as "T2.mean" does through "T2"."""
    return path.startswith(f"{outer}.")


def overlap(path: str, other: str) -> bool:
    """Whether the paths are the same, or one is inside the other."""
    return path == other or is_inside(path, other) or is_inside(other, path)


def unknown_address(kind: str, name: str, known: Iterable[str], where: str) -> UnknownNameError:
    """As `unknown_name`, and says how to write an entry if that may be the fault."""
    error = unknown_name(kind, name, known, where)
    if isinstance(name, str) and "[" in parse(name).path:
        return UnknownNameError(
            f"{error} To name an entry, end with whole numbers counted from 0, as in 'x[1]' or "
            "'x[0, 2]'."
        )
    return error


def check_entry(address: Address, shape: tuple[int, ...]) -> None:
    """Refuse an entry that an array of this shape does not have."""
    name, path, _, entry = address
    if len(entry) == len(shape) and all(i < size for i, size in zip(entry, shape, strict=True)):
        return
    if not shape:
        remedy = f"Name {path} itself, or give it one value a group"
    else:
        first, last = [0] * len(shape), [size - 1 for size in shape]
        remedy = f"Name one from {entry_name(path, first)} to {entry_name(path, last)}"
    raise UnknownNameError(f"There is no {name}, since {path} has shape {shape}. {remedy}.")


def children(value: Any) -> dict[str, Any]:
    """What the next part of a dotted name selects from: parameters, or a tuple's positions."""
    if isinstance(value, Addressable):
        return value._values
    if isinstance(value, tuple):
        return {str(position): entry for position, entry in enumerate(value)}
    return {}


def lookup(owner: Addressable, name: str) -> Any:
    """The parameter or entry with this name. A SciPy distribution comes in pymal's wrapper."""
    if name in owner._values:
        return owner._values[name]
    if isinstance(name, ComputedName):
        return name.value(owner)
    address = parse(name)
    value: Any = owner
    try:
        for part in address.parts:
            value = children(value)[part]
    except KeyError:
        raise owner._no_such_parameter(address.path) from None
    if not address.entry:
        return value
    address, value = narrowed(address, value)
    return float(value[address.entry]) if address.entry else value


def located(owner: Addressable, name: str) -> Address:
    """The checked address of `name`, the same for every way of writing it."""
    address = parse(name)
    return narrowed(address, lookup(owner, address.path))[0]


def narrowed(address: Address, whole: Any) -> tuple[Address, Any]:
    """Check an address against the value at its path, and give both in their plainest form.

    A vector that holds a forcing or a distribution is a tuple, where "x[1]" is the path "x.1".
    """
    while address.entry and isinstance(whole, tuple):
        position, *rest = address.entry
        if position >= len(whole):
            check_entry(address, (len(whole),))
        address, whole = parse(entry_name(f"{address.path}.{position}", rest)), whole[position]
    if not address.entry:
        return address, whole
    if not isinstance(whole, float | np.ndarray):
        arrays = [
            entry_name(
                f"{address.path}.{name}",
                address.entry if len(address.entry) == value.ndim else [0] * value.ndim,
            )
            for name, value in children(whole).items()
            if isinstance(value, np.ndarray)
        ]
        remedy = f"Name {' or '.join(arrays)}" if arrays else "Give it one value a group"
        raise UnknownNameError(
            f"There is no {address.name}, since {address.path} holds {whole!r}, not an array. "
            f"{remedy}."
        )
    check_entry(address, np.shape(whole))
    return parse(entry_name(address.path, address.entry)), whole


def changed_parameters(owner: Addressable, changes: Mapping[str, Any]) -> dict[str, Any]:
    """New values for those of `owner`'s own parameters that have a changed part or entry."""
    by_address: dict[Address, Any] = {}
    for name, new in changes.items():
        if (address := located(owner, name)) in by_address:
            raise InputError(f"{address.name} is named twice, once as {name!r}: name it once.")
        by_address[address] = new
    return _changed_children(owner._values, by_address, 0)


def _changed_children(
    present: Mapping[str, Any], changes: Mapping[Address, Any], depth: int
) -> dict[str, Any]:
    by_child: dict[str, dict[Address, Any]] = {}
    for address, new in changes.items():
        if address.parts[depth] not in present:
            raise InputError(f"{address.name} is part of a value that is replaced: leave it out.")
        by_child.setdefault(address.parts[depth], {})[address] = new
    return {name: _changed(present[name], inner, depth + 1) for name, inner in by_child.items()}


def _changed(value: Any, changes: Mapping[Address, Any], depth: int) -> Any:
    """`value` lies `depth` parts along each address. The whole is set before any part of it."""
    entries, deeper = {}, {}
    for address, new in changes.items():
        if len(address.parts) > depth:
            deeper[address] = new
        elif address.entry:
            entries[address] = new
        else:
            value = new
    if not deeper:
        return _with_entries(value, entries) if entries else value
    if isinstance(value, Addressable):
        return value.replace(**{address.below(depth): new for address, new in deeper.items()})
    present = children(value)
    return tuple((present | _changed_children(present, deeper, depth)).values())


def _with_entries(array: Any, changes: Mapping[Address, Any]) -> Any:
    whole: Any = as_numbers(next(iter(changes)).path, array).copy()
    for address, new in changes.items():
        check_entry(address, whole.shape)
        if not (isinstance(new, Addressable) or hasattr(new, "cdf")):
            new = as_number(address.name, new)
        elif whole.ndim == 1:
            whole = whole.astype(object)
        else:
            raise InputError(
                f"{address.name} = {new!r}, but a matrix holds only numbers: give a number."
            )
        whole[address.entry] = new
    return whole.tolist() if whole.dtype == object else whole


def holding(parent: Any, parts: Sequence[str], expression: Any) -> Any:
    """A copy of `parent` with `expression` at a path, unchecked: it serves only for tracing."""
    name, *rest = parts
    entries = dict(children(parent))
    entries[name] = holding(entries[name], rest, expression) if rest else expression
    if isinstance(parent, tuple):
        return tuple(entries.values())
    copy = object.__new__(type(parent))
    copy.__dict__.update(entries, _values=entries)
    return copy
