"""What equations see for a ``scipy.sparse`` matrix: a fixed pattern, with a symbol for its data."""

import math
from typing import Any, NoReturn

import numpy as np

from pymal.errors import ModelError
from pymal.symbolic import graph
from pymal.symbolic.computed import in_sparse_operator, scipy_calls
from pymal.symbolic.frozen import Frozen, Pattern, canonical, is_sparse
from pymal.symbolic.products import sparse_times
from pymal.symbolic.symbol import Symbol, as_symbol, check_size, inner_sizes_differ

SPARSE_USES = (
    "A sparse matrix works with `@`, `.T`, `.sum(axis)`, `.diagonal()`, `.multiply(array)`, `*` "
    "and `/` by a number, and `+` and `-` with another. For the rest, use `.toarray()`."
)


class SparseSymbol:
    """A sparse matrix inside ``equations``. Its sums are vectors, as for a ``csr_array``."""

    ndim = 2
    # Make NumPy and symbols leave `array @ matrix` to __rmatmul__.
    __array_ufunc__ = None

    def __init__(self, pattern: Pattern, data: Symbol) -> None:
        self._pattern, self.data = pattern, data
        self.shape = (pattern.rows, pattern.columns)

    def __repr__(self) -> str:
        return f"<sparse symbol of shape {self.shape}>"

    @property
    def nnz(self) -> int:
        return self.data.size

    @property
    def _places(self) -> tuple[Any, Any]:
        return self._pattern.entry_rows, self._pattern.indices.array

    @property
    def T(self) -> "SparseSymbol":
        rows, columns = self._places
        pattern, order = Pattern.from_entries(columns, rows, self.shape[::-1])
        return SparseSymbol(pattern, self.data[order])

    def transpose(self) -> "SparseSymbol":
        return self.T

    def tocsr(self) -> "SparseSymbol":
        return self

    def toarray(self) -> Symbol:
        check_size(math.prod(self.shape))
        dense = as_symbol(np.zeros(self.shape, dtype=bool))
        dense[self._places] = self.data
        return dense

    def diagonal(self) -> Symbol:
        rows, columns = self._places
        diagonal = as_symbol(np.zeros(min(self.shape), dtype=bool))
        diagonal[rows[rows == columns]] = self.data[rows == columns]
        return diagonal

    def sum(self, axis: int | None = None, dtype: None = None, out: None = None) -> Symbol:
        if axis is None:
            return self.data.sum()
        along = (self.T, self)[axis]
        return along @ np.ones(along.shape[1], dtype=bool)

    def __matmul__(self, other: Any) -> Symbol:
        dense = as_symbol(other)
        if dense.ndim not in (1, 2) or len(dense) != self.shape[1]:
            raise inner_sizes_differ(self.shape, dense.shape)
        columns = math.prod(dense.shape[1:])
        check_size(max(self.nnz, self.shape[0]) * columns)
        node = sparse_times(self._pattern, self.data.node, dense.node, columns)
        return Symbol(node, (self.shape[0], *dense.shape[1:]))

    dot = __matmul__

    def __rmatmul__(self, other: Any) -> Symbol:
        dense = as_symbol(other)
        if dense.ndim not in (1, 2) or dense.shape[-1] != self.shape[0]:
            raise inner_sizes_differ(dense.shape, self.shape)
        return (self.T @ dense.T).T

    def multiply(self, other: Any) -> "SparseSymbol":
        """Entry by entry, with a dense array that broadcasts to this shape."""
        dense = as_symbol(other)
        if dense.ndim > 2 or any(
            n not in (1, m) for n, m in zip(dense.shape[::-1], self.shape[::-1], strict=False)
        ):
            raise ModelError(
                f"The equations multiply a sparse matrix of shape {self.shape} by shape "
                f"{dense.shape}: give one value a row, as in x[:, None], a column or an entry."
            )
        picks = np.broadcast_to(np.arange(dense.size).reshape(dense.shape), self.shape)[
            self._places
        ]
        factors = Symbol(graph.take(dense.node, picks), self.data.shape)
        return SparseSymbol(self._pattern, self.data * factors)

    def __mul__(self, other: Any) -> "SparseSymbol":
        return SparseSymbol(self._pattern, self.data * _number(other, "*"))

    __rmul__ = __mul__

    def __truediv__(self, other: Any) -> "SparseSymbol":
        return SparseSymbol(self._pattern, self.data / _number(other, "/"))

    def __neg__(self) -> "SparseSymbol":
        return SparseSymbol(self._pattern, -self.data)

    def __add__(self, other: Any) -> Any:
        other = as_operand(other)
        if not isinstance(other, SparseSymbol):
            return self.toarray() + other
        if other.shape != self.shape:
            raise ModelError(
                f"The equations add sparse matrices of shapes {self.shape} and {other.shape}: give "
                "them the same."
            )
        columns = self.shape[1]
        places = [np.ravel_multi_index(term._places, self.shape) for term in (self, other)]
        union = np.union1d(*places)
        data = as_symbol(np.zeros(len(union), dtype=bool))
        for term, own in zip((self, other), places, strict=True):
            data[np.searchsorted(union, own)] += term.data
        indptr = np.searchsorted(union, columns * np.arange(self.shape[0] + 1))
        return SparseSymbol(Pattern(Frozen(indptr), Frozen(union % columns), columns), data)

    __radd__ = __add__

    def __sub__(self, other: Any) -> Any:
        return self + -as_operand(other)

    def __rsub__(self, other: Any) -> Any:
        return -self + other

    def _refuse(self, *arguments: Any, **options: Any) -> NoReturn:
        raise ModelError(f"The equations use a sparse matrix as a dense array. {SPARSE_USES}")

    __getitem__ = __pow__ = __rtruediv__ = __lt__ = __le__ = __gt__ = __ge__ = _refuse

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        # SciPy's operators give way to what NumPy can only wrap.
        if in_sparse_operator(scipy_calls()):
            return np.empty((), dtype=object)
        self._refuse()

    def __getattr__(self, name: str) -> NoReturn:
        raise AttributeError(
            f"A sparse matrix in equations has no attribute {name!r}. {SPARSE_USES}"
        )


def _number(value: Any, operator: str) -> Symbol:
    # SciPy's matrices and arrays give `*` different meanings.
    factor = as_operand(value)
    if isinstance(factor, SparseSymbol) or factor.ndim:
        raise ModelError(
            f"The equations use `{operator}` between a sparse matrix and shape {factor.shape}: "
            "write `matrix @ x` for the matrix product, or `matrix.multiply(x)` for entry by entry."
        )
    return factor


def as_operand(value: Any) -> "Symbol | SparseSymbol":
    """As `as_symbol`, where a sparse matrix stays sparse."""
    if isinstance(value, SparseSymbol):
        return value
    if not is_sparse(value):
        return as_symbol(value)
    if value.ndim != 2:
        return as_symbol(value.toarray())
    matrix = canonical(value)
    return SparseSymbol(Pattern.of(matrix), as_symbol(matrix.data))


def sparse_operation(name: str, left: Any, right: Any) -> Any:
    """The ufunc `name` of a symbol and one of SciPy's matrices."""
    a: Any = as_operand(left)
    b: Any = as_operand(right)
    match name:
        case "matmul":
            return a @ b
        case "multiply":
            return a * b
        case "divide":
            return a / b
        case "add":
            return a + b
        case "subtract":
            return a - b
    raise ModelError(f"The equations apply np.{name} to a sparse matrix. {SPARSE_USES}")
