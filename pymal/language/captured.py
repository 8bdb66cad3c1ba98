"""Noticing that a variable which the equations read from outside has changed.

A notebook user who edits a global and runs again expects new results, not the cached trace.
"""

import inspect
import math
import random
from collections.abc import Callable, Hashable, Iterator, Mapping
from functools import partial
from types import CodeType, FunctionType, MethodType, SimpleNamespace
from typing import Any

import numpy as np

from pymal.parameters import Component
from pymal.parameters.component import hashable, walk


class Captured:
    """The globals, closure cells and class attributes that a model's own functions name.

    Attributes
    ----------
    names
        The globals and attributes that those functions name.
    generators
        The random generators among the values.
    """

    def __init__(self, model: Component) -> None:
        self.names: set[str] = set()
        self.generators: list[Any] = []
        self._readers: list[Callable[[], Any]] = []
        self._seen: dict[int, Any] = {}
        for value in (model, *(value for _, value in walk(model))):
            self._follow(type(value) if isinstance(value, Component) else value)
        self._values = self._read()

    def changed(self) -> bool:
        return self._read() != self._values

    def _read(self) -> list[Hashable]:
        return [_snapshot(reader()) for reader in self._readers]

    def _watch(self, reader: Callable[[], Any], module: str) -> None:
        value = reader()
        if not inspect.ismodule(value):
            self._readers.append(reader)
            self._follow_own(value, module)

    def _follow_own(self, value: Any, module: str) -> None:
        """Libraries do not change under a running program: stay in the user's own module."""
        if id(value) in self._seen:
            return
        if isinstance(value, np.random.Generator | np.random.RandomState) or (
            type(value) is random.Random
        ):
            self._seen[id(value)] = value
            self.generators.append(value)
        elif isinstance(value, partial) or getattr(value, "__module__", None) == module:
            self._follow(value)
        elif (entries := _entries(value)) is not None:
            self._seen[id(value)] = value
            for entry in entries:
                self._follow_own(entry, module)

    def _follow(self, value: Any) -> None:
        module = getattr(value, "__module__", None) or ""
        if id(value) in self._seen or module.partition(".")[0] in ("pymal", "builtins"):
            return
        self._seen[id(value)] = value
        if isinstance(value, FunctionType):
            for name in _names(value.__code__):
                self.names.add(name)
                if name in value.__globals__:
                    self._watch(partial(value.__globals__.get, name), module)
            for cell in value.__closure__ or ():
                self._watch(partial(_contents, cell), module)
            for defaults in ("__defaults__", "__kwdefaults__"):
                self._watch(partial(getattr, value, defaults), module)
        elif isinstance(value, MethodType):
            self._follow(value.__self__)
        elif isinstance(value, partial):
            self._follow(value.func)
            self._watch(lambda: (value.args, value.keywords), module)
        elif isinstance(value, type):
            for base in value.__bases__:
                self._follow(base)
            for name, member in vars(value).items():
                if not name.startswith("__") or name == "__call__":
                    self._watch(partial(vars(value).get, name), module)
                    self._follow(getattr(member, "fget", getattr(member, "__func__", None)))
        elif hasattr(value, "__dict__"):
            self._follow(type(value))
            self._watch(partial(_public_attributes, value), module)


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _contents(cell: Any) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # not yet assigned
        return None


def _public_attributes(instance: Any) -> dict[str, Any]:
    return {name: value for name, value in vars(instance).items() if not name.startswith("_")}


def _entries(value: Any) -> list[Any] | None:
    """What a plain container holds; None for anything else."""
    if isinstance(value, SimpleNamespace):
        value = vars(value)
    if isinstance(value, Mapping):
        return [*value.keys(), *value.values()]
    return list(value) if isinstance(value, list | tuple | set) else None


def _snapshot(value: Any, around: tuple[int, ...] = ()) -> Hashable:
    """Equal for equal contents. `around` are the containers that it is in, as it may be one."""
    if id(value) in around:
        return None
    if hasattr(value, "axes") and hasattr(value, "to_numpy"):  # pandas
        return _snapshot([np.asarray(part) for part in (*value.axes, value)])
    if isinstance(value, np.ndarray) and value.dtype == object:
        return _snapshot(value.tolist(), (*around, id(value)))
    if (entries := _entries(value)) is not None:
        return tuple(_snapshot(entry, (*around, id(value))) for entry in entries)
    return "NaN" if isinstance(value, float) and math.isnan(value) else hashable(value)
