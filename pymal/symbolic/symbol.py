"""What users' equations compute with: nodes with a shape, which behave like NumPy arrays."""

import inspect
import math
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, partial
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import NDArray

from malcore.operations import OPCODES
from pymal import limits
from pymal.errors import LimitError, ModelError
from pymal.symbolic import computed, graph, products, reductions
from pymal.symbolic.frozen import Indices, is_sparse
from pymal.symbolic.functions import FUNCTIONS, OF_SEQUENCES, OPERAND_KEYWORDS, REARRANGING, UFUNCS
from pymal.symbolic.graph import Node

Shape = tuple[int, ...]
Axis = int | tuple[int, ...] | None

LOOKUP_ADVICE = (
    "Equations run once, on symbols, so t, states and parameters cannot be indices. For values "
    "over time, make pm.forcing.Table(times, values, interpolation='step') the value of a "
    "parameter. Annotate a position as int."
)
_NEUTRAL = {"add": graph.ZERO, "multiply": graph.ONE}

_MOVING_PADS = ("constant", "edge", "wrap", "reflect", "symmetric")

_nodes_before: ContextVar[int | None] = ContextVar("nodes_before", default=None)


class _Store:
    """Nodes end to end, which symbols pick their entries from. It only grows, and starts with 0.

    Assignment adds a node and changes the picks. These are a NumPy array, so they give symbols
    NumPy's rules for what is a view and what is a copy.
    """

    def __init__(self) -> None:
        self.parts = [graph.ZERO]
        self._firsts: Indices = np.zeros(8, dtype=np.int64)
        self._size = 1

    def add(self, symbol: "Symbol") -> Indices:
        """The picks of `symbol`, once it is added."""
        first, node = self._size, symbol.node
        if node.size:
            if len(self.parts) == len(self._firsts):
                self._firsts = np.tile(self._firsts, 2)
            self._firsts[len(self.parts)] = first
            self.parts.append(node)
            self._size += node.size
        return np.arange(first, self._size).reshape(symbol.shape)

    def picked(self, picks: Any) -> Node:
        firsts = self._firsts[: len(self.parts)]
        if picks.size != 1:
            return graph.gather(self.parts, firsts, picks.ravel())
        part = int(firsts.searchsorted(picks.item(), side="right")) - 1
        return graph.entry(self.parts[part], picks.item() - int(firsts[part]))

    def symbol(self, picks: Any) -> "Symbol":
        if not isinstance(picks, np.ndarray):
            return Symbol(self.picked(picks))
        check_size(picks.size)
        symbol = Symbol(graph.EMPTY, picks.shape)
        symbol._view, symbol._read_at = (self, picks), 0
        return symbol


class Symbol(NDArrayOperatorsMixin):
    """A state, a parameter or an expression of them, scalar or array, inside ``equations``."""

    _view: tuple[_Store, Indices] | None = None
    # How many parts the store had when the node was last read from it.
    _read_at = 0

    def __init__(self, node: Node, shape: Shape | None = None) -> None:
        self._node = node
        self.shape: Shape = shape if shape is not None else () if node.size == 1 else (node.size,)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def T(self) -> "Symbol":
        return self.transpose()

    @property
    def node(self) -> Node:
        """Its entries as they now are, in C order."""
        if self._view is not None and self._read_at != len(self._view[0].parts):
            store, picks = self._view
            self._node, self._read_at = store.picked(picks), len(store.parts)
        return self._node

    def _viewed(self) -> tuple[_Store, Indices]:
        if self._view is None:
            store = _Store()
            self._view, self._read_at = (store, store.add(self)), len(store.parts)
        return self._view

    def _moved(self, move: Callable[[Indices], Any]) -> "Symbol":
        store, picks = self._viewed()
        return store.symbol(move(picks))

    def spread(self, shape: Shape) -> Node:
        """Its node, broadcast to `shape`."""
        if self.size == 1 or self.size == math.prod(shape):
            return graph.spread(self.node, math.prod(shape))
        return graph.take(
            self.node, np.broadcast_to(np.arange(self.size).reshape(self.shape), shape)
        )

    def __repr__(self) -> str:
        return f"<symbol of shape {self.shape}>"

    def __array__(self, dtype: Any = None, copy: Any = None) -> NDArray[Any]:
        calls = computed.scipy_calls()
        # SciPy's sparse operators give way to what NumPy can only wrap.
        if computed.in_sparse_operator(calls):
            return np.empty((), dtype=object)
        if calls and (lent := computed.lent_to_scipy(calls, self.node, self.shape)) is not None:
            return np.asarray(lent, dtype=dtype)
        if dtype is not None and np.dtype(dtype) != object:
            raise _as_plain_number()
        scalars = np.empty(self.size, dtype=object)
        for index in range(self.size):
            scalars[index] = Symbol(graph.entry(self.node, index))
        return scalars.reshape(self.shape)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        name = ufunc.__name__
        if method == "__call__" and not options:
            if len(inputs) == 2 and any(map(is_sparse, inputs)):
                from pymal.symbolic.sparse import sparse_operation

                return sparse_operation(name, *inputs)
            if name in OPCODES:
                return operate(name, *inputs)
            if name == "matmul":
                return _matmul(*map(as_symbol, inputs))
            if name in UFUNCS:
                return UFUNCS[name](*map(as_symbol, inputs))
        _check_plain(None, options.get("out"))
        if method in ("reduce", "accumulate") and name in (*_NEUTRAL, "minimum", "maximum"):
            _check_plain(options.pop("dtype", None))
            along: Any = Symbol._reduce if method == "reduce" else Symbol._accumulate
            return along(as_symbol(inputs[0]), name, **{"axis": 0, **options})
        if method == "outer" and not options:
            a, b = map(as_symbol, inputs)
            return ufunc(a.reshape(a.shape + (1,) * b.ndim), b)
        title = _title(ufunc)
        if method != "__call__":
            raise _unsupported(f"{title}.{method}")
        if options:
            raise _unsupported(f"{title} with {', '.join(options)}=")
        return _on_numbers(ufunc, inputs, {})

    def __array_function__(
        self, function: Any, types: object, args: tuple[Any, ...], options: dict[str, Any]
    ) -> Any:
        name = function.__name__
        calls = computed.scipy_calls()
        if calls and computed.lent_to_scipy(calls, self.node, self.shape) is not None:
            return _on_numbers(function, args, options)
        if name == "where":
            if len(args) != 3:
                raise _unsupported("np.where with one argument")
            return operate("where", *args)
        if name == "einsum" and isinstance(args[0], str):
            _check_plain(options.get("dtype"), options.get("out"))
            return products.einsum(args[0], *map(as_symbol, args[1:]))
        if name == "solve" and len(args) == 2 and as_symbol(args[1]).node.depends:
            matrix = args[0] if isinstance(args[0], Symbol) else as_symbol(args[0])
            return _on_numbers(np.linalg.inv, (matrix,), {}, function) @ as_symbol(args[1])
        if name in REARRANGING:
            return _rearranged(function, args, options)
        if name not in FUNCTIONS:
            return _on_numbers(function, args, options)
        signature = _signature(name)
        try:
            call = signature.bind(*args, **options)
        except TypeError:
            raise ModelError(
                f"On states and parameters, np.{name} takes only these arguments: "
                f"{', '.join(signature.parameters)}."
            ) from None
        first, *_ = call.arguments
        if name == "fill_diagonal" and not isinstance(call.arguments[first], Symbol):
            raise _as_plain_number()
        for key in call.arguments.keys() & {first, "b"}:
            call.arguments[key] = as_symbol(call.arguments[key])
        return FUNCTIONS[name](*call.args, **call.kwargs)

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

    def __float__(self) -> float:
        calls = computed.scipy_calls() if self.size == 1 else []
        if not calls or (lent := computed.lent_to_scipy(calls, self.node, ())) is None:
            raise _as_plain_number()
        return float(lent)

    def __int__(self) -> NoReturn:
        raise _as_plain_number()

    __index__ = __int__

    def __round__(self, digits: int | None = None) -> NoReturn:
        raise ModelError(f"round() needs a value: write np.floor(x + 0.5). {LOOKUP_ADVICE}")

    def __len__(self) -> int:
        return self._vector("len()").shape[0]

    def __iter__(self) -> Iterator["Symbol"]:
        return map(self.__getitem__, range(self._vector("A loop").shape[0]))

    def __getitem__(self, index: Any) -> "Symbol":
        if self.ndim == 0 and index is not None:
            self._vector("Indexing")
        store, picks = self._viewed()
        return store.symbol(picks[_fixed(index)])

    def __setitem__(self, index: Any, value: Any) -> None:
        # In place, so that `matrix[i][j] = x` reaches the matrix through its row, as in NumPy.
        store, picks = self._vector("Indexing")._viewed()
        picks[_fixed(index)] = store.add(as_symbol(value))

    def __getattr__(self, name: str) -> Callable[[], Any]:
        # On np.array([x, y]), NumPy looks for a method named after the function.
        if name in OPCODES:
            return partial(operate, name, self)
        raise AttributeError(f"a symbol in a model's equations has no attribute {name!r}")

    def _vector(self, action: str) -> "Symbol":
        if self.ndim == 0:
            raise ModelError(
                f"{action} needs a vector but got a scalar. If it is a state with several groups, "
                "give it a vector in history or in disease_free(), or declare it in sizes()."
            )
        return self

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
        terms: Any = self
        if where is not True:
            if initial is None and op not in _NEUTRAL:
                raise ModelError(f"The {op} with where= needs initial= too, as in NumPy.")
            terms = operate("where", where, self, _NEUTRAL.get(op, initial))
        rank = terms.ndim
        axes = tuple(range(rank)) if axis is None else tuple(np.atleast_1d(axis).tolist())
        rows: Any = np.moveaxis(terms, axes, range(-len(axes), 0)) if axis is not None else terms
        shape, length = rows.shape[: rank - len(axes)], math.prod(rows.shape[rank - len(axes) :])
        node, count = rows.node, math.prod(shape)
        if initial is not None or not length:
            start = Symbol(
                as_symbol(_empty(op) if initial is None else initial).spread((count,)), (count, 1)
            )
            node = np.concatenate([start, Symbol(node, (count, length))], axis=1).node  # type: ignore[attr-defined]
        if keepdims:
            reduced = {a % rank for a in axes}
            shape = tuple(1 if a in reduced else n for a, n in enumerate(terms.shape))
        return Symbol(reductions.reduce_rows(op, node, count), shape)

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
        total = self.sum(axis, dtype, out, keepdims, where=where)
        if where is True:
            return operate("divide", total, self.size // max(total.size, 1))
        ones = as_symbol(np.ones(self.shape, dtype=bool))
        return operate("divide", total, ones.sum(axis, dtype, out, keepdims, where=where))

    def var(self, *arguments: Any, **options: Any) -> Any:
        return self.__array_function__(np.var, (), (self, *arguments), options)

    def _accumulate(self, op: str, axis: int | None) -> "Symbol":
        terms: Any = self.ravel() if axis is None else self
        terms = np.moveaxis(terms, axis or 0, 0)
        node = reductions.accumulate_down(op, terms.node, len(terms))
        terms = Symbol(node, terms.shape)
        return as_symbol(np.moveaxis(terms, 0, axis or 0))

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
        return Symbol(self.node, self.shape) if self._view is None else self._moved(np.copy)

    def ravel(self, order: Any = "C") -> "Symbol":
        return self._moved(lambda picks: picks.ravel(order))

    def flatten(self, order: Any = "C") -> "Symbol":
        return self._moved(lambda picks: picks.flatten(order))

    def reshape(self, *shape: Any, order: Any = "C") -> "Symbol":
        return self._moved(lambda picks: picks.reshape(*shape, order=order))

    def transpose(self, *axes: Any) -> "Symbol":
        return self._moved(lambda picks: picks.transpose(*axes))

    def swapaxes(self, axis1: int, axis2: int) -> "Symbol":
        return self._moved(lambda picks: picks.swapaxes(axis1, axis2))

    def squeeze(self, axis: Axis = None) -> "Symbol":
        return self._moved(lambda picks: picks.squeeze(axis))

    def repeat(self, repeats: Any, axis: int | None = None) -> "Symbol":
        return self._moved(lambda picks: picks.repeat(_fixed(repeats), axis))

    def diagonal(self, offset: int = 0, axis1: int = 0, axis2: int = 1) -> "Symbol":
        return self._moved(lambda picks: picks.diagonal(offset, axis1, axis2))

    def dot(self, other: Any) -> Any:
        if is_sparse(other) or getattr(other, "__array_ufunc__", True) is None:
            return self @ other
        right = as_symbol(other)
        if self.ndim and right.ndim > 2:
            return products.tensordot(self, right, (-1, -2))
        return _matmul(self, right)


def _matmul(a: Symbol, b: Symbol) -> Symbol:
    left, right = a._vector("`@`").shape, b._vector("`@`").shape
    if left[-1] != right[-min(2, b.ndim)]:
        raise inner_sizes_differ(left, right)
    if b.ndim > 2:
        stacked: Symbol = products.einsum("...ij,...jk" if a.ndim > 1 else "j,...jk", a, b)
        return stacked
    m, k, n = math.prod(left[:-1]), left[-1], math.prod(right[1:])
    check_size(m * n)
    return Symbol(products.product(a.node, b.node, m, k, n), left[:-1] + right[1:])


def inner_sizes_differ(left: Shape, right: Shape) -> ModelError:
    return ModelError(
        f"`@` cannot multiply shapes {left} and {right}: it takes vectors and matrices whose inner "
        "sizes agree."
    )


@cache
def _signature(name: str) -> inspect.Signature:
    return inspect.signature(FUNCTIONS[name])


def _rearranged(function: Any, args: tuple[Any, ...], options: dict[str, Any]) -> Any:
    """What one of `REARRANGING` gives, found by running it on the picks of its operands."""
    name, options = function.__name__, dict(options)
    _check_plain(options.pop("dtype", None), options.pop("out", None))
    if name == "pad":
        mode = args[2] if len(args) > 2 else options.get("mode", "constant")
        if mode not in _MOVING_PADS or options.get("reflect_type") == "odd":
            raise _unsupported(f"np.pad with a mode other than {', '.join(_MOVING_PADS)}")
    first = args[0] if args else None
    store = first._viewed()[0] if isinstance(first, Symbol) else _Store()
    if name in ("append", "insert") or name in OF_SEQUENCES:
        store = _Store()  # one that grew with each call of a loop would keep all of them

    def picks(value: Any, levels: float) -> Any:
        if levels and isinstance(value, list | tuple):
            return type(value)(picks(entry, levels - 1) for entry in value)
        symbol = as_symbol(value)
        return symbol._view[1] if symbol._view and symbol._view[0] is store else store.add(symbol)

    levels = math.inf if name == "block" else name in OF_SEQUENCES
    places = REARRANGING[name]
    result = function(
        *(picks(a, levels) if i in places else _fixed(a) for i, a in enumerate(args)),
        **{k: picks(v, levels) if k in OPERAND_KEYWORDS else _fixed(v) for k, v in options.items()},
    )
    if isinstance(result, list | tuple):
        return type(result)(map(store.symbol, result))
    symbol = store.symbol(result)
    # NumPy's views of these are read-only, but equations may assign to them.
    return symbol.copy() if name in ("broadcast_to", "diag", "diagonal") else symbol


def _on_numbers(
    function: Any, args: tuple[Any, ...], options: dict[str, Any], called: Any = None
) -> Any:
    """What a function that symbols lack gives for the present values of parameters."""
    title, record = _title(called or function), computed.present_lending()

    def numbers(value: Any) -> Any:
        if isinstance(value, list | tuple):
            return type(value)(map(numbers, value))
        if isinstance(value, np.ndarray) and value.dtype == object:
            value = as_symbol(value)
        if not isinstance(value, Symbol):
            return value
        if record is None:
            raise _unsupported(title)
        if value.node.depends:
            raise computed.varying_operand(title)
        return record.lend(value.node, value.shape)

    # These write into an operand, which would be only a copy.
    if (
        function.__name__ in ("copyto", "place", "put", "put_along_axis", "putmask")
        or "out" in options
    ):
        raise _unsupported(title)
    return function(*numbers(args), **{key: numbers(value) for key, value in options.items()})


def _as_plain_number() -> ModelError:
    return ModelError(
        "A state or parameter was turned into a plain number, as math.exp(x), float(x), "
        "range(x) and storing into a float array do, but equations run on symbols. Use NumPy's "
        "functions (np.exp(x)), build vectors with np.stack, and annotate a count as int. "
        "Values over time go in a pm.forcing.Table parameter, and random terms in pm.noise."
    )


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


def _as_node(value: Any) -> Node:
    if isinstance(value, Node):
        return value
    if isinstance(value, Symbol) and value.ndim == 0:
        return value.node
    if isinstance(value, np.ndarray) and value.ndim == 0:
        return _as_node(value[()])
    if isinstance(value, np.floating):
        return computed.numbers_as_node(value)
    if isinstance(value, int | float | np.integer | np.bool_):
        return graph.constant(float(value))
    if is_sparse(value):
        raise ModelError(
            "The equations use a sparse matrix as a dense array: multiply by it with `@`, or use "
            "its `.toarray()`."
        )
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
    if isinstance(value, int | float | Node):
        return Symbol(_as_node(value))
    if isinstance(value, list | tuple) and not all(type(v) in (float, int) for v in value):
        parts = list(map(as_symbol, value))
        if len(shapes := {part.shape for part in parts}) > 1:
            raise ModelError(
                f"The equations nest vectors of different lengths, with shapes {sorted(shapes)}. "
                "Give every entry of a vector a scalar, or join them with np.concatenate."
            )
        check_size(len(parts) * parts[0].size)
        return Symbol(graph.join(part.node for part in parts), (len(parts), *parts[0].shape))
    if isinstance(value, list | tuple | range):
        check_size(len(value))
        return Symbol(graph.constants(value), (len(value),))
    array = np.asarray(value) if hasattr(value, "__array__") else np.array(value, dtype=object)
    check_size(array.size)
    if array.dtype.kind in "biuf":
        return Symbol(computed.numbers_as_node(array), array.shape)
    return Symbol(graph.join(map(_as_node, array.astype(object).flat)), array.shape)


@contextmanager
def counting_nodes() -> Iterator[None]:
    """Count the nodes built from here on against the limit, but not those of other models."""
    token = _nodes_before.set(graph.live_nodes())
    try:
        yield
    finally:
        _nodes_before.reset(token)


def check_size(entries: int) -> None:
    """Refuse to build an array of this size, or anything once there are too many nodes."""
    if entries > limits.MAX_ENTRIES:
        raise LimitError(
            f"The equations need an array of {entries:,} entries, and the limit is "
            f"{limits.MAX_ENTRIES:,}. Use fewer groups, or replace a dense matrix by a "
            "scipy.sparse one or by sums that the groups share."
        )
    before = _nodes_before.get()
    if before is not None and graph.live_nodes() - before > limits.MAX_OPERATIONS:
        raise LimitError(
            f"The equations need more than {limits.MAX_OPERATIONS:,} operations. Work on whole "
            "arrays instead of looping over their entries, or use fewer groups."
        )


def broadcast(*operands: Any) -> tuple[list[Node], Shape]:
    """The nodes of `operands`, each of size 1 or broadcast as NumPy does, and the common shape."""
    symbols = list(map(as_symbol, operands))
    shapes = {symbol.shape for symbol in symbols} - {()}
    if not shapes:
        check_size(1)
        return [symbol.node for symbol in symbols], ()
    try:
        shape = np.broadcast_shapes(*shapes) if len(shapes) > 1 else next(iter(shapes), ())
    except ValueError:
        raise ModelError(
            f"The equations combine shapes {' and '.join(str(s.shape) for s in symbols)}. Give "
            "vector states and parameters one value a group."
        ) from None
    check_size(math.prod(shape))
    return [s.node if s.size == 1 or s.shape == shape else s.spread(shape) for s in symbols], shape


def operate(op: str, *operands: Any) -> Symbol:
    """An operation of the core's table, by name."""
    nodes, shape = broadcast(*operands)
    result = graph.apply(op, *nodes)
    if shape and op in ("multiply", "divide"):
        # As for a scalar, a zero that is written in gives 0, even against NaN or infinity.
        for factor, other in (nodes, nodes[::-1]) if op == "multiply" else (nodes,):
            plain = op == "multiply" and not other.args
            if not plain and (zeros := products.plain_zeros(factor)) is not None:
                result = graph.apply("where", graph.constants(~zeros), result, graph.ZERO)
    return Symbol(result, shape)
