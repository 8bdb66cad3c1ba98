"""A periodic model's equations on a mesh, and their linearisation as sparse matrices."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, Self

import numpy as np

from pymal.analysis.drift import Drift
from pymal.analysis.evaluator import Indices
from pymal.analysis.linear import Linear, Mask, between, components, linear_of
from pymal.analysis.periodic.lags import Operator, delay_matrix, delay_operator
from pymal.analysis.periodic.mesh import Mesh, require_room
from pymal.analysis.periodic.season import sampled
from pymal.analysis.transits import Transit, transit_of
from pymal.language.values import check_mortality, delay_of
from pymal.parameters.fields import Floats


@dataclass(frozen=True, eq=False)
class Cyclic:
    """`Linear` with periodic coefficients, listed entry by entry at the times of `mesh`.

    Term k survives with the mortality of ``transits[k]``, which is the mean one, times
    exp(``swings[k]`` then - ``swings[k]`` now). Matrices act on the states, the delayed terms and
    the expressions that those delay, in that order.
    """

    mesh: Mesh
    size: int
    rows: Indices
    columns: Indices
    marked: Mask
    values: Floats
    transits: tuple[Transit, ...]
    swings: Floats
    timed: Mask

    @property
    def width(self) -> int:
        return self.size + len(self.transits)

    @property
    def unknowns(self) -> int:
        return (self.width + len(self.transits)) * self.mesh.size

    @cached_property
    def links(self) -> Any:
        """A sparse matrix that is true where a variable (column) acts on another (row)."""
        return self.links_of(np.count_nonzero(self.values, axis=1) > 0)

    def links_of(self, chosen: Mask) -> Any:
        from scipy import sparse

        places = self.rows[chosen], self.columns[chosen]
        return sparse.csr_array((np.ones(len(places[0]), dtype=bool), places), (self.width,) * 2)

    @property
    def cooperative(self) -> bool:
        content = np.isin(self.rows, np.flatnonzero(self.timed))
        passed_on = self.values[(self.rows != self.columns) & ~content]
        slack = 1e-12 * np.abs(passed_on).max(axis=1, keepdims=True, initial=0.0)
        return bool((passed_on >= -slack).all())

    def averaged(self) -> Linear:
        """With each coefficient's mean. It shows the structure, and gives first guesses."""
        means = self.values @ self.mesh.weights
        return linear_of(self.rows, self.columns, self.marked, means, self.transits, self.timed)

    def _keep(self, variables: Indices, kept: Indices) -> Self:
        """Some `variables`, in order, with the entries `kept` among them."""
        terms = variables[variables >= self.size] - self.size
        return replace(
            self,
            size=len(variables) - len(terms),
            rows=np.searchsorted(variables, self.rows[kept]),
            columns=np.searchsorted(variables, self.columns[kept]),
            marked=self.marked[kept],
            values=self.values[kept],
            transits=tuple(self.transits[term] for term in terms),
            swings=self.swings[terms],
            timed=self.timed[variables[variables < self.size]],
        )

    def among(self, states: Mask) -> Self:
        """The equations of `states`, with the other states held at 0."""
        variables = between(self.links, self.size, np.flatnonzero(states))
        inside = np.isin(self.rows, variables) & np.isin(self.columns, variables)
        return self._keep(variables, np.flatnonzero(inside & self.values.any(axis=1)))

    def blocks(self) -> list[Self]:
        count, label = components(self.links)
        inner = (label[self.rows] == label[self.columns]) & self.values.any(axis=1)
        entries = grouped(np.where(inner, label[self.rows], count), count)
        parts = zip(grouped(label, count), entries, strict=True)
        return [self._keep(part, kept) for part, kept in parts if part[0] < self.size]

    def marked_once(self) -> Self:
        """The same equations with no path through two marks: marks read unmarked copies."""
        n, terms = self.size, len(self.transits)
        copied = np.where(self.columns >= n, self.columns + terms, self.columns)
        inner = self.rows >= n
        return replace(
            self,
            rows=np.r_[self.rows, self.rows[inner] + terms],
            columns=np.r_[np.where(self.marked, copied, self.columns), copied[inner]],
            marked=np.r_[self.marked, np.zeros(inner.sum(), dtype=bool)],
            values=np.vstack([self.values, self.values[inner]]),
            transits=self.transits * 2,
            swings=np.vstack([self.swings] * 2),
        )

    def coefficients(self, chosen: Mask) -> Any:
        """The matrix that multiplies by the chosen entries."""
        from scipy import sparse

        times = np.arange(self.mesh.size)
        rows = np.where(self.rows < self.size, self.rows, self.rows + len(self.transits))[chosen]
        places = [(v[:, None] * len(times) + times).ravel() for v in (rows, self.columns[chosen])]
        shape = (self.unknowns, self.unknowns)
        return sparse.csr_matrix((self.values[chosen].ravel(), tuple(places)), shape)

    def delays(self, z: float, derivative: int = 0) -> Any:
        """The matrix that gives the delayed terms from their expressions, under growth `z`."""
        from scipy import sparse

        shape = (self.unknowns, self.unknowns)
        if not self.transits:
            return sparse.csr_matrix(shape)
        matrices = {
            k: delay_matrix(self.mesh, k, z, derivative) for k in dict.fromkeys(self.transits)
        }
        require_room(sum(matrices[transit].nnz for transit in self.transits))
        found = sparse.block_diag([matrices[transit] for transit in self.transits], format="coo")
        swings, count = self.swings.ravel(), self.mesh.size
        entries = found.data * np.exp(swings[found.col] - swings[found.row])
        places = found.row + self.size * count, found.col + self.width * count
        return sparse.csr_matrix((entries, places), shape)

    @cached_property
    def on_states(self) -> Any:
        """The identity on the states that have a rate, and 0 elsewhere."""
        from scipy import sparse

        chosen = np.r_[~self.timed, np.zeros(2 * len(self.transits))]
        return sparse.diags(np.repeat(chosen, self.mesh.size))

    def undelayed(self, chosen: Mask) -> Any:
        """The equations with the chosen entries and without `delays`, as a matrix to be 0."""
        from scipy import sparse

        rated = np.r_[~self.timed, np.zeros(2 * len(self.transits))]
        leading = sparse.kron(sparse.diags(rated), self.mesh.derivative, format="csr")
        leading += sparse.diags(1.0 * (np.arange(self.unknowns) >= self.size * self.mesh.size))
        return leading - self.coefficients(chosen)


def grouped(labels: Indices, count: int) -> list[Indices]:
    """The positions of each label below `count`."""
    order = np.argsort(labels, kind="stable")
    return [order[a:b] for a, b in pairwise(np.searchsorted(labels[order], np.arange(count + 1)))]


class Sampled:
    """A drift at the times of a mesh. States are arrays with one row a state."""

    def __init__(self, drift: Drift, mesh: Mesh) -> None:
        self.drift, self.mesh = drift, mesh
        evaluator, model = drift.evaluator, drift.model
        found = {}
        for delay, mortality in dict.fromkeys(term.timing for term in evaluator.delayed):
            rate = sampled(model, [mortality], mesh.times)[0]
            for extreme in (rate.min(), rate.max()):
                check_mortality(mortality, float(extreme))
            mean = float(rate @ mesh.weights if mortality.depends else rate[0])
            found[delay, mortality] = transit_of(delay_of(model, delay), mean), mesh.swing(rate)
        terms = [found[term.timing] for term in evaluator.delayed]
        self.transits = [transit for transit, _ in terms]
        self.swings = np.array([swing for _, swing in terms]).reshape(-1, mesh.size)
        self._delays: dict[Transit, Operator] = {}

    def values(self, states: Floats) -> Floats:
        """The value of each of ``drift.evaluator.nodes`` at every time."""
        evaluator = self.drift.evaluator
        require_room(max(2 * len(evaluator.nodes), evaluator.pattern.size) * self.mesh.size)
        return self.drift.values_over(self.mesh.times, states, self._delayed)

    def settle(self, states: Floats) -> None:
        """Take note of the solution without infection, about which an outbreak is linearised."""

    @property
    def _terms(self) -> tuple[tuple[Transit, ...], Floats]:
        return tuple(self.transits), self.swings.copy()

    def _delayed(self, terms: slice, expressions: Floats) -> Floats:
        found = np.zeros_like(expressions)
        transits, swings = self.transits[terms], self.swings[terms]
        alike: dict[Transit, list[int]] = {}
        for row in np.flatnonzero(expressions.any(axis=1)).tolist():
            alike.setdefault(transits[row], []).append(row)
        for transit, rows in alike.items():
            if transit not in self._delays:
                self._delays[transit] = delay_operator(self.mesh, transit)
            factors = np.exp(swings[rows])
            found[rows] = self._delays[transit](factors * expressions[rows]) / factors
        return found

    def derivatives(self, states: Floats) -> Floats:
        evaluator, values = self.drift.evaluator, self.values(states)
        return evaluator.derivatives(evaluator.tamed(values, evaluator.slopes(values)))

    def cyclic(self, derivatives: Floats) -> Cyclic:
        drift, pattern = self.drift, self.drift.evaluator.pattern
        entries = pattern.rows, pattern.columns, pattern.marked, derivatives
        return Cyclic(self.mesh, drift.size, *entries, *self._terms, drift.timed)

    def completed(self, excerpt: Drift, derivatives: Floats, constants: Floats) -> Cyclic:
        """From the `derivatives` of an `excerpt`, and for other rows the whole's `constants`."""
        drift, whole, part = self.drift, self.drift.evaluator.pattern, excerpt.evaluator.pattern
        number = {term: drift.size + k for k, term in enumerate(drift.evaluator.delayed)}
        terms = np.array([number[term] for term in excerpt.evaluator.delayed], dtype=np.intp)
        variables = np.r_[np.arange(drift.size), terms]
        rest = (constants != 0) & ~np.isin(whole.rows, variables[part.rows])
        require_room((rest.sum() + len(derivatives)) * self.mesh.size)
        steady = np.broadcast_to(constants[rest, None], (rest.sum(), self.mesh.size))
        entries = (
            np.r_[whole.rows[rest], variables[part.rows]],
            np.r_[whole.columns[rest], variables[part.columns]],
            np.r_[whole.marked[rest], part.marked],
            np.vstack([steady, derivatives]),
        )
        return Cyclic(self.mesh, drift.size, *entries, *self._terms, drift.timed)
