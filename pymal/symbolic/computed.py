"""Work on parameters alone that a library does on numbers, such as ``scipy.linalg.expm``.

The library gets the present numbers of the model that is being traced. Whatever arrays enter the
graph from then on may be its results, so they become parameters. Their values in another model come
from tracing that model, and are valid only if it gives the same graph.
"""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from types import FrameType
from typing import Any, Protocol

import numpy as np

from pymal.errors import ModelError
from pymal.symbolic import graph
from pymal.symbolic.graph import Node


class Recipe(Protocol):
    """How one system's computed parameters follow from the model's own, its `sources`."""

    sources: tuple[str, ...]

    def values(self, owner: Any) -> list[Any]:
        """Their values in `owner`. Refuses one whose equations have another form."""

    def fits(self, model: Any) -> bool:
        """Whether `model` has the same equations, but for those values."""

    def check_near(self, model: Any) -> None:
        """Refuse a model whose equations take another form if a source changes a little."""


class ComputedName(str):
    """The name of a computed parameter. Those of two systems differ, though they read alike."""

    recipe: Recipe
    number: int

    def __eq__(self, other: object) -> bool:
        same = isinstance(other, ComputedName) and other.recipe is self.recipe
        return same and str.__eq__(self, other)

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = str.__hash__

    @property
    def sources(self) -> tuple[str, ...]:
        return self.recipe.sources

    def value(self, owner: Any) -> Any:
        return self.recipe.values(owner)[self.number]


@dataclass
class Lending:
    """What libraries were given during one trace, and what came back.

    Attributes
    ----------
    evaluate
        Gives the value of an expression of parameters, and may read `values`.
    to_scipy
        Whether SciPy gets numbers too. Some of its functions work on symbols, which is better.
    asked, refused
        Whether SciPy got symbols of parameters alone; and a function that got any others.
    """

    recipe: Recipe
    evaluate: Callable[[Node], Any]
    to_scipy: bool
    asked: bool = False
    refused: str = ""
    lent: list[Node] = field(default_factory=list)
    values: list[Any] = field(default_factory=list)
    _seen: dict[int, tuple[Any, int]] = field(default_factory=dict)

    def restart(self) -> None:
        """Forget a trace that is given up, so that names do not depend on how many there were."""
        self.lent, self.values, self._seen = [], [], {}

    def lend(self, node: Node, shape: tuple[int, ...]) -> Any:
        self.lent.append(node)
        return np.array(self.evaluate(node), dtype=np.float64).reshape(shape)

    def parameter(self, given: Any) -> Node:
        """The computed parameter for an array or a NumPy float."""
        _, number = self._seen.get(id(given), (None, -1))
        if number < 0 or not np.array_equal(self.values[number], given):
            number = len(self.values)
            self.values.append(
                np.array(given, np.float64, order="C") if given.ndim else float(given)
            )
            self._seen[id(given)] = given, number  # kept, so that no other takes its id
        name = ComputedName(f"computed array {number}")
        name.recipe, name.number = self.recipe, number
        return graph.array_parameter(name, given.size) if given.ndim else graph.parameter(name)


_lending: ContextVar[Lending | None] = ContextVar("lending", default=None)


@contextmanager
def lending(record: Lending) -> Iterator[None]:
    token = _lending.set(record)
    try:
        yield
    finally:
        _lending.reset(token)


def present_lending() -> Lending | None:
    return _lending.get()


def numbers_as_node(given: Any) -> Node:
    """An array or a NumPy number as a constant, unless a library may have computed it."""
    record = _lending.get()
    if record and record.lent and given.dtype.kind == "f":
        return record.parameter(given)
    return graph.constants(given)


def scipy_calls() -> list[tuple[str, str]]:
    """The modules and functions of SciPy that are calling a symbol's method, innermost first."""
    calls = []
    frame: FrameType | None = sys._getframe(2)
    while frame is not None:
        module = frame.f_globals.get("__name__") or ""
        package = module.partition(".")[0]
        if package == "scipy":
            calls.append((module, frame.f_code.co_name))
        elif package != "numpy":
            break
        frame = frame.f_back
    return calls


def in_sparse_operator(calls: list[tuple[str, str]]) -> bool:
    """Whether the `scipy_calls` are those of `@`, `*` or `/` on a sparse matrix."""
    operators = ("__matmul__", "__mul__", "__truediv__")
    return any(module.startswith("scipy.sparse") and name in operators for module, name in calls)


def lent_to_scipy(calls: list[tuple[str, str]], node: Node, shape: tuple[int, ...]) -> Any:
    """The numbers that the `scipy_calls` get for a symbol, or None if they get the symbol."""
    record = _lending.get()
    # A distribution made from numbers would not follow its parameters.
    if record is None or any(module.startswith("scipy.stats") for module, _ in calls):
        return None
    # The usual one, known to need numbers: a first try on symbols would only cost time.
    exponential = any(name == "expm" for _, name in calls)
    if node.depends:
        name = next((name for _, name in calls[::-1] if not name.startswith(("_", "wrap"))), "")
        record.refused = f"SciPy's {name or 'function'}"
        if exponential:
            raise varying_operand(record.refused)
        return None
    record.asked = True
    return record.lend(node, shape) if record.to_scipy or exponential else None


def varying_operand(function: str) -> ModelError:
    return ModelError(
        f"{function} cannot be used on a value that changes during a run: a state, t, or a "
        "parameter that holds a forcing or that an event changes. It works on constant parameters "
        "alone. Write it with arithmetic, np.where and the elementary functions, or give tabulated "
        "values as a pm.forcing.Table parameter."
    )
