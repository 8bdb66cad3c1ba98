"""A periodic model's equations on a mesh, and their linearisation as sparse matrices."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from pymal.analysis.drift import Drift
from pymal.analysis.evaluator import Indices
from pymal.analysis.linear import Linear, Mask, between, classes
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

    @property
    def links(self) -> Mask:
        links = np.zeros((self.width, self.width), dtype=bool)
        present = self.values.any(axis=1)
        links[self.rows[present], self.columns[present]] = True
        return links

    @property
    def cooperative(self) -> bool:
        content = np.isin(self.rows, np.flatnonzero(self.timed))
        passed_on = self.values[(self.rows != self.columns) & ~content]
        slack = 1e-12 * np.abs(passed_on).max(axis=1, keepdims=True, initial=0.0)
        return bool((passed_on >= -slack).all())

    def averaged(self) -> Linear:
        """With each coefficient's mean. It shows the structure, and gives first guesses."""
        parts = np.zeros((2, self.width, self.width))
        parts[self.marked.astype(np.intp), self.rows, self.columns] = (
            self.values @ self.mesh.weights
        )
        return Linear(parts[0] + parts[1], parts[1], self.transits, self.timed)

    def keep(self, variables: Indices) -> Self:
        place = np.full(self.width, -1)
        place[variables] = np.arange(len(variables))
        kept = (place[self.rows] >= 0) & (place[self.columns] >= 0) & self.values.any(axis=1)
        terms = variables[variables >= self.size] - self.size
        return replace(
            self,
            size=len(variables) - len(terms),
            rows=place[self.rows[kept]],
            columns=place[self.columns[kept]],
            marked=self.marked[kept],
            values=self.values[kept],
            transits=tuple(self.transits[term] for term in terms),
            swings=self.swings[terms],
            timed=self.timed[variables[variables < self.size]],
        )

    def among(self, states: Mask) -> Self:
        """The equations of `states`, with the other states held at 0."""
        return self.keep(between(self.links, self.size, np.flatnonzero(states)))

    def blocks(self) -> list[Self]:
        return [self.keep(part) for part in classes(self.links) if part[0] < self.size]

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
        matrices = {k: self.mesh.delay(k, z, derivative) for k in dict.fromkeys(self.transits)}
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

        rest = [sparse.eye(self.mesh.size)] * (2 * len(self.transits))
        nothing = sparse.csr_matrix(self.mesh.derivative.shape)
        rates = [nothing if timed else self.mesh.derivative for timed in self.timed]
        leading = sparse.block_diag(rates + rest, format="csr")
        return leading - self.coefficients(chosen)


class Sampled:
    """A drift at the times of a mesh. States are arrays with one row a state."""

    def __init__(self, drift: Drift, mesh: Mesh) -> None:
        self.drift, self.mesh = drift, mesh
        evaluator, model = drift.evaluator, drift.model
        require_room(max(2 * len(evaluator.nodes), evaluator.pattern.size) * mesh.size)
        found = {}
        for delay, mortality in dict.fromkeys(term.timing for term in evaluator.delayed):
            rate = sampled(model, [mortality], mesh.times)[0]
            for extreme in (rate.min(), rate.max()):
                check_mortality(mortality, float(extreme))
            mean = float(rate @ mesh.weights if mortality.depends else rate[0])
            found[delay, mortality] = transit_of(delay_of(model, delay), mean), mesh.swing(rate)
        terms = [found[term.timing] for term in evaluator.delayed]
        self.transits = tuple(transit for transit, _ in terms)
        self.swings = np.array([swing for _, swing in terms]).reshape(-1, mesh.size)
        self._matrices: dict[Transit, Any] = {}

    def values(self, states: Floats) -> Floats:
        """The value of each of ``drift.evaluator.nodes`` at every time."""
        return self.drift.values_over(self.mesh.times, states, self._delayed)

    def _delayed(self, terms: slice, expressions: Floats) -> Floats:
        found = np.zeros_like(expressions)
        for row, (transit, swing) in enumerate(
            zip(self.transits[terms], self.swings[terms], strict=True)
        ):
            if expressions[row].any():
                if transit not in self._matrices:
                    self._matrices[transit] = self.mesh.delay(transit)
                found[row] = self._matrices[transit] @ (np.exp(swing) * expressions[row])
                found[row] *= np.exp(-swing)
        return found

    def derivatives(self, states: Floats) -> Floats:
        evaluator, values = self.drift.evaluator, self.values(states)
        return evaluator.derivatives(evaluator.tamed(values, evaluator.slopes(values)))

    def cyclic(self, derivatives: Floats) -> Cyclic:
        drift, pattern = self.drift, self.drift.evaluator.pattern
        entries = pattern.rows, pattern.columns, pattern.marked, derivatives
        return Cyclic(self.mesh, drift.size, *entries, self.transits, self.swings, drift.timed)
