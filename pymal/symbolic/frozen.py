"""Arrays and sparse patterns that can be part of a key."""

import sys
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from pymal.fingerprint import digest

Indices = NDArray[np.int64]


class Frozen:
    """A flat, read-only `array`, equal to any other with the same contents."""

    def __init__(self, values: ArrayLike, dtype: DTypeLike = np.int64) -> None:
        self._bytes = np.asarray(values, dtype=dtype).tobytes()
        self.array: NDArray[Any] = np.frombuffer(self._bytes, dtype=dtype)

    def __hash__(self) -> int:
        return hash(self._bytes)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Frozen) and self._bytes == other._bytes

    def __reduce__(self) -> tuple[Any, ...]:
        return Frozen, (self.array, self.array.dtype)

    def __repr__(self) -> str:
        return f"<{len(self.array)} numbers {digest(self.array)}>"

    @cached_property
    def uniform(self) -> bool:
        """Whether it has entries, and all are equal."""
        return len(self.array) > 0 and bool((self.array == self.array[0]).all())


class Pattern(NamedTuple):
    """Where a matrix with this many `columns` has entries, in SciPy's CSR form."""

    indptr: Frozen
    indices: Frozen
    columns: int

    @classmethod
    def of(cls, matrix: Any) -> "Pattern":
        """That of a CSR matrix."""
        return cls(Frozen(matrix.indptr), Frozen(matrix.indices), int(matrix.shape[1]))

    @classmethod
    def from_entries(
        cls, rows: Indices, columns: Indices, shape: tuple[int, ...]
    ) -> tuple["Pattern", Indices]:
        """That with entries at these distinct places, and the order in which it holds them."""
        order = np.lexsort((columns, rows))
        indptr = np.searchsorted(rows[order], np.arange(shape[0] + 1))
        return cls(Frozen(indptr), Frozen(columns[order]), shape[1]), order

    @property
    def rows(self) -> int:
        return len(self.indptr.array) - 1

    @property
    def entry_rows(self) -> Indices:
        """The row of each entry."""
        return np.repeat(np.arange(self.rows), np.diff(self.indptr.array))

    def matrix(self, data: ArrayLike) -> Any:
        """The ``scipy.sparse.csr_array`` with these entries."""
        from scipy import sparse

        parts = (data, self.indices.array, self.indptr.array)
        return sparse.csr_array(parts, shape=(self.rows, self.columns), copy=True)


def is_sparse(value: Any) -> bool:
    module = sys.modules.get("scipy.sparse")
    return module is not None and bool(module.issparse(value))


def canonical(matrix: Any) -> Any:
    """A CSR copy of a sparse matrix, with each entry once and in order."""
    copy = matrix.tocsr(copy=True)
    copy.sum_duplicates()
    return copy
