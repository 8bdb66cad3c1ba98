"""Recognising a state that a delay drains, from the values that its equation takes.

The verdict is kept for all models of one structure, so it never reads a model's own numbers. It
must hold for each of several draws of the parameters, all between 0 and 1.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from malcore.operations import OPCODES
from pymal.language.system import System
from pymal.parameters.fields import Floats
from pymal.symbolic import graph
from pymal.symbolic.calculus import Valuation
from pymal.symbolic.graph import DelayTerm, Node, StateEntry
from pymal.symbolic.kinds import kinds, one_of_each
from pymal.symbolic.scalars import Unrolling

_ON_PEOPLE = graph.ON_STATE | graph.ON_PAST
_LOOK_UPS = ("pick", "search")
_DRAWS = 24
_SMALL, _OFF = 1e-5, 1e-80
_MULTIPLES = np.r_[_OFF, 10.0 ** np.arange(0, 41, 5)][:, None]


def is_drained(system: System, indices: Sequence[int]) -> bool:
    """Whether a delayed term takes people out of one of these states even when it is empty.

    So E' = x - delayed(x) is drained, while S' = -S * delayed(I) and I' = y * (1 - delayed(I)) are
    not. A state that may be negative counts only if what the term takes has flowed in before.
    """
    if not any(rate.depends & graph.ON_PAST for rate in system.drift):
        return False
    tried = list(indices)
    if not system.small:
        tried = [tried[k] for k in one_of_each(kinds(system.drift, system.owners)[tried])]
    drift = Unrolling(system.drift)
    lagged = [index for index in tried if drift[index].depends & graph.ON_PAST]
    if not lagged:
        return False
    signed = ~np.isin(lagged, system.nonnegative)
    with np.errstate(all="ignore"):
        trial = _Trial([drift[index] for index in lagged], set(indices))
        for terms in trial.groups():
            drained = trial.empties(terms)
            if (drained & ~signed).any() or (drained.any() and (drained & trial.fed(terms)).any()):
                return True
    return False


class _Trial:
    """Rates at made-up values. The last axis of every array runs over the draws."""

    def __init__(self, rates: list[Node], own: set[int]) -> None:
        self._rates, self._own = rates, own
        self._random = np.random.default_rng(0)
        self._nodes = graph.ordered(rates, graph.is_law)
        self._outer = [n for n in graph.ordered(rates, graph.is_delayed) if n.depends & _ON_PEOPLE]
        self._terms = list(filter(graph.is_delayed, self._nodes))
        self._fixed = self._coefficients()
        self._shares = {n: self._draw() for n in self._nodes if graph.is_state(n)}
        self._past = self._at_rest(lambda state: _SMALL * self._shares[state])

    def _draw(self, count: int = _DRAWS) -> Floats:
        return self._random.uniform(0.1, 0.9, count)

    def _coefficients(self) -> dict[Node, Any]:
        """What holds no state, or is read from a table.

        Forcings, and factors such as 1 - p or k - 1, count as positive.
        """
        values: dict[Node, Any] = {}
        for node in self._nodes:
            if node.depends & _ON_PEOPLE:
                continue
            # Further draws, of every size, show whether the parameters decide the sign.
            value: Any = np.r_[self._draw(), 10 ** self._random.uniform(-2, 2, _DRAWS)]
            plain = node.op in ("add", "subtract", "multiply", "divide", "negative")
            if node.op == "constant":
                value = np.full(2 * _DRAWS, node.value)
            elif node.op in graph.MARKS:
                value = values[node.args[0]]
            elif plain or (node.op in OPCODES and not node.depends and node.op not in _LOOK_UPS):
                found = graph.compute(node.op, *(values[arg] for arg in node.args))
                found = np.where(
                    np.isfinite(found) & (found != 0), found, value * np.sign(found.sum() or 1)
                )
                value = found if (found < 0).all() else np.abs(found)
            values[node] = value
        looked_up = [n for n in self._nodes if n.op in _LOOK_UPS and n.depends & _ON_PEOPLE]
        fixed = {node: value[:_DRAWS] for node, value in values.items()}
        return fixed | dict.fromkeys(looked_up, np.full(_DRAWS, 0.5))

    def _at_rest(self, state: Callable[[StateEntry], Any]) -> dict[Node, Any]:
        """The states and the delayed terms, if the states have always had these values."""

        def delayed(term: DelayTerm, values: Valuation) -> Floats:
            # A flow that a switch has shut off here is open at other states.
            (inner,) = values([term.expression])
            return np.where(inner == 0, _SMALL, inner)

        states: dict[Node, Any] = {node: state(node) for node in self._shares}
        terms = Valuation(known=self._fixed | states, delayed=delayed)(self._terms)
        return states | dict(zip(self._terms, terms, strict=True))

    def _rates_with(
        self, state: Callable[[StateEntry], Any], term: Callable[[Node], Any]
    ) -> Floats:
        """The rates with these states and delayed terms. In a divisor a term stays as it was."""
        values, divisors = dict(self._fixed), dict(self._fixed)
        for node in self._outer:
            if graph.is_state(node):
                values[node] = divisors[node] = state(node)
            elif graph.is_delayed(node):
                values[node], divisors[node] = term(node), self._past[node]
            elif node not in self._fixed:
                args, held = ([known[arg] for arg in node.args] for known in (values, divisors))
                values[node] = _computed(node, [args[0], held[1]] if node.op == "divide" else args)
                lagged = node.depends & graph.ON_PAST
                divisors[node] = _computed(node, held) if lagged else values[node]
        return np.array(np.broadcast_arrays(*(values[rate] for rate in self._rates)))

    def groups(self) -> list[set[DelayTerm]]:
        """The delayed terms that look equally far back, and then all of them."""
        chains: dict[Node, frozenset[tuple[Node, ...]]] = {}
        for node in self._nodes:
            inner = frozenset().union(*(chains.get(arg, ()) for arg in node.args))
            if graph.is_delayed(node):
                inner = frozenset((node.delay, *chain) for chain in inner or [()])
            chains[node] = inner
        groups: dict[frozenset[tuple[Node, ...]], set[DelayTerm]] = {}
        for term in filter(graph.is_delayed, self._outer):
            groups.setdefault(chains[term], set()).add(term)
        found = list(groups.values())
        return [*found, set().union(*found)] if len(found) > 1 else found

    def empties(self, terms: set[DelayTerm]) -> Any:
        """For each rate, whether ever larger `terms` lower it, and below 0, with nobody present."""

        def rates(own: float, others: float) -> Floats:
            return self._rates_with(
                lambda state: (own if state.index in self._own else others) * self._shares[state],
                lambda term: self._past[term] * np.where(term in terms, _MULTIPLES, _OFF),
            )

        empty, emptier, full = rates(1e-60, 1e-30), rates(1e-120, 1e-40), rates(1e9, 1e-30)
        drop, further = (found[:, :1] - found for found in (empty, emptier))
        # A factor such as 1 - delayed(y) is no flow: its effect follows those who are present.
        raised = (drop < 0) | (full - full[:, :1] > 1e-9 * np.abs(full))
        taken = (empty < 0) & (drop > 0) & (further > 0.5 * drop)
        return (taken & ~np.logical_or.accumulate(raised, axis=1)).any(axis=1).all(axis=-1)

    def fed(self, terms: set[DelayTerm]) -> Any:
        """For each rate, whether the rest of it rises with the states that `terms` read."""
        sources = set(graph.ordered(term.expression for term in terms))
        sizes = {state: 10 ** self._random.uniform(-6, 2, (8, _DRAWS)) for state in self._shares}

        def rates(scale: float, switched: float) -> Floats:
            past = self._at_rest(lambda x: sizes[x] * (scale if x in sources else _OFF))
            return self._rates_with(
                past.__getitem__,
                lambda term: past[term] * np.full((8, 1), switched if term in terms else 1.0),
            )

        without = rates(_OFF, 0.0)
        rises = rates(1.0, 0.0) - without > 1e-40
        # What the terms take when those states are empty came from outside.
        return (rises | (without - rates(_OFF, 1.0) > 1e-40)).any(axis=(1, 2))


def _computed(node: Node, args: list[Any]) -> Any:
    return args[0] if node.op in graph.MARKS else graph.compute(node.op, *args)
