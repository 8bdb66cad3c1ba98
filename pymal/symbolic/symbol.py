"""What users' equations compute with: arrays of nodes that behave like NumPy arrays."""

import inspect
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import NDArray

from malcore.operations import OPCODES
from pymal import limits
from pymal.errors import LimitError, ModelError
from pymal.symbolic import graph
from pymal.symbolic.functions import FUNCTIONS, REARRANGING, UFUNCS
from pymal.symbolic.graph import Node

Nodes = NDArray[Any]
Axis = int | tuple[int, ...] | None

LOOKUP_ADVICE = (
    "Equations run once, on symbols, so t, states and parameters cannot be indices. For values "
    "over time, make pm.forcing.Table(times, values, interpolation='step') the value of a "
    "parameter. Annotate a position as int."
)
_NEUTRAL = {"add": graph.ZERO, "multiply": graph.ONE}

_nodes_before: ContextVar[int | None] = ContextVar("nodes_before", default=None)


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
            if name == "matmul":
                check_size(2 * max(getattr(operand, "size", 0) for operand in inputs))
            if name in UFUNCS:
                return UFUNCS[name](*map(as_symbol, inputs))
        _check_plain(None, options.get("out"))
        if method == "reduce" and name in (*_NEUTRAL, "minimum", "maximum"):
            _check_plain(options.pop("dtype", None))
            return as_symbol(inputs[0])._reduce(name, **{"axis": 0, **options})
        title = _title(ufunc)
        if method != "__call__":
            raise _unsupported(f"{title}.{method}")
        raise _unsupported(f"{title} with {', '.join(options)}=" if options else title)

    def __array_function__(
        self, function: Any, types: object, args: tuple[Any, ...], options: dict[str, Any]
    ) -> Any:
        name = function.__name__
        if name == "where" and len(args) == 3:
            return operate("where", *args)
        if name in REARRANGING:
            unwrapped = {key: _unwrap(value) for key, value in options.items()}
            return as_symbol(function(*map(_unwrap, args), **unwrapped))
        if name not in FUNCTIONS:
            raise _unsupported(_title(function) + (" with one argument" if name == "where" else ""))
        signature = inspect.signature(FUNCTIONS[name])
        try:
            first, *others = (call := signature.bind(*args, **options)).args
        except TypeError:
            raise ModelError(
                f"On states and parameters, np.{name} takes only these arguments: "
                f"{', '.join(signature.parameters)}."
            ) from None
        return FUNCTIONS[name](as_symbol(first), *others, **call.kwargs)

    # `x += y` must not change a state or parameter that other terms also read.
    def _not_in_place(self, other: Any) -> Any:
        return NotImplemented

    __iadd__ = __isub__ = __imul__ = __itruediv__ = __ipow__ = __imatmul__ = _not_in_place
    __ifloordiv__ = __imod__ = __iand__ = __ior__ = __ixor__ = _not_in_place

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
            "functions (np.exp(x)), build vectors with np.stack, and annotate a count as int. "
            "Values over time go in a pm.forcing.Table parameter, and random terms in pm.noise."
        )

    __int__ = __index__ = __float__

    def __round__(self, digits: int | None = None) -> NoReturn:
        raise ModelError(f"round() needs a value: write np.floor(x + 0.5). {LOOKUP_ADVICE}")

    def __len__(self) -> int:
        return len(self._vector("len()"))

    def __iter__(self) -> Iterator["Symbol"]:
        return map(Symbol, self._vector("A loop"))

    def __getitem__(self, index: Any) -> "Symbol":
        if self.ndim == 0 and index is not None:
            self._vector("Indexing")
        return Symbol(self.nodes[_fixed(index)])

    def __setitem__(self, index: Any, value: Any) -> None:
        # In place, so that `matrix[i][j] = x` reaches the matrix through its row, as in NumPy.
        new = as_symbol(value)
        self._vector("Indexing")[_fixed(index)] = new.nodes if new.ndim else new.node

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

    def _reduce(
        self,
        op: str,
        axis: Axis = None,
        out: None = None,
        keepdims: bool = False,
        initial: Any = None,
        where: Any = True,
    ) -> "Symbol":
        _check_plain(None, out)
        nodes = self.nodes
        if where is not True:
            if initial is None and op not in _NEUTRAL:
                raise ModelError(f"The {op} with where= needs initial= too, as in NumPy.")
            nodes = operate("where", where, self, _NEUTRAL.get(op, initial)).nodes
        axes = tuple(range(nodes.ndim)) if axis is None else tuple(np.atleast_1d(axis).tolist())
        rows = np.moveaxis(nodes, axes, range(-len(axes), 0))
        result = np.empty(rows.shape[: rows.ndim - len(axes)], dtype=object)
        start = [] if initial is None else [as_symbol(initial).node]
        for index in np.ndindex(result.shape):
            terms = [*start, *rows[(*index, ...)].flat] or [_empty(op)]
            result[index] = graph.combine(op, terms)
        return Symbol(np.expand_dims(result, axes) if keepdims else result)

    def sum(self, axis: Axis = None, dtype: Any = None, *others: Any, **options: Any) -> "Symbol":
        _check_plain(dtype)
        return self._reduce("add", axis, *others, **options)

    def prod(self, axis: Axis = None, dtype: Any = None, *others: Any, **options: Any) -> "Symbol":
        _check_plain(dtype)
        return self._reduce("multiply", axis, *others, **options)

    def max(self, *arguments: Any, **options: Any) -> "Symbol":
        return self._reduce("maximum", *arguments, **options)

    def min(self, *arguments: Any, **options: Any) -> "Symbol":
        return self._reduce("minimum", *arguments, **options)

    def any(self, axis: Axis = None, *, keepdims: bool = False) -> "Symbol":
        return operate("not_equal", self, 0).max(axis, keepdims=keepdims, initial=0)

    def all(self, axis: Axis = None, *, keepdims: bool = False) -> "Symbol":
        return operate("not_equal", self, 0).min(axis, keepdims=keepdims, initial=1)

    def mean(
        self,
        axis: Axis = None,
        dtype: Any = None,
        out: None = None,
        keepdims: bool = False,
        *,
        where: Any = True,
    ) -> "Symbol":
        total, count = (
            terms.sum(axis, dtype, out, keepdims, where=where)
            for terms in (self, as_symbol(np.ones(self.shape)))
        )
        return operate("divide", total, count)

    def _accumulate(self, op: str, axis: int | None) -> "Symbol":
        nodes = self.nodes.reshape(-1) if axis is None else self.nodes
        return Symbol(np.frompyfunc(partial(graph.apply, op), 2, 1).accumulate(nodes, axis or 0))

    def cumsum(self, axis: int | None = None, dtype: Any = None, out: None = None) -> "Symbol":
        _check_plain(dtype, out)
        return self._accumulate("add", axis)

    def cumprod(self, axis: int | None = None, dtype: Any = None, out: None = None) -> "Symbol":
        _check_plain(dtype, out)
        return self._accumulate("multiply", axis)

    def astype(self, dtype: Any) -> "Symbol":
        _check_plain(dtype)
        return self.copy()

    def clip(self, min: Any = None, max: Any = None) -> "Symbol":
        raised = self if min is None else operate("maximum", self, min)
        return raised if max is None else operate("minimum", raised, max)

    def copy(self) -> "Symbol":
        return Symbol(self.nodes.copy())

    def ravel(self) -> "Symbol":
        return Symbol(self.nodes.flatten())

    flatten = ravel

    def reshape(self, *shape: Any) -> "Symbol":
        return Symbol(self.nodes.reshape(*shape))

    def dot(self, other: Any) -> "Symbol":
        left, right = self._vector("`@`"), as_symbol(other)._vector("`@`")
        if left.ndim > 2 or right.ndim > 2 or left.shape[-1] != right.shape[0]:
            raise ModelError(
                f"`@` cannot multiply shapes {left.shape} and {right.shape}: it takes vectors and "
                "matrices whose inner sizes agree."
            )
        check_size(2 * left.size * (right.shape[1] if right.ndim == 2 else 1))
        if right.ndim == 1:
            return operate("multiply", Symbol(left), Symbol(right)).sum(-1)
        return operate("multiply", Symbol(left[..., None]), Symbol(right)).sum(-2)


def _check_plain(dtype: Any, out: Any = None) -> None:
    if out is not None:
        raise ModelError(
            "A NumPy array cannot be updated in place with states or parameters: write "
            "`total = total + term` instead of `total += term`."
        )
    if dtype is not None and np.dtype(dtype) != np.float64:
        raise ModelError(
            f"Equations compute in float64 only, not {np.dtype(dtype)}: round with np.floor, and "
            f"use a comparison as 0 or 1. {LOOKUP_ADVICE}"
        )


def _title(function: Any) -> str:
    """A function's name as users write it. A ufunc need not know its module."""
    name: str = function.__name__
    for prefix, module in (("np", np), ("scipy.special", sys.modules.get("scipy.special"))):
        if getattr(module, name, None) is function:
            return f"{prefix}.{name}"
    home = getattr(function, "__module__", None) or ""
    return f"np{home.removeprefix('numpy')}.{name}" if home.startswith("numpy.") else name


def _unsupported(name: str) -> ModelError:
    return ModelError(
        f"{name} cannot be used on states or parameters. Write it with arithmetic, np.where "
        "and the elementary functions, or give tabulated values as a pm.forcing.Table parameter."
    )


def _empty(op: str) -> Node:
    if op not in _NEUTRAL:
        raise ModelError(f"The equations take the {op} of an empty vector: check its slice.")
    return _NEUTRAL[op]


def _fixed(index: Any) -> Any:
    if any(isinstance(part, Symbol) for part in (index if isinstance(index, tuple) else [index])):
        raise ModelError(
            f"An index is not fixed. Write np.where(mask, x, 0) for x[mask]. {LOOKUP_ADVICE}"
        )
    return index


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
    if callable(value):
        raise ModelError(
            f"The equations compute with {getattr(value, '__name__', type(value).__name__)}, which "
            "is a function: call it, or make a forcing the value of a parameter."
        )
    raise ModelError(
        f"Equations work with numbers, states and parameters, but got {value!r}. Give every "
        "parameter that they use a value, and every entry of a vector a scalar."
    )


def as_symbol(value: Any) -> Symbol:
    """A symbol from a number, a node, a symbol, or any nesting of them."""
    if isinstance(value, Symbol):
        return value
    if isinstance(value, np.ndarray):
        check_size(value.size)
    entries = np.array(_unwrap(value), dtype=object)
    check_size(entries.size)
    return Symbol(np.frompyfunc(_as_node, 1, 1)(entries))


@contextmanager
def counting_nodes() -> Iterator[None]:
    """Count the nodes built from here on against the limit, but not those of other models."""
    token = _nodes_before.set(graph.live_nodes())
    try:
        yield
    finally:
        _nodes_before.reset(token)


def check_size(count: int) -> None:
    """Refuse to build `count` more nodes if that passes the limit."""
    before = _nodes_before.get()
    if max(count, 0 if before is None else graph.live_nodes() - before) > limits.MAX_OPERATIONS:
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
