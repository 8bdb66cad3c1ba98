"""What users' equations compute with: arrays of nodes that behave like NumPy arrays."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import NDArray

from malcore.operations import OPCODES
from pymal import limits
from pymal.errors import LimitError, ModelError
from pymal.symbolic import graph
from pymal.symbolic.graph import Node

Nodes = NDArray[Any]

# NumPy functions that are written with the core's operations.
_COMPOSITE: dict[str, Callable[..., Any]] = {
    "greater": lambda a, b: b < a,
    "greater_equal": lambda a, b: b <= a,
    "logical_not": lambda a: a == 0,
    "logical_and": lambda a, b: (a != 0) * (b != 0),
    "logical_or": lambda a, b: np.maximum(a != 0, b != 0),
    "logical_xor": lambda a, b: (a != 0) != (b != 0),
    "invert": np.logical_not,
    "bitwise_and": np.logical_and,
    "bitwise_or": np.logical_or,
    "bitwise_xor": np.logical_xor,
    "sign": lambda a: (a > 0) - (a < 0),
    "heaviside": lambda a, b: np.where(a == 0, b, a > 0),
    "square": lambda a: a * a,
    "reciprocal": lambda a: 1.0 / a,
    "fabs": np.absolute,
    "float_power": np.power,
    "exp2": lambda a: np.power(2.0, a),
    "hypot": lambda a, b: np.sqrt(a * a + b * b),
    "ceil": lambda a: -np.floor(-a),
    "floor_divide": lambda a, b: np.floor(a / b),
    "remainder": lambda a, b: a - b * np.floor(a / b),
    "expit": lambda a: 0.5 + 0.5 * np.tanh(0.5 * a),
    "matmul": lambda a, b: a.dot(b),
}

# NumPy functions that only move entries about, so they can run on the arrays of nodes.
_REARRANGING = frozenset({
    "append", "atleast_1d", "broadcast_to", "concatenate", "copy", "diagonal", "flip", "hstack",
    "ravel", "repeat", "reshape", "roll", "squeeze", "stack", "take", "tile", "transpose", "vstack",
})  # fmt: skip

_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "where": lambda condition, a, b: operate("where", condition, a, b),
    "clip": lambda a, a_min=None, a_max=None: as_symbol(a).clip(a_min, a_max),
    "sum": lambda a, axis=None: a.sum(axis),
    "prod": lambda a, axis=None: a.prod(axis),
    "mean": lambda a, axis=None: a.mean(axis),
    "max": lambda a, axis=None: a.max(axis),
    "min": lambda a, axis=None: a.min(axis),
    "cumsum": lambda a: a.cumsum(),
    "diff": lambda a: a[..., 1:] - a[..., :-1],
    "dot": lambda a, b: as_symbol(a).dot(b),
    "outer": lambda a, b: as_symbol(a).reshape(-1, 1) * as_symbol(b).reshape(-1),
    "diag": lambda a: a * np.eye(a.size) if a.ndim == 1 else Symbol(a.nodes.diagonal()),
    "zeros_like": lambda a: as_symbol(np.zeros(a.shape)),
    "ones_like": lambda a: as_symbol(np.ones(a.shape)),
    "shape": lambda a: a.shape,
    "ndim": lambda a: a.ndim,
    "size": lambda a: a.size,
}


class Symbol(NDArrayOperatorsMixin):
    """A state, a parameter or an expression of them, scalar or array, inside ``equations``."""

    def __init__(self, nodes: Node | Nodes) -> None:
        self.nodes: Nodes = np.asarray(nodes, dtype=object)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.nodes.shape

    @property
    def ndim(self) -> int:
        return self.nodes.ndim

    @property
    def size(self) -> int:
        return self.nodes.size

    @property
    def T(self) -> "Symbol":
        return Symbol(self.nodes.T)

    @property
    def node(self) -> Node:
        """The node of a scalar."""
        node: Node = self.nodes.item()
        return node

    def __repr__(self) -> str:
        return f"<symbol of shape {self.shape}>"

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        name = ufunc.__name__
        if method == "__call__" and not options:
            if name in OPCODES:
                return operate(name, *inputs)
            if name in _COMPOSITE:
                return _COMPOSITE[name](*map(as_symbol, inputs))
        if "out" in options:
            raise ModelError(
                "A NumPy array cannot be updated in place with states or parameters: write "
                "`total = total + term` instead of `total += term`."
            )
        raise _unsupported(name if method == "__call__" else f"{name}.{method}")

    def __array_function__(
        self, function: Any, types: object, args: tuple[Any, ...], options: dict[str, Any]
    ) -> Any:
        name = function.__name__
        if name in _FUNCTIONS:
            return _FUNCTIONS[name](*args, **options)
        if name not in _REARRANGING:
            raise _unsupported(name)
        return as_symbol(function(*map(_unwrap, args), **options))

    # `x += y` must not change a state or parameter that other terms also read.
    def __iadd__(self, other: Any) -> Any:
        return self + other

    def __isub__(self, other: Any) -> Any:
        return self - other

    def __imul__(self, other: Any) -> Any:
        return self * other

    def __itruediv__(self, other: Any) -> Any:
        return self / other

    def __ipow__(self, other: Any) -> Any:
        return self**other

    def __bool__(self) -> NoReturn:
        raise ModelError(
            "`if`, `and`, `or`, max() and min() need a value, but equations run once, on symbols. "
            "Use np.where(condition, a, b), np.maximum, np.minimum, `&` and `|` instead. A "
            "parameter annotated bool, int or str keeps its value and may be tested with `if`."
        )

    def __float__(self) -> NoReturn:
        raise ModelError(
            "A state or parameter was turned into a plain number, as math.exp(x), float(x), "
            "range(x) and storing into a float array do, but equations run on symbols. Use NumPy's "
            "functions (np.exp(x)), build vectors with np.stack, and annotate a count as int."
        )

    __int__ = __index__ = __float__

    def __len__(self) -> int:
        return len(self._vector("len()"))

    def __iter__(self) -> Iterator["Symbol"]:
        return map(Symbol, self._vector("A loop"))

    def __getitem__(self, index: Any) -> "Symbol":
        if self.ndim == 0 and index is not None:
            self._vector("Indexing")
        return Symbol(self.nodes[index])

    def __setitem__(self, index: Any, value: Any) -> None:
        # A fresh array: slices taken earlier, and the state itself, keep their entries.
        nodes = self._vector("Indexing").copy()
        new = as_symbol(value)
        nodes[index] = new.nodes if new.ndim else new.node
        self.nodes = nodes

    def __getattr__(self, name: str) -> Callable[[], Any]:
        # On np.array([x, y]), NumPy looks for a method named after the function.
        if name in OPCODES:
            return partial(operate, name, self)
        raise AttributeError(f"a symbol in a model's equations has no attribute {name!r}")

    def _vector(self, action: str) -> Nodes:
        if self.ndim == 0:
            raise ModelError(
                f"{action} needs a vector but got a scalar. If it is a state with several groups, "
                "give it a vector in history or in disease_free(), or declare it in sizes()."
            )
        return self.nodes

    def _reduce(self, op: str, axis: int | None) -> "Symbol":
        rows = self.nodes.reshape(-1) if axis is None else np.moveaxis(self.nodes, axis, -1)
        result = np.empty(rows.shape[:-1], dtype=object)
        for index in np.ndindex(result.shape):
            terms = list(rows[index])
            result[index] = graph.total(terms) if op == "add" else graph.combine(op, terms)
        return Symbol(result)

    def sum(self, axis: int | None = None) -> "Symbol":
        return self._reduce("add", axis)

    def prod(self, axis: int | None = None) -> "Symbol":
        return self._reduce("multiply", axis)

    def max(self, axis: int | None = None) -> "Symbol":
        return self._reduce("maximum", axis)

    def min(self, axis: int | None = None) -> "Symbol":
        return self._reduce("minimum", axis)

    def mean(self, axis: int | None = None) -> "Symbol":
        return operate("divide", self.sum(axis), self.size if axis is None else self.shape[axis])

    def cumsum(self) -> "Symbol":
        add = np.frompyfunc(partial(graph.apply, "add"), 2, 1)
        return Symbol(add.accumulate(self.nodes.reshape(-1)))

    def clip(self, low: Any = None, high: Any = None) -> "Symbol":
        raised = self if low is None else operate("maximum", self, low)
        return raised if high is None else operate("minimum", raised, high)

    def copy(self) -> "Symbol":
        return Symbol(self.nodes)

    def reshape(self, *shape: Any) -> "Symbol":
        return Symbol(self.nodes.reshape(*shape))

    def dot(self, other: Any) -> "Symbol":
        left, right = self._vector("`@`"), as_symbol(other)._vector("`@`")
        if left.ndim > 2 or right.ndim > 2 or left.shape[-1] != right.shape[0]:
            raise ModelError(
                f"`@` cannot multiply shapes {left.shape} and {right.shape}: it takes vectors and "
                "matrices whose inner sizes agree."
            )
        if right.ndim == 1:
            return operate("multiply", Symbol(left), Symbol(right)).sum(-1)
        return operate("multiply", Symbol(left[..., None]), Symbol(right)).sum(-2)


def _unsupported(name: str) -> ModelError:
    return ModelError(
        f"np.{name} cannot be used on states or parameters. Write it with arithmetic, np.where "
        "and the elementary functions, or give tabulated values as a pm.forcing.Table parameter."
    )


def _unwrap(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return type(value)(map(_unwrap, value))
    return value.nodes if isinstance(value, Symbol) else value


def _as_node(value: Any) -> Node:
    if isinstance(value, Node):
        return value
    if isinstance(value, Symbol) and value.ndim == 0:
        return value.node
    if isinstance(value, np.ndarray) and value.ndim == 0:
        return _as_node(value.item())
    if isinstance(value, int | float | np.integer | np.floating | np.bool_):
        return graph.constant(float(value))
    raise ModelError(
        f"Equations work with numbers, states and parameters, but got {value!r}. Give every "
        "parameter that they use a value, and every entry of a vector a scalar."
    )


def as_symbol(value: Any) -> Symbol:
    """A symbol from a number, a node, a symbol, or any nesting of them."""
    if isinstance(value, Symbol):
        return value
    entries = np.array(_unwrap(value), dtype=object)
    check_size(entries.size)
    return Symbol(np.frompyfunc(_as_node, 1, 1)(entries))


def check_size(count: int) -> None:
    """Refuse to build `count` more nodes if that passes the limit."""
    if count > limits.MAX_OPERATIONS or graph.live_nodes() > 4 * limits.MAX_OPERATIONS:
        raise LimitError(
            f"The equations need more than {limits.MAX_OPERATIONS:,} operations. Use fewer groups, "
            "or replace a dense matrix product by sums that the groups share."
        )


def elementwise(build: Callable[..., Node], *operands: Any) -> Symbol:
    """Call `build` on the nodes of `operands`, broadcast as NumPy does."""
    arrays = [as_symbol(operand).nodes for operand in operands]
    try:
        count = np.broadcast(*arrays).size
    except ValueError:
        shapes = " and ".join(str(array.shape) for array in arrays)
        raise ModelError(
            f"The equations combine shapes {shapes}. Give vector states and parameters one "
            "value a group."
        ) from None
    check_size(count)
    return Symbol(np.frompyfunc(build, len(arrays), 1)(*arrays))


def operate(op: str, *operands: Any) -> Symbol:
    """An operation of the core's table, by name."""
    return elementwise(partial(graph.apply, op), *operands)
