"""Checking that a model's infection marks are where R0 needs them."""

from typing import Any

import numpy as np

from pymal.analysis.drift import Drift
from pymal.analysis.leaving import HELD
from pymal.analysis.linear import Mask, components, into, reached
from pymal.analysis.matrices import Indices
from pymal.caching import kept_by_arguments
from pymal.errors import AnalysisError
from pymal.language.resting import SMALL_TRIALS, at_rest, factored, trials
from pymal.language.system import System
from pymal.language.values import describe
from pymal.parameters.fields import Floats
from pymal.symbolic import graph
from pymal.symbolic.graph import Node
from pymal.symbolic.scalars import uncollected
from pymal.symbolic.summands import Summand, summands


def require_marks(drift: Drift) -> None:
    """Refuse a model in which infection does not return to the infected states by marked terms."""
    drift.require_infected()
    routes = _routes(drift.equations, drift)
    if not routes.marks:
        raise AnalysisError(
            f"{drift.title} does not say which terms are new infections, so it has no R0: wrap "
            "each in pm.infection(...)."
        )
    if copy := routes.copy_of_a_mark(drift):
        row, amount = copy
        delays = [node.delay for node in graph.ordered([amount]) if graph.is_delayed(node)]
        term = f"the term delayed by {_lag_name(delays[-1])}" if delays else "a term"
        raise AnalysisError(
            f"{drift.title}: {term} in the equation of {drift.names([row])} repeats a flow of new "
            "infections without its mark, so R0 would miss that route. Wrap it in "
            "pm.infection(...), or mark the flow once and delay that."
        )
    if not routes.connected:
        raise AnalysisError(
            f"{drift.title}: no pm.infection term that depends on the infected states enters their "
            f"equations. Check the marks, and list every infected stage in infected = "
            f"{tuple(drift.model.infected)!r}."
        )


def _returning(drift: Drift, state: Floats) -> Mask:
    """The states to which a little infection comes back, with the others near `state`."""
    links = drift.linearised(state * ~drift.infected, outbreak=True).matrix != 0
    label = components(into(links, _passable(drift)))[1]
    found: Mask = np.bincount(label)[label] > 1
    return found


def _passable(drift: Drift) -> Mask:
    """The infected states and the delayed terms."""
    found: Mask = np.r_[drift.infected, np.ones(len(drift.evaluator.delayed), dtype=bool)]
    return found


def _links(heads: Indices, tails: Indices, size: int) -> Any:
    from scipy.sparse import csr_matrix

    return csr_matrix((np.ones(len(heads)), (heads, tails)), (size, size))


def _lag_name(delay: Node) -> str:
    if graph.is_law(delay) and len(delay.args) == 1:
        delay = delay.args[0]
    return f"{delay.value:g}" if graph.is_constant(delay) else describe(delay, "delay")


class _Routes:
    """What the form of the equations says of the ways by which infection returns.

    Attributes
    ----------
    marks
        The marked expressions.
    connected, closed
        Whether one leads from an infected state to another, and whether one lies on a cycle.
    unmarked
        Each summand that passes infection round a cycle by no mark, with the state that it feeds.
    """

    @uncollected()
    def __init__(self, drift: Drift) -> None:
        self.marks = drift.growing(graph.ZERO).infections
        pattern, width = drift.evaluator.pattern, len(drift.evaluator.variables)
        passes = _passable(drift)[pattern.rows]
        links = _links(pattern.rows[passes], pattern.columns[passes], width)
        infected = np.isin(np.arange(width), drift.system.infected)
        after, before = reached(links, infected), reached(links.T, infected)
        self.connected = (pattern.marked & after[pattern.columns] & before[pattern.rows]).any()
        part = components(links)[1]
        on_a_cycle = passes & (part[pattern.rows] == part[pattern.columns])
        self.closed = (pattern.marked & on_a_cycle).any()
        self.unmarked = _unmarked_gains(drift) if self.marks else []
        amounts = [amount for _, amount in self.unmarked]
        roots = [*amounts, *self.marks] if amounts else []
        if drift.system.timed:
            # Only the form of each amount is compared, so its speed may stand for a wait.
            roots = graph.rewrite(roots, lambda node, args: args[0] if node.op in HELD else None)
        self._roots = factored(roots)

    def copy_of_a_mark(self, drift: Drift) -> tuple[int, Node] | None:
        """An unmarked summand that is a fixed multiple of a marked one, whatever the state."""
        if not self.unmarked:
            return None
        states, times = (values[..., :SMALL_TRIALS] for values in trials(drift.size))
        states = states * 1e2
        # Three more trials, at one time, show what is linear and what matters in a small outbreak.
        slight = np.where(drift.infected, 1e-20, 1.0) * states[:, 0]
        extra = [states[:, 0] + states[:, 1], slight, np.where(drift.infected, 2, 1) * slight]
        times[:2] = times[0]
        values = at_rest(
            drift.model, self._roots, np.c_[states, *extra], np.r_[times, times[[0] * 3]]
        )
        with np.errstate(all="ignore"):
            shapes = values[:, :-2] / np.abs(values[:, :-2]).sum(axis=1, keepdims=True)
            linear = np.isclose(values[:, 0] + values[:, 1], values[:, -3], 1e-12, 0)
            matters = (values[:, -2] != 0) & np.isclose(values[:, -1], 2 * values[:, -2], 1e-6, 0)
        # Progression is linear too, so a linear copy shows only in that no cycle has a mark.
        suspect = matters & ~(linear & self.closed)
        marks = np.abs(shapes[len(self.unmarked) :])
        marks = np.asfortranarray(marks[np.argsort(marks[:, 0])])
        returning = None
        for k in np.flatnonzero(suspect[: len(self.unmarked)]):
            shape = np.abs(shapes[k])
            low, high = np.searchsorted(marks[:, 0], shape[0] * np.array([1 - 2e-9, 1 + 2e-9]))
            if np.isclose(marks[low : high + 1], shape, 1e-9, 0).all(axis=1).any():
                if returning is None:
                    returning = _returning(drift.frozen(times[0]), states[:, 0])
                if returning[self.unmarked[k][0]]:
                    return self.unmarked[k]
        return None


@kept_by_arguments(1, lambda drift: None)
def _routes(equations: System, drift: Drift) -> _Routes:
    return _Routes(drift)


def _unmarked_gains(drift: Drift) -> list[tuple[int, Node]]:
    """The summands that read, by way of no mark, an infected state to which their own leads."""
    evaluator, infected = drift.evaluator, np.flatnonzero(drift.infected)
    size, (heads, tails, marks) = len(evaluator.nodes), evaluator.edges()
    heads, tails = np.r_[heads, infected], np.r_[tails, evaluator.rows[infected]]
    label = components(_links(heads, tails, size))[1]
    plain = (label[heads] == label[tails]) & ~np.r_[marks, np.zeros(len(infected), dtype=bool)]
    reads = reached(_links(heads[plain], tails[plain], size), np.isin(np.arange(size), infected))
    # Most models have no such amount, and then no rate need be taken apart.
    amounts = {
        node: label[place]
        for place in np.flatnonzero(reads).tolist()
        if not graph.is_state(node := evaluator.nodes[place]) and _is_one_amount(node)
    }
    suspects = np.isin(label, list(amounts.values()))
    return [
        (row, summand.amount)
        for row in drift.system.infected
        if suspects[row]
        for summand in summands(Summand(1, graph.ONE, drift.equations.drift[row]))
        if not summand.marked and amounts.get(summand.amount) == label[row]
    ]


def _is_one_amount(node: Node) -> bool:
    """False for a sum or a multiple, which `summands` would take apart."""
    varying = sum(bool(arg.depends & (graph.ON_STATE | graph.ON_PAST)) for arg in node.args)
    linear = node.op in ("add", "subtract", "negative", "flow")
    return not (linear or (node.op == "multiply" and varying == 1))
