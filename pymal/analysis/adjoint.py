"""Derivatives of R0, a growth rate or an equilibrium by all parameters at once.

Each quantity solves some equations. Weighting those with a left null vector or an adjoint solution
gives one number whose gradient, found in one backward pass, is the quantity's.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymal.analysis.differences import Changes, adjustable, change_along, differenced, summed
from pymal.analysis.drift import Drift, transits_of
from pymal.analysis.evaluator import Evaluator
from pymal.analysis.factors import Factors, solve
from pymal.analysis.leaving import HELD
from pymal.analysis.linear import classes
from pymal.analysis.matrices import Matrix, Sparse, plus_diagonal
from pymal.analysis.steady.conservation import conserved
from pymal.analysis.steady.invasion import balance_near
from pymal.analysis.steady.solving import Balance, isolated
from pymal.analysis.steady.uninfected import (
    Uninfected,
    before_infection,
    bind,
    stated,
    stated_state,
)
from pymal.analysis.vanishing import TRACE
from pymal.caching import kept
from pymal.errors import AnalysisError, InputError
from pymal.language.model import Model
from pymal.language.stages import with_contents
from pymal.language.system import System
from pymal.language.values import leaf_value
from pymal.parameters import lookup
from pymal.parameters.address import parse
from pymal.parameters.fields import Floats
from pymal.symbolic import graph
from pymal.symbolic.calculus import differentiate
from pymal.symbolic.computed import ComputedName
from pymal.symbolic.graph import Node, Parameter


class Weighted:
    """A weighted sum of expressions at a constant state, with its gradient.

    Delayed term k is its expression times its transform at ``exponents[k]``.
    """

    def __init__(
        self, model: Model, evaluator: Evaluator, inputs: Floats, weights: Floats, exponents: Floats
    ) -> None:
        self.model, self.evaluator, self._exponents = model, evaluator, exponents
        factors = self.factors(model)
        self._values = values = evaluator.load(model)
        values[: evaluator.states] = inputs
        evaluator.run(model, values, lambda terms, given: factors[terms] * given)
        self.value = float(weights @ values[evaluator.rows[: len(weights)]])
        self._adjoint = evaluator.pull_back(evaluator.slopes(values, factors), weights)
        self.by_input = self._adjoint[: evaluator.states]
        expressions = values[evaluator.rows[len(evaluator.rows) - len(factors) :]]
        self.by_factor = self._adjoint[evaluator.variables[evaluator.states :]] * expressions

    def factors(self, model: Model) -> Floats:
        transits = transits_of(model, self.evaluator.delayed, any_lag=not self._exponents.any())
        pairs = list(zip(transits, self._exponents, strict=True))
        found = {
            (transit, z): transit.valid_at(z).transform(z) for transit, z in dict.fromkeys(pairs)
        }
        return np.array([found[pair] for pair in pairs], dtype=np.float64)

    def changes(self) -> Changes:
        """p d/dp of the sum, with the inputs held fixed."""
        direct: Changes = {}
        computed: list[Parameter] = []
        for name, nodes in self.evaluator.parameters.items():
            if isinstance(name, ComputedName):
                computed += nodes
                continue
            places = self.evaluator.places(nodes)
            values = self._values[places]
            entries = np.zeros(np.shape(lookup(self.model, name)))
            entries.flat[[node.entry or 0 for node in nodes]] = (
                np.where(values == 0, 0.0, self._adjoint[places]) * values
            )
            direct[name] = entries
        timing = [arg for term in self.evaluator.delayed for arg in term.timing]
        names = used_by(self.model, timing) if self.by_factor.any() else []
        delays = {name: self._through_delays(name) for name in names}
        delays = summed(delays, self._through_waits())
        return summed(summed(direct, delays), self._through_libraries(computed))

    def _through_waits(self) -> Changes:
        """The changes that come through the laws of the timed states' waits."""
        evaluator = self.evaluator
        slopes = self._adjoint[evaluator.leaving]
        if not slopes.any():
            return {}

        def weighted(model: Model) -> float:
            return float(slopes @ evaluator.leaving_under(model, self._values))

        waits = [evaluator.nodes[place].args[2] for place in evaluator.leaving]
        return differenced(weighted, self.model, used_by(self.model, waits))

    def _through_delays(self, name: str) -> Any:
        value = lookup(self.model, name)
        if isinstance(value, np.ndarray) and (entries := self._own_entries(name)) is not None:
            # No term has two entries, so one difference serves them all.
            slopes = change_along(self.factors, self.model, name, 1.0)
            if np.ndim(slopes):
                changes = np.where(slopes == 0, 0.0, self.by_factor * slopes)
                return np.bincount(entries, changes, value.size).reshape(value.shape)
        return differenced(lambda m: float(self.by_factor @ self.factors(m)), self.model, [name])[
            name
        ]

    def _own_entries(self, name: str) -> list[int] | None:
        """The entry of an array in each term's timing, or 0. None if a term may have several."""
        found = {}
        for timing in dict.fromkeys(term.timing for term in self.evaluator.delayed):
            nodes = graph.parameters_under(timing)
            entries = [node.entry for node in nodes if node.name == name]
            if (
                len(entries) > 1
                or None in entries
                or any(isinstance(n.name, ComputedName) for n in nodes)
            ):
                return None
            found[timing] = sum(filter(None, entries))
        read = any(
            node.name == name for node in graph.parameters_under(n for t in found for n in t)
        )
        return [found[term.timing] for term in self.evaluator.delayed] if read else None

    def _through_libraries(self, computed: list[Parameter]) -> Changes:
        """The changes that come through what library functions made of the parameters."""
        slopes = self._adjoint[self.evaluator.places(computed)]

        def weighted(model: Model) -> float:
            return float(slopes @ [leaf_value(model, node) for node in computed])

        return differenced(weighted, self.model, used_by(self.model, computed))


def used_by(model: Model, nodes: Sequence[Node]) -> list[str]:
    """The parameters that enter `nodes`, those within distributions too."""
    used = set(graph.parameter_names(nodes))
    return [n for n in adjustable(model) if n in used or not used.isdisjoint(parse(n).owners())]


def _rates(drift: Drift, state: Floats, weights: Floats) -> Weighted:
    return Weighted(drift.model, drift.evaluator, state, weights, np.zeros(len(drift.transits)))


def _multipliers(balance: Balance, state: Floats, gradient: Floats) -> Floats:
    """Weights of the equations that cancel the dependence of a quantity on the state."""
    residual, free = balance.residual(state), balance.free
    found = None
    if residual is not None:
        rounding = balance.drift.at(state).rounding[free]
        sizes = 1 / np.where(rounding > 0, rounding, rounding.max() or 1.0)
        found = solve(residual.jacobian.T, -gradient[free], sizes)
    if found is None:
        raise AnalysisError(
            f"The equilibrium of {balance.drift.title} does not move smoothly with the parameters "
            "here, so there are no sensitivity indices."
        )
    weights = np.zeros(len(state))
    weights[free] = found
    return weights


def _through_disease_free(found: Uninfected, gradient: Floats) -> Changes:
    """The changes in a quantity that come from the disease-free state's moving."""
    drift, state = found.drift, found.state
    balance = Balance(drift, ~drift.infected)
    # An empty state stays empty, however steeply the quantity depends on it.
    gradient = np.where(balance.free & (np.isfinite(gradient) | (state != 0)), gradient, 0.0)
    if not gradient.any():
        return {}
    if isolated(balance, state):
        return _rates(drift, state, _multipliers(balance, state, gradient)).changes()

    def weighted(model: Model) -> float:
        return float(gradient @ stated_state(drift, stated(model) or {}, model=model))

    return differenced(weighted, drift.model)


@kept
def _tangent(system: System) -> tuple[Evaluator, Floats]:
    """The linearised infected equations, with new infections times s, and which terms are linear.

    Their inputs are the state, the departure of each infected state from it, the rate of growth
    and s.
    """
    n = len(system.rates)
    infected = sorted(system.infected)
    direction = {graph.state(i): graph.state(n + k) for k, i in enumerate(infected)}
    rates = [system.drift[i] for i in infected]
    held = {node: graph.ZERO for node in graph.ordered(rates) if node.op in HELD}
    rates = differentiate(rates, direction | held)

    def linear_nodes(roots: list[Node]) -> set[Node]:
        found = set(direction.values())
        for node in graph.ordered(roots):
            if not found.isdisjoint(node.args):
                found.add(node)
        return found

    marks = list(filter(graph.is_infection, linear_nodes(rates)))
    plain = graph.substitute(rates, dict.fromkeys(marks, graph.ZERO))
    new = differentiate(rates, {mark: mark for mark in marks} | held)
    s = graph.state(n + len(infected) + 1)
    rows = [
        graph.apply("add", a, graph.apply("multiply", s, b))
        for a, b in zip(plain, new, strict=True)
    ]
    evaluator, linear = Evaluator(rows, n + len(infected) + 2, sparse=False), linear_nodes(rows)
    return evaluator, np.array([1.0 * (term in linear) for term in evaluator.delayed])


def _null_vectors(matrix: Floats, slope: Floats, scale: float) -> list[Floats]:
    """Left and right null vectors, where a change of `scale` in the unknown adds `slope`."""
    from scipy.linalg import eig

    found = []
    for part in classes(matrix != 0):
        square = np.ix_(part, part)
        roots, left, right = eig(matrix[square], left=True)
        for k in np.argsort(np.abs(roots))[:2]:
            w, v = left[:, k].real, right[:, k].real
            if abs(roots[k] * (w @ v)) < 1e-9 * scale * abs(w @ slope[square] @ v):
                vectors = np.zeros((2, len(matrix)))
                vectors[:, part] = w, v
                found.append(vectors)
    return found


def _sparse_null_vectors(matrix: Sparse, slope: Sparse, scale: float) -> list[Floats]:
    """The same by inverse iteration from two starts, which agree only if there is one pair."""
    whole = matrix.expanded.within_classes()
    label, random = whole.classes[: whole.size], np.random.default_rng(0)
    sizes = np.abs(whole.diagonal()) + scale * np.abs(slope.diagonal())
    sizes[sizes == 0] = sizes.max() or 1.0
    factors = Factors(plus_diagonal(whole, -2e-13 * sizes))
    found = []
    for _ in range(2):
        vectors = random.uniform(0.1, 2, (2, whole.size))
        for _ in range(4):
            vectors[0] = factors.solve(sizes * vectors[0], transposed=True)
            vectors[1] = factors.solve(sizes * vectors[1])
            vectors /= np.abs(vectors).sum(axis=1, keepdims=True)
        found.append(vectors)
    first, second = np.abs(found)
    if np.abs(first - second).sum() > 1e-8:
        return found
    return [found[0] * (label == label[np.argmax(first[0] * first[1] * sizes)])]


def outbreak_changes(
    found: Uninfected, matrix: Matrix, slope: Matrix, *, r0: float | None = None, z: float = 0.0
) -> Changes:
    """The changes in `r0`, or if that is None in the growth rate `z`.

    `matrix` is the singular matrix of the infected states there, and `slope` is F, or minus
    the derivative of `matrix` by z, with the timed states' rates of leaving held fixed.
    """
    drift = found.drift
    s = 1 / r0 if r0 else 1.0
    if isinstance(matrix, Sparse) and isinstance(slope, Sparse):
        pairs = _sparse_null_vectors(matrix, slope, s if r0 else abs(z))
    else:
        scale = s if r0 else max(abs(z), np.abs(matrix).max())
        pairs = _null_vectors(np.asarray(matrix), np.asarray(slope), scale)
    if len(pairs) != 1:
        raise AnalysisError(
            f"{'R0' if r0 else 'The extinction rate'} is shared by parts of the model that do not "
            "infect each other, so it has no derivative here. Couple the parts, or analyse one of "
            "them."
        )
    left, right = pairs[0]
    growing = drift.growing(graph.state(drift.size + len(right)))
    evaluator, linear = _tangent(with_contents(growing, drift.stages))
    inputs = np.r_[np.where(drift.infected, TRACE, found.state), right, z, s]
    total = Weighted(drift.model, evaluator, inputs, left, z * linear)
    factor = r0**2 / total.by_input[-1] if r0 else 1 / (left @ (slope @ right) - total.by_input[-2])
    changes = summed(total.changes(), _through_disease_free(found, total.by_input[: drift.size]))
    return {name: factor * change for name, change in changes.items()}


def endemic_changes(found: Uninfected, state: Floats, target: Node) -> tuple[float, Changes]:
    """The value of the expression `target` at the endemic `state`, and its changes."""
    drift = found.drift
    evaluator = Evaluator([target], drift.size, sparse=False)
    wanted = Weighted(drift.model, evaluator, state, np.ones(1), np.zeros(len(evaluator.delayed)))
    balance = balance_near(drift, found.state)
    weights = _multipliers(balance, state, wanted.by_input)
    changes = summed(wanted.changes(), _rates(drift, state, weights * balance.dynamic).changes())
    if (laws := balance.conserved) is None:
        return wanted.value, changes

    def shortfall(model: Model) -> float:
        changed, named = bind(model)
        moved = conserved(changed, found.state, laws.rows)
        if len(moved.rows) != len(laws.rows):
            raise InputError("This change leaves a total no longer conserved.")
        start = changed.at(before_infection(changed, named).state)
        gap = moved.totals(start) - moved.totals(changed.at(state))
        # Rounding in the totals must not pass for an effect.
        return float(
            weights[laws.rows] @ (gap * (np.abs(gap) > 1e-13 * np.abs(moved.totals(start))))
        )

    return wanted.value, summed(changes, differenced(shortfall, drift.model))
