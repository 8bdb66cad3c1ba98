"""Square matrices of two kinds: arrays for small models, and `Sparse` for large ones.

The functions here take both, so that each algorithm is written once.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from pymal.errors import LimitError
from pymal.limits import MAX_DENSE_VARIABLES
from pymal.parameters.fields import Floats

Indices: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]


def require_dense(size: int, what: str = "This analysis needs a dense matrix") -> None:
    if size > MAX_DENSE_VARIABLES:
        raise LimitError(
            f"{what} of {size:,} states and delayed terms, but takes at most "
            f"{MAX_DENSE_VARIABLES:,}. Use fewer groups."
        )


@dataclass(frozen=True, eq=False)
class Sparse:
    """The matrix A + B (I - D)^-1 C of order `size`, held as the entries of [[A, B], [C, D]].

    The variables from `size` up to `width` are *inner*: delayed terms and wide sums, none of which
    depends on itself. Multiplied out, one sum over all groups would fill the matrix. Entries at
    one position add up.
    """

    rows: Indices
    columns: Indices
    values: NDArray[Any]
    size: int
    width: int

    # So that an array on the left of an operator does not quietly make this dense.
    __array_ufunc__ = None

    @classmethod
    def of(cls, whole: Any, size: int) -> "Sparse":
        """From [[A, B], [C, D]] as one of SciPy's matrices."""
        entries = whole.tocoo()
        rows, columns = entries.row.astype(np.intp), entries.col.astype(np.intp)
        return cls(rows, columns, entries.data, size, whole.shape[0]).only(entries.data != 0)

    @cached_property
    def whole(self) -> Any:
        from scipy.sparse import csr_array

        return csr_array((self.values, (self.rows, self.columns)), (self.width, self.width))

    @cached_property
    def depth(self) -> int:
        """The most inner variables in series."""
        nested = (self.rows >= self.size) & (self.columns >= self.size)
        rows, columns, depth = self.rows[nested], self.columns[nested], int(self.width > self.size)
        while len(rows):
            deeper = np.bincount(rows, minlength=self.width)[columns] > 0
            rows, columns, depth = rows[deeper], columns[deeper], depth + 1
        return depth

    def only(self, entries: Mask) -> "Sparse":
        kept = self.rows[entries], self.columns[entries], self.values[entries]
        return Sparse(*kept, self.size, self.width)

    def with_entries(self, rows: Indices, columns: Indices, values: NDArray[Any]) -> "Sparse":
        pairs = (self.rows, rows), (self.columns, columns), (self.values, values)
        all_rows, all_columns, all_values = map(np.concatenate, pairs)
        return Sparse(all_rows, all_columns, all_values, self.size, self.width)

    def extended(self, vectors: NDArray[Any]) -> NDArray[Any]:
        """`vectors` followed by the values that they give the inner variables."""
        found = np.zeros((self.width, *vectors.shape[1:]), np.result_type(vectors, self.values))
        found[: self.size] = vectors
        for _ in range(self.depth):
            found[self.size :] = (self.whole @ found)[self.size :]
        return found

    def __len__(self) -> int:
        return self.size

    def __matmul__(self, vectors: NDArray[Any]) -> NDArray[Any]:
        found: NDArray[Any] = (self.whole @ self.extended(vectors))[: self.size]
        return found

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        require_dense(self.size)
        return np.asarray(self.expanded @ np.eye(self.size), dtype)

    @property
    def T(self) -> "Sparse":
        return replace(self, rows=self.columns, columns=self.rows)

    def __mul__(self, factor: complex) -> "Sparse":
        return self.rows_times(np.full(self.size, factor))

    def rows_times(self, factors: NDArray[Any]) -> "Sparse":
        factors = np.concatenate([factors, np.ones(self.width - self.size)])
        return replace(self, values=self.values * factors[self.rows])

    def __neg__(self) -> "Sparse":
        return self * -1.0

    def __add__(self, other: "Sparse") -> "Sparse":
        inner = self.width - self.size
        rows, columns = (i + inner * (i >= self.size) for i in (other.rows, other.columns))
        return replace(self, width=other.width + inner).with_entries(rows, columns, other.values)

    def __sub__(self, other: "Sparse") -> "Sparse":
        return self + -other

    def __abs__(self) -> "Sparse":
        """A bound on the sizes of the entries: routes through inner variables do not cancel."""
        return Sparse.of(abs(self.whole), self.size)

    def diagonal(self) -> NDArray[Any]:
        return self.at(np.arange(self.size), np.arange(self.size))

    def at(self, rows: Indices, columns: Indices) -> NDArray[Any]:
        """Some entries. A route from one wide sum through every group to another is left out."""
        n, whole = self.size, self.whole
        found: NDArray[Any] = np.asarray(whole[rows, columns]).ravel()
        if not self.depth:
            return found
        right, inner = whole[n:], whole[n:, n:]
        sides, onward = [whole[:, n:][rows], right.T.tocsr()[columns]], [inner, inner.T.tocsr()]
        for level in range(self.depth):
            if level:
                costs = [np.diff(onward[k].indptr)[sides[k].indices].sum() for k in (0, 1)]
                if min(costs) > 20 * whole.nnz:
                    break
                k = int(np.argmin(costs))
                sides[k] = sides[k] @ onward[k]
            found = found + np.asarray(sides[0].multiply(sides[1]).sum(axis=1)).ravel()
        return found

    @cached_property
    def expanded(self) -> "Sparse":
        """The same matrix, with the inner variables multiplied out where that adds few entries."""
        whole = self.whole
        while whole.shape[0] > self.size:
            reads = np.diff(whole.indptr).astype(np.intp)
            uses = np.bincount(whole.indices, minlength=len(reads))
            cheap = (np.arange(len(reads)) >= self.size) & (reads * uses <= 4 * (reads + uses))
            cheap &= ~(abs(whole) @ (1.0 * cheap) > 0)
            if not cheap.any():
                break
            kept, gone = np.flatnonzero(~cheap), np.flatnonzero(cheap)
            direct, left, right = whole[kept][:, kept], whole[kept][:, gone], whole[gone][:, kept]
            whole = without_noise(
                direct + left @ right, abs(direct) + abs(left) @ abs(right), 1e-14
            )
        return Sparse.of(whole, self.size)

    @cached_property
    def classes(self) -> Indices:
        """The strongly connected component of each variable."""
        from scipy.sparse.csgraph import connected_components

        links = replace(self, values=np.ones(len(self.rows))).whole
        label: Indices = connected_components(links, connection="strong")[1]
        return label

    def within_classes(self) -> "Sparse":
        """The diagonal blocks of the triangular form, which have the same eigenvalues."""
        return self.only(self.classes[self.rows] == self.classes[self.columns])

    def lowered(self, *, diagonal: bool = False) -> Mask:
        """The rows, inner ones too, that may hold a negative entry, on the `diagonal` or off it."""
        entries = Sparse.of(self.whole, self.size)
        negative = entries.only(
            (entries.values < 0) & (diagonal | (entries.rows != entries.columns))
        )
        direct = (negative.rows < self.size) & (negative.columns < self.size)
        found = np.bincount(negative.rows[~direct], minlength=self.width) > 0
        if direct.any():
            # In "the sum over all groups, less one's own" the sum makes up for the negative entry.
            rows, columns, values = (
                part[direct] for part in (negative.rows, negative.columns, negative.values)
            )
            found[rows[self.at(rows, columns) < 1e-14 * values]] = True
        return found


Matrix: TypeAlias = NDArray[Any] | Sparse
Kind = TypeVar("Kind", NDArray[Any], Sparse, Matrix)


def as_sparse(matrix: Matrix) -> Sparse:
    if isinstance(matrix, Sparse):
        return matrix
    rows, columns = np.nonzero(matrix)
    return Sparse(rows, columns, matrix[rows, columns], len(matrix), len(matrix))


def without_noise(values: Any, gross: Any, share: float) -> Any:
    """SciPy's matrix `values`, without the entries that are below a `share` of `gross`."""
    found = values.multiply(abs(values) - share * gross > 0).tocsr()
    found.eliminate_zeros()
    return found


def among(matrix: Kind, chosen: Mask) -> Kind:
    """The chosen rows and columns."""
    if chosen.all():
        return matrix
    if not isinstance(matrix, Sparse):
        return matrix[np.ix_(chosen, chosen)]
    kept = np.r_[chosen, np.ones(matrix.width - matrix.size, dtype=bool)]
    place, part = np.cumsum(kept) - 1, matrix.only(kept[matrix.rows] & kept[matrix.columns])
    return Sparse(place[part.rows], place[part.columns], part.values, chosen.sum(), kept.sum())


def plus_diagonal(matrix: Kind, diagonal: Any) -> Kind:
    every = np.arange(len(matrix))
    if isinstance(matrix, Sparse):
        return matrix.with_entries(every, every, np.broadcast_to(diagonal, every.shape))
    found = matrix.astype(np.result_type(matrix, diagonal))
    found[every, every] += diagonal
    return found


def rows_times(matrix: Matrix, factors: NDArray[Any]) -> Matrix:
    return matrix.rows_times(factors) if isinstance(matrix, Sparse) else matrix * factors[:, None]


def bordered(matrix: Matrix, column: Floats, row: Floats) -> Matrix:
    """With one more column and row, which meet in a 0."""
    n = len(matrix)
    if not isinstance(matrix, Sparse):
        found = np.zeros((n + 1, n + 1))
        found[:n, :n], found[:n, n], found[n, :n] = matrix, column, row
        return found
    rows, columns = (i + (i >= n) for i in (matrix.rows, matrix.columns))
    every, last = np.arange(n), np.full(n, n)
    wider = Sparse(rows, columns, matrix.values, n + 1, matrix.width + 1)
    wider = wider.with_entries(np.r_[every, last], np.r_[last, every], np.r_[column, row])
    return wider.only(wider.values != 0)


def finite(matrix: Matrix) -> bool:
    return bool(np.isfinite(matrix.values if isinstance(matrix, Sparse) else matrix).all())


def alike(first: Matrix, second: Matrix) -> bool:
    """Whether the entries differ only by rounding."""
    if not (isinstance(first, Sparse) and isinstance(second, Sparse)):
        return bool(np.allclose(first, second, rtol=1e-12, atol=0))
    probe = np.random.default_rng(0).uniform(1, 2, first.size)
    return bool((np.abs(first @ probe - second @ probe) <= 1e-12 * (abs(second) @ probe)).all())
