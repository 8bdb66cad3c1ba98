"""The values of computed parameters in any model. See `pymal.symbolic.computed`."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from pymal.caching import Cache, kept_by_arguments
from pymal.errors import InputError, ModelError
from pymal.language.model import Model
from pymal.language.system import System
from pymal.language.values import leaf_value
from pymal.parameters import Component, lookup
from pymal.parameters.address import holding, parse
from pymal.parameters.component import hashable, values_of, walk
from pymal.symbolic import graph
from pymal.symbolic.calculus import evaluate
from pymal.symbolic.computed import ComputedName, Lending, lending
from pymal.symbolic.graph import Node
from pymal.symbolic.symbol import Symbol


class Retracing:
    """The `Recipe` of a system that `build` traces from a model.

    It holds none of that system's nodes: their names hold it, so they would never be freed.
    """

    def __init__(self, model: Model, build: Callable[[Model], System]) -> None:
        self.sources: tuple[str, ...] = ()
        self._class, self._build = type(model), build
        self._under_events = {n: value for n, value in walk(model) if isinstance(value, Symbol)}
        self._to_scipy = False
        self._form: Hashable = None
        self._known = Cache[tuple[list[Any] | None]](8)

    def first(self, model: Model) -> System:
        """The system of the model that the others are compared with."""
        system, record = self._traced(model)
        if not record.lent:
            return system
        self.sources, self._form = _sources(record), system.form
        self._known.put(self._key(model), (_checked(record, model),))
        return replace(system, recipe=self)

    def fits(self, model: Component) -> bool:
        return _values_in(model, self)[0] is not None

    def check_near(self, model: Component) -> None:
        random = np.random.default_rng(0)
        for name, sign in product(self.sources, (1, -1)):
            value = lookup(model, name)
            factor = 1 + sign * random.uniform(1e-7, 2e-7, np.shape(value))
            try:
                near = model.replace(**{name: value * factor})
            except ValueError:  # out of range on this side
                continue
            self.values(near)

    def values(self, owner: Any) -> list[Any]:
        (values,) = _values_in(owner, self)
        if values is None:
            raise ModelError(
                f"{self._class.__name__} gives {', '.join(self.sources)} to a library function, "
                "and other values of them change the form of its equations, so they cannot be "
                "varied within one call. Keep the function's results as NumPy arrays or their "
                "entries: no float(), math, tolist(), `if` or pm.delays on them. Or make one call "
                "for each value."
            )
        return values

    def _key(self, owner: Component) -> Hashable:
        return tuple(hashable(lookup(owner, name)) for name in self.sources)

    def _find(self, owner: Component) -> tuple[list[Any] | None]:
        key = self._key(owner)
        if (found := self._known.get(key)) is not None:
            return found
        # The owner may be a model joined with its events.
        own = {name: values_of(owner)[name] for name in self._class._fields}
        model = object.__new__(self._class)
        model.__dict__.update(own, _values=own)
        for name, expression in self._under_events.items():
            model = holding(model, parse(name).parts, expression)
        system, record = self._traced(model)
        alike = _sources(record) == self.sources and system.form == self._form
        return self._known.put(key, (_checked(record, model) if alike else None,))

    def _traced(self, model: Model) -> tuple[System, Lending]:
        def leaf(node: Node) -> Any:
            name = node.value[0] if graph.is_parameter(node) else None
            if isinstance(name, ComputedName) and name.recipe is self:
                flat = np.ravel(record.values[name.number])
                return flat if node.size > 1 else flat[node.value[1] or 0]
            return leaf_value(model, node)

        record = Lending(self, lambda node: evaluate([node], leaf)[0], self._to_scipy)
        try:
            with lending(record):
                return self._build(model), record
        except Exception:
            if self._to_scipy or not record.asked:
                raise
        self._to_scipy = True
        return self._traced(model)


@kept_by_arguments(4)
def _values_in(owner: Component, recipe: Retracing) -> tuple[list[Any] | None]:
    return recipe._find(owner)


def _sources(record: Lending) -> tuple[str, ...]:
    names = (node.name for node in graph.ordered(record.lent) if graph.is_named(node))
    return tuple(dict.fromkeys(name for name in names if not isinstance(name, ComputedName)))


def _checked(record: Lending, model: Model) -> list[Any]:
    if any(np.isnan(value).any() for value in record.values):
        raise InputError(
            f"{type(model).__name__} gives {', '.join(_sources(record))} to a library function, "
            "and gets NaN: check their values."
        )
    return record.values
