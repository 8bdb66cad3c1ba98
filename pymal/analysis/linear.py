"""Linear delay equations with constant coefficients, and their characteristic matrix."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from pymal.analysis.evaluator import Indices
from pymal.analysis.transits import Transit
from pymal.parameters.fields import Floats

Mask: TypeAlias = NDArray[np.bool_]
Complexes: TypeAlias = NDArray[np.complex128]


@dataclass(frozen=True, eq=False)
class Linear:
    """(x', e) = `matrix` (x, d), where d[k] is e[k] delayed by ``transits[k]``.

    e[k] holds only the d[j] with j < k. `marked` is the part of `matrix` that is new infections.
    For the states that are `timed`, stages given by their content, 0 stands in place of x'.
    """

    matrix: Floats
    marked: Floats
    transits: tuple[Transit, ...]
    timed: Mask

    @property
    def size(self) -> int:
        return len(self.matrix) - len(self.transits)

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

        By default `direct` is the part of e that the states make, one column a state.
        """
        n = self.size
        factors = factors[..., None]
        terms = first = factors * (self.matrix[n:, :n] if direct is None else direct)
        for _ in range(self._nesting):
            terms = first + factors * (self.matrix[n:, n:] @ terms)
        found: NDArray[Any] = terms
        return found

    def jacobian(self, factors: NDArray[Any]) -> NDArray[Any]:
        """The matrix of x' when each delayed term is its expression times a factor."""
        n = self.size
        found: NDArray[Any] = self.matrix[:n, :n] + self.matrix[:n, n:] @ self.spread(factors)
        return found

    def characteristic(self, z: Any) -> tuple[NDArray[Any], NDArray[Any]]:
        """The matrix whose determinant vanishes at the roots, and its derivative, for each `z`."""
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
        return replace(self, matrix=np.abs(self.matrix))

    @property
    def cooperative(self) -> bool:
        """Whether no variable lowers the rate of another, so that solutions stay positive."""
        passed_on = self.matrix - np.diag(self.matrix.diagonal())
        # A content may be written as a difference: all who entered, less those who have left.
        return bool((np.delete(passed_on, np.flatnonzero(self.timed), axis=0) >= 0).all())

    def among(self, states: Indices) -> "Linear":
        """The equations of `states`, with the other states held at 0."""
        return self._keep(between(self.matrix != 0, self.size, states))

    def blocks(self) -> list["Linear"]:
        """The irreducible parts, whose roots together are those of the whole."""
        linear = self._without_zero_lags()
        return [linear._keep(p) for p in classes(linear.matrix != 0) if p[0] < self.size]

    def _keep(self, variables: Indices) -> "Linear":
        square = np.ix_(variables, variables)
        transits = tuple(self.transits[v - self.size] for v in variables if v >= self.size)
        timed = self.timed[variables[variables < self.size]]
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


def reached(links: Mask, sources: Mask) -> Mask:
    """The sources and all that they lead to, where ``links[i, j]`` leads from j to i."""
    found, fresh = sources.copy(), sources
    while fresh.any():
        fresh = links[:, fresh].any(axis=1) & ~found
        found |= fresh
    return found


def between(links: Mask, size: int, states: Indices) -> Indices:
    """`states`, and the delayed terms that link them. The first `size` variables are states."""
    chosen = np.isin(np.arange(len(links)), states)
    allowed = chosen | (np.arange(len(links)) >= size)
    links = links & allowed & allowed[:, None]
    return np.flatnonzero(reached(links, chosen) & reached(links.T, chosen))


def components(links: Mask) -> tuple[int, Indices]:
    """The number of strongly connected components of a graph, and the one that each node is in."""
    from scipy.sparse import csr_matrix
    from scipy.sparse.csgraph import connected_components

    count, label = connected_components(csr_matrix(links), connection="strong")
    return count, label


def classes(links: Mask) -> list[Indices]:
    count, label = components(links)
    return [np.flatnonzero(label == index) for index in range(count)]


def rightmost_eigenvalue(matrix: Floats) -> float:
    return float(np.linalg.eigvals(matrix).real.max())
