"""Linear delay equations with constant coefficients, and their characteristic matrix."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from pymal.analysis import evaluator
from pymal.analysis.dominant import rightmost_eigenvalue as rightmost_eigenvalue
from pymal.analysis.evaluator import Indices
from pymal.analysis.matrices import Mask as Mask
from pymal.analysis.matrices import Matrix, Sparse, plus_diagonal, require_dense
from pymal.analysis.transits import Transit
from pymal.parameters.fields import Floats

Complexes: TypeAlias = NDArray[np.complex128]


@dataclass(frozen=True, eq=False)
class Linear:
    """(x', e) = `matrix` (x, d), where d[k] is e[k] delayed by ``transits[k]``.

    e[k] holds only the d[j] with j < k. `marked` is the part of `matrix` that is new infections.
    For the states that are `timed`, stages given by their content, 0 stands in place of x'.
    Both matrices are arrays, or both are SciPy's CSR arrays.
    """

    matrix: Any
    marked: Any
    transits: tuple[Transit, ...]
    timed: Mask

    @property
    def size(self) -> int:
        return len(self.timed)

    @property
    def sparse(self) -> bool:
        return not isinstance(self.matrix, np.ndarray)

    @cached_property
    def arrays(self) -> "Linear":
        """The same equations in dense matrices."""
        if not self.sparse:
            return self
        require_dense(self.matrix.shape[0])
        return replace(self, matrix=self.matrix.toarray(), marked=self.marked.toarray())

    @cached_property
    def dense(self) -> "Linear":
        """Dense equations with the same roots, and no delayed term of lag 0."""
        return self.arrays._without_zero_lags()

    @cached_property
    def distinct(self) -> dict[Transit, list[int]]:
        """The delayed terms that share each delay and mortality."""
        terms: dict[Transit, list[int]] = {}
        for term, transit in enumerate(self.transits):
            terms.setdefault(transit, []).append(term)
        return terms

    @property
    def edge(self) -> float:
        """The characteristic matrix exists to the right of this."""
        return max((transit.edge for transit in self.distinct), default=-np.inf)

    @property
    def lag(self) -> float:
        """The longest mean lag."""
        return max((transit.mean for transit in self.distinct), default=0.0)

    @property
    def survival(self) -> Floats:
        return np.array([transit.survival for transit in self.transits])

    def transforms(self, z: Any, derivative: int = 0) -> NDArray[Any]:
        """The transform of each delayed term at `z`, along a new last axis."""
        found = np.empty((*np.shape(z), len(self.transits)), dtype=np.result_type(z, float))
        for transit, terms in self.distinct.items():
            found[..., terms] = np.asarray(transit.transform(z, derivative))[..., None]
        return found

    def spread(self, factors: NDArray[Any], direct: NDArray[Any] | None = None) -> NDArray[Any]:
        """The d that solves d = `factors` (`direct` + the part of e that d makes).

        By default `direct` is the part of e that the states make, one column a state. It is for
        dense equations.
        """
        n = self.size
        factors = factors[..., None]
        terms = first = factors * (self.matrix[n:, :n] if direct is None else direct)
        for _ in range(self._nesting):
            terms = first + factors * (self.matrix[n:, n:] @ terms)
        found: NDArray[Any] = terms
        return found

    def jacobian(self, factors: NDArray[Any]) -> Matrix:
        """The matrix of x' when each delayed term is its expression times a factor."""
        n = self.size
        if self.sparse:
            return self._scaled(self.matrix, factors)
        found: NDArray[Any] = self.matrix[:n, :n] + self.matrix[:n, n:] @ self.spread(factors)
        return found

    def _scaled(self, matrix: Any, factors: NDArray[Any], of_states: float = 1.0) -> Sparse:
        entries = Sparse.of(matrix, self.size)
        by_row = np.concatenate([np.full(self.size, of_states), factors])
        return replace(entries, values=entries.values * by_row[entries.rows])

    def split(self) -> tuple[Matrix, Matrix]:
        """F and V: new infections, and minus all else. Whatever passes a mark counts once, in F."""
        n, survival = self.size, self.survival
        plain = replace(self, matrix=self.matrix - self.marked)
        if self.sparse:
            parts = (self._scaled(m, survival) for m in (self.matrix, self.marked, plain.matrix))
            return _routes(*parts), -plain.jacobian(survival)
        direct = self.marked[:, :n] + self.marked[:, n:] @ self.spread(survival)
        new = direct[:n] + plain.matrix[:n, n:] @ plain.spread(survival, direct[n:])
        return new, -plain.jacobian(survival)

    def characteristic_at(self, z: complex) -> tuple[Matrix, Matrix]:
        """`characteristic` for one `z`, as sparse as the equations are."""
        if not self.sparse:
            return self.characteristic(z)
        whole = self._scaled(self.matrix, self.transforms(z))
        slope = _routes(whole, self._scaled(self.matrix, self.transforms(z, 1), 0.0), whole)
        return plus_diagonal(-whole, z * ~self.timed), plus_diagonal(-slope, 1.0 * ~self.timed)

    def characteristic(self, z: Any) -> tuple[NDArray[Any], NDArray[Any]]:
        """The matrix whose determinant vanishes at the roots, and its derivative, for each `z`."""
        if self.sparse:
            return self.dense.characteristic(z)
        n = self.size
        factors = self.transforms(z)
        terms = self.spread(factors)
        expressions = self.matrix[n:, :n] + (self.matrix[n:, n:] @ terms if self._nesting else 0)
        slopes = change = self.transforms(z, 1)[..., None] * expressions
        for _ in range(self._nesting):
            slopes = change + factors[..., None] * (self.matrix[n:, n:] @ slopes)
        identity, uses = np.diag(1.0 * ~self.timed), self.matrix[:n, n:]
        shifted = np.multiply.outer(z, identity) - self.matrix[:n, :n]
        return shifted - uses @ terms, identity - uses @ slopes

    @cached_property
    def _nesting(self) -> int:
        inner = self.matrix[self.size :, self.size :] != 0
        depth, holders = 0, inner.any(axis=1)
        while holders.any():
            depth, holders = depth + 1, inner[:, holders].any(axis=1)
        return depth

    @cached_property
    def absolute(self) -> Self:
        return replace(self, matrix=abs(self.matrix))

    @property
    def cooperative(self) -> bool:
        """Whether no variable lowers the rate of another, so that solutions stay positive."""
        if self.sparse:
            instant = np.r_[np.zeros(self.size, dtype=bool), [t.mean == 0 for t in self.transits]]
            order = np.argsort(instant, kind="stable")
            whole = Sparse.of(self.matrix[order][:, order], int((instant == 0).sum()))
            lowered = whole.expanded.lowered()
            return not (lowered[self.size :].any() or lowered[: self.size][~self.timed].any())
        passed_on = self.matrix - np.diag(self.matrix.diagonal())
        # A content may be written as a difference: all who entered, less those who have left.
        return bool((np.delete(passed_on, np.flatnonzero(self.timed), axis=0) >= 0).all())

    def among(self, states: Indices) -> "Linear":
        """The equations of `states`, with the other states held at 0."""
        return self._keep(between(self.matrix != 0, self.size, states))

    def blocks(self) -> list["Linear"]:
        """The irreducible parts, whose roots together are those of the whole, in dense matrices."""
        if self.sparse:
            return [block for part in self.parts() for block in part.dense.blocks()]
        linear = self._without_zero_lags()
        return [linear._keep(p) for p in classes(linear.matrix != 0) if p[0] < self.size]

    def parts(self) -> list["Linear"]:
        """As `blocks`, but large ones stay sparse."""
        if not self.sparse:
            return self.blocks()
        found = []
        for part in (self._keep(p) for p in classes(self.matrix != 0) if p[0] < self.size):
            small = part.matrix.shape[0] < evaluator.SPARSE_FROM
            found += part.arrays.blocks() if small else [part]
        return found

    def decoupled(self) -> "Linear":
        """The `parts` of sparse equations side by side, with no link from one to another."""
        whole = Sparse.of(self.matrix, self.size)
        used = np.isin(whole.classes, whole.classes[: self.size])
        return replace(self, matrix=whole.within_classes().whole)._keep(np.flatnonzero(used))

    def without_differences(self) -> "Linear":
        """The same sparse equations, with no stage written as a total less an earlier stage."""
        from scipy.sparse import identity

        linear, timed = self, np.r_[self.timed, np.zeros(len(self.transits), dtype=bool)]
        for _ in range(8):
            entries = Sparse.of(linear.matrix, self.size)
            rows, columns = entries.rows, entries.columns
            less = timed[rows] & timed[columns] & (rows != columns) & (entries.values < 0)
            if not less.any():
                break
            mix = entries.only(less).whole + identity(entries.width)
            linear = replace(linear, matrix=mix @ linear.matrix, marked=mix @ linear.marked)
        return linear

    def _keep(self, variables: Indices) -> "Linear":
        transits = tuple(self.transits[v - self.size] for v in variables[variables >= self.size])
        timed = self.timed[variables[variables < self.size]]
        if self.sparse:
            matrix, marked = (m[variables][:, variables] for m in (self.matrix, self.marked))
            return Linear(matrix, marked, transits, timed)
        square = np.ix_(variables, variables)
        return Linear(self.matrix[square], self.marked[square], transits, timed)

    def _without_zero_lags(self) -> "Linear":
        instant = np.array([False] * self.size + [transit.mean == 0 for transit in self.transits])
        if not instant.any():
            return self
        matrix = self.matrix.copy()
        for term in np.flatnonzero(instant):
            users = np.flatnonzero(matrix[:, term])
            survival = self.transits[term - self.size].survival
            matrix[users] += survival * np.outer(matrix[users, term], matrix[term])
        return replace(self, matrix=matrix)._keep(np.flatnonzero(~instant))


def linear_of(
    rows: Indices,
    columns: Indices,
    marked: Mask,
    values: Floats,
    transits: tuple[Transit, ...],
    timed: Mask,
    sparse: bool | None = None,
) -> Linear:
    """From entries, each listed once if `marked` and once if not. By default sparse if large."""
    width = len(timed) + len(transits)
    if width >= evaluator.SPARSE_FROM if sparse is None else sparse:
        entries = Sparse(rows, columns, values, len(timed), width)
        matrix, new = (entries.only(part & (values != 0)).whole for part in (True, marked))
        return Linear(matrix, new, transits, timed)
    parts = np.zeros((2, width, width))
    parts[marked.astype(np.intp), rows, columns] = values
    with np.errstate(invalid="ignore"):
        return Linear(parts[0] + parts[1], parts[1], transits, timed)


def _routes(before: Sparse, through: Sparse, after: Sparse) -> Sparse:
    """The routes by way of delayed terms that take exactly one entry of `through`."""
    n, terms = before.size, before.width - before.size
    before, after = before.only(before.rows >= n), after.only(after.columns >= n)
    found = replace(before, width=n + 2 * terms)
    for part, shift in ((through, 0), (after, terms)):
        rows = part.rows + terms * (part.rows >= n)
        found = found.with_entries(rows, part.columns + shift, part.values)
    return found


def reached(links: Any, sources: Mask) -> Mask:
    """The sources and all that they lead to, where ``links[i, j]`` leads from j to i."""
    if not isinstance(links, np.ndarray):
        from scipy.sparse import csr_matrix
        from scipy.sparse.csgraph import breadth_first_order

        (heads, tails), n, starts = links.nonzero(), len(sources), np.flatnonzero(sources)
        edges = np.r_[tails, np.full(len(starts), n)], np.r_[heads, starts]
        rooted = csr_matrix((np.ones(len(edges[0])), edges), (n + 1, n + 1))
        order = breadth_first_order(rooted, n, return_predecessors=False)
        return np.bincount(order[1:], minlength=n) > 0
    found, fresh = sources.copy(), sources
    while fresh.any():
        fresh = links[:, fresh].any(axis=1) & ~found
        found |= fresh
    return found


def into(links: Any, allowed: Mask) -> Any:
    """The links that lead to an `allowed` variable."""
    if isinstance(links, np.ndarray):
        return links & allowed[:, None]
    return links.multiply(allowed[:, None]).tocsr() != 0


def between(links: Any, size: int, states: Indices) -> Indices:
    """`states`, and the delayed terms that link them. The first `size` variables are states."""
    chosen = np.bincount(states, minlength=links.shape[0]) > 0
    allowed = chosen | (np.arange(len(chosen)) >= size)
    onward, back = (reached(into(way, allowed), chosen) for way in (links, links.T))
    return np.flatnonzero(onward & back)


def components(links: Any) -> tuple[int, Indices]:
    """The number of strongly connected components of a graph, and the one that each node is in."""
    from scipy.sparse import csr_matrix
    from scipy.sparse.csgraph import connected_components

    if isinstance(links, np.ndarray):
        # SciPy's own conversions would take most of the time for a small model.
        heads, tails = links.nonzero()
        starts = np.searchsorted(heads, np.arange(len(links) + 1)).astype(np.intc)
        links = csr_matrix((np.ones(len(tails)), tails.astype(np.intc), starts), links.shape)
    else:
        links = csr_matrix(links)
    count, label = connected_components(links, connection="strong")
    return count, label


def classes(links: Any) -> list[Indices]:
    label = components(links)[1]
    order, ends = label.argsort(kind="stable"), np.bincount(label).cumsum().tolist()
    return [order[start:end] for start, end in pairwise([0, *ends])]
