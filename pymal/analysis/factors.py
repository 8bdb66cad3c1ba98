"""Solving linear equations with either kind of matrix."""

import hashlib
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymal.analysis.matrices import Indices, Mask, Matrix, Sparse
from pymal.analysis.progress import advance
from pymal.caching import Cache
from pymal.parameters.fields import Floats

_TANGLED_WORK = 3e9
"""Operations of an elimination past which iterating is tried first, unless the graph is flat."""


class _Order(NamedTuple):
    """The `place` of each variable in the elimination. The `hubs`, linked to many, come last.

    A `tangled` graph, such as that of random links between patches, fills in under any order.
    """

    place: Indices
    hubs: Mask
    fills: bool
    tangled: bool


_orders: Cache[_Order] = Cache(32)


def _order_of(whole: Any) -> _Order:
    from scipy import sparse
    from scipy.sparse.csgraph import reverse_cuthill_mckee
    from scipy.sparse.linalg import spilu

    key = hashlib.blake2b(whole.indptr.tobytes() + whole.indices.tobytes()).digest()
    if (known := _orders.get(key)) is not None:
        return known
    width = whole.shape[0]
    links = sparse.csr_matrix((np.ones(whole.nnz), whole.indices, whole.indptr), whole.shape)
    links = links + links.T + sparse.identity(width)
    degrees = np.diff(links.indptr)
    hubs = degrees > max(4 * width**0.5, 4 * degrees.mean())
    rest = np.flatnonzero(~hubs)
    links = links[rest][:, rest]
    banded = np.argsort(reverse_cuthill_mckee(links, symmetric_mode=True))
    fronts = banded - np.minimum.reduceat(banded[links.indices], links.indptr[:-1])
    work = float(np.square(fronts, dtype=float).sum())
    # In a lattice the front is about the square root of the order.
    tangled = work > max(_TANGLED_WORK, 40.0 * width**2, 1e4 * whole.nnz)
    place = np.empty(width, dtype=np.intp)
    place[hubs] = np.arange(len(rest), width)
    if tangled:
        place[rest] = banded
    else:
        # SciPy gives its minimum-degree order only with a factorisation, so this one drops all.
        dominant = (links + 1e3 * width * sparse.identity(len(rest))).tocsc()
        options = {"SymmetricMode": True}
        place[rest] = spilu(dominant, 1.0, 1, permc_spec="MMD_AT_PLUS_A", options=options).perm_c
    return _orders.put(key, _Order(place, hubs, work > 2e3 * width, tangled))


class Factors:
    """The LU factors of a `Sparse` matrix, for unknowns of roughly these `sizes`.

    For an `m_matrix`, or one close to that, rows are never exchanged, which keeps the sign of even
    the smallest entry of a solution. A singular matrix raises ``np.linalg.LinAlgError``.
    """

    def __init__(
        self, matrix: Sparse, sizes: Floats | None = None, *, m_matrix: bool = False
    ) -> None:
        from scipy.sparse import csc_array

        advance()
        n, width = matrix.size, matrix.width
        self._size, self._m_matrix = n, m_matrix
        self._columns = np.ones(width)
        if sizes is not None:
            sizes = np.maximum(sizes, 1e-100 * sizes.max())
            self._columns[:n], inner = sizes, matrix.only(matrix.rows >= n)
            for _ in range(matrix.depth):
                terms = np.abs(inner.values) * self._columns[inner.columns]
                self._columns[n:] = _or_one(np.bincount(inner.rows, terms, width)[n:])
        every = np.arange(width)
        # Negated, so that the inner variables leave the determinant as it is.
        values = np.where(matrix.rows < n, matrix.values, -matrix.values)
        whole = Sparse(matrix.rows, matrix.columns, values, n, width)
        whole = whole.with_entries(every, every, 1.0 * (every >= n)).whole
        self._order = order = _order_of(whole)
        scaled = whole.data * self._columns[whole.indices]
        if not np.isfinite(scaled).all():
            raise np.linalg.LinAlgError("The matrix is not finite.")
        self._rows = 1 / _or_one(np.maximum.reduceat(np.abs(scaled), whole.indptr[:-1]))
        # A full row that became a pivot early would fill all the others.
        self._rows[order.hubs] *= 2.0**-30
        rows = np.repeat(every, np.diff(whole.indptr))
        places = order.place[rows], order.place[whole.indices]
        self._matrix = csc_array((scaled * self._rows[rows], places), whole.shape)
        self._matrix.indices, self._matrix.indptr = (
            part.astype(np.intc) for part in (self._matrix.indices, self._matrix.indptr)
        )
        self._iterates = order.tangled
        self._lu = self._incomplete() if order.tangled else self._complete()

    def _complete(self, *, careful: bool = False) -> Any:
        from scipy.sparse.linalg import splu

        self._iterates = False
        ordering = "MMD_AT_PLUS_A" if self._order.tangled else "NATURAL"
        threshold = 0.0 if self._m_matrix else 1e-3
        try:
            if careful:
                return splu(self._matrix)
            # Panels of columns pay only where the factors are far fuller than the matrix.
            panel = None if self._order.fills else 1
            options = {"SymmetricMode": True}
            return splu(self._matrix, ordering, threshold, 1, panel, options=options)
        except RuntimeError as error:
            raise np.linalg.LinAlgError(str(error)) from None

    def _incomplete(self) -> Any:
        from scipy.sparse.linalg import spilu

        try:
            return spilu(self._matrix, 0.01, 4, "basic,area", "NATURAL", 0.0, 1, 1)
        except RuntimeError:
            return self._complete()

    def attempt(self, right: NDArray[Any]) -> NDArray[Any]:
        """As `solve`, but NaN where iterating stalls, as it does on a very indefinite matrix."""
        return self._solved(right, False, patient=False)

    def solve(self, right: NDArray[Any], transposed: bool = False) -> NDArray[Any]:
        """The solution for one vector."""
        return self._solved(right, transposed, patient=True)

    def _solved(self, right: NDArray[Any], transposed: bool, patient: bool) -> NDArray[Any]:
        n, place = self._size, self._order.place
        before, after = (self._columns, self._rows) if transposed else (self._rows, self._columns)
        scaled = np.zeros(len(place), np.result_type(right, self._matrix.dtype))
        with np.errstate(all="ignore"):
            scaled[place[:n]] = right * before[:n]
            rounds = 10 if patient else 4
            found = self._iterated(scaled, transposed, rounds) if self._iterates else None
            if found is None and self._iterates and not patient:
                found = np.full(len(place), np.nan)
            elif found is None:
                found = self._refined(scaled, transposed)
            solution: NDArray[Any] = found[place[:n]] * after[:n]
        return solution

    @cached_property
    def _absolute(self) -> Any:
        return abs(self._matrix)

    def _misfit(self, right: Any, found: Any, transposed: bool) -> tuple[Any, Floats]:
        """What is left of each equation, and the size of its terms."""
        matrix, absolute = (m.T if transposed else m for m in (self._matrix, self._absolute))
        terms = absolute @ np.abs(found) + np.abs(right)
        if not self._m_matrix:
            terms += 1e-3 * (absolute @ np.full(len(found), np.abs(found).max()))
        return right - matrix @ found, _or_one(terms)

    def _refined(self, right: Any, transposed: bool) -> Any:
        side = "T" if transposed else "N"
        if self._iterates:
            self._lu = self._complete()
        found = self._lu.solve(right, side)
        if self._m_matrix:
            return found
        for _ in range(4):
            left, terms = self._misfit(right, found, transposed)
            if not np.abs(left / terms).max() > 1e-13:
                return found
            found = found + self._lu.solve(left, side)
        self._lu = self._complete(careful=True)
        return self._lu.solve(right, side)

    def _iterated(self, right: Any, transposed: bool, rounds: int) -> Any:
        """By GMRES, until each equation holds to rounding in its own terms; or else None."""
        from scipy.sparse.linalg import LinearOperator, gmres

        side, matrix = ("T", self._matrix.T) if transposed else ("N", self._matrix)
        found = self._lu.solve(right, side)
        for _ in range(rounds):
            left, terms = self._misfit(right, found, transposed)
            if np.abs(left / terms).max() <= 1e-14:
                return found

            def product(vector: Any, terms: Floats = terms) -> Any:
                return matrix @ self._lu.solve(terms * vector, side) / terms

            operator = LinearOperator(matrix.shape, product, dtype=right.dtype)
            step = gmres(operator, left / terms, restart=80, maxiter=1, atol=3e-15)[0]
            found = found + self._lu.solve(terms * step, side)
        return None

    @property
    def sign(self) -> float:
        """Of the determinant of a real matrix."""
        if self._iterates and not self._same_sign():
            self._lu = self._complete()
        exchanges = _parity(self._lu.perm_r) * _parity(self._lu.perm_c)
        return float(np.prod(np.sign(self._lu.U.diagonal())) * exchanges)

    def _same_sign(self) -> bool:
        """Whether the incomplete factors leave no eigenvalue in the left half-plane."""
        from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

        shape = self._matrix.shape
        rest = LinearOperator(shape, lambda x: self._lu.solve(self._matrix @ x), dtype=float)
        start = np.random.default_rng(0).uniform(1, 2, shape[0])
        try:
            (least,) = eigs(rest, 1, which="SR", v0=start, maxiter=30, tol=1e-3)[0]
        except ArpackError:
            return False
        return bool(least.real > 0)


def _or_one(sizes: NDArray[Any]) -> Floats:
    return np.where(sizes > 0, sizes, 1.0)


def _parity(permutation: Indices) -> int:
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import connected_components

    n = len(permutation)
    cycles = connected_components(csr_array((np.ones(n), permutation, np.arange(n + 1))))[0]
    return -1 if (n - cycles) % 2 else 1


def typical(sizes: Floats) -> Floats:
    """`sizes` without sign, and with the largest in place of 0."""
    return np.where(sizes != 0, np.abs(sizes), np.abs(sizes).max(initial=0.0) or 1.0)


def solver(matrix: Matrix, sizes: Floats) -> Callable[[Floats], Floats]:
    """What solves for unknowns of roughly these sizes, each to its own precision."""
    sizes = typical(sizes)
    if isinstance(matrix, Sparse):
        return Factors(matrix, sizes).solve
    scaled = matrix * sizes
    rows = np.abs(scaled).max(axis=1, initial=0.0)
    scaled /= rows[:, None]
    return lambda right: sizes * np.linalg.solve(scaled, right / rows)


def solve(matrix: Matrix, right: Floats, sizes: Floats, *, trial: bool = False) -> Floats | None:
    """One use of `solver`. None if the matrix is singular, or for a `trial` too costly to solve."""
    with np.errstate(all="ignore"):
        try:
            if trial and isinstance(matrix, Sparse):
                found = Factors(matrix, typical(sizes)).attempt(right)
            else:
                found = solver(matrix, sizes)(right)
        except np.linalg.LinAlgError:
            return None
    return found if np.isfinite(found).all() else None


def determinant_sign(matrix: Matrix, sizes: Floats) -> float:
    if not isinstance(matrix, Sparse):
        return float(np.linalg.slogdet(matrix)[0])
    try:
        return Factors(matrix, typical(sizes)).sign
    except np.linalg.LinAlgError:
        return 0.0


def regular(matrix: Matrix, gross: Matrix, sizes: Floats) -> bool:
    """Whether `matrix` is regular, beyond the rounding in entries whose terms are of size `gross`.

    The spectral radius of abs(inverse) @ gross is a condition number that is free of units.
    """
    with np.errstate(all="ignore"):
        try:
            if isinstance(matrix, Sparse):
                return _condition(Factors(matrix, typical(sizes)), gross, typical(sizes)) < 1e13
            growth = np.abs(np.linalg.inv(matrix)) @ np.asarray(gross)
        except np.linalg.LinAlgError:
            return False
        vector, condition = np.ones(len(gross)), 0.0
        for _ in range(12):
            vector = growth @ vector
            condition = vector.max(initial=0.0)
            vector /= condition or 1.0
    return bool(condition < 1e13)


def _condition(factors: Factors, gross: Matrix, sizes: Floats) -> float:
    """The inverse is not at hand, so its signs are taken from its largest part, as Hager does."""
    vector, condition = sizes, 0.0
    found = sizes * np.random.default_rng(0).uniform(-1, 2, len(sizes))
    for _ in range(3):
        signs = np.where(factors.solve(found / sizes / sizes, transposed=True) < 0, -1.0, 1.0)
        found = factors.solve(signs * (gross @ vector))
        condition = float(np.abs(found / sizes).max())
        found /= condition or 1.0
        vector = np.abs(found)
    return condition
