"""Timed states where nothing changes: each is then left at a rate per head, as any other state.

With a wait T = W / speed and a mortality m, a steady inflow u leaves u E[exp(-m T)] finishing and
u (1 - E[exp(-m T)]) / m waiting. Their ratio is the rate of leaving. It gives the equilibria, the
conserved totals and R0 exactly, but not the characteristic roots: see `motion`.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pymal.caching import kept, kept_by_arguments
from pymal.delays import Distribution
from pymal.delays.inside import Inside
from pymal.errors import AnalysisError
from pymal.language.system import System, Timed
from pymal.language.terms import may_be_law
from pymal.language.values import delay_of, number
from pymal.parameters import Component, lookup
from pymal.parameters.fields import Floats
from pymal.symbolic import graph
from pymal.symbolic.graph import ZERO, Node, apply
from pymal.transforms.waits import named_waits

HELD = ("leaving", "held")
"""The operations of the rate of leaving, which pass on no derivative."""


class Waits:
    """The laws of one model's waits, and the values of its ``"leaving"`` nodes."""

    def __init__(self, model: Component) -> None:
        self._model = model
        self._laws: dict[Node, Distribution] = {}
        self._batches: dict[Node, tuple[dict[Distribution, list[int]], list[int]]] = {}
        self._last: dict[Node, tuple[Floats, Floats]] = {}

    def law(self, wait: Node) -> Distribution:
        if wait not in self._laws:
            self._laws[wait] = delay_of(self._model, wait)
        return self._laws[wait]

    def instant(self, system: System) -> frozenset[int]:
        """The timed states whose wait is 0."""
        zero = {wait for wait in {each.wait for each in system.timed} if self._is_zero(wait)}
        return frozenset(each.index for each in system.timed if each.wait in zero)

    def _is_zero(self, wait: Node) -> bool:
        if may_be_law(wait):
            return not self.law(wait).expectation
        return not number(self._model, wait)

    def spread(self, system: System) -> frozenset[Node]:
        """The waits that are parameters and hold a distribution."""
        named = named_waits(system)
        return frozenset(n for n in named if isinstance(lookup(self._model, n.name), Distribution))

    def leaving(self, nodes: Sequence[Node], given: Floats) -> Floats:
        """The values of `nodes`, from their speeds and mortalities."""
        key = nodes[0]
        if key not in self._batches:
            alike: dict[Distribution, list[int]] = {}
            for row, node in enumerate(nodes):
                alike.setdefault(self.law(node.args[2]), []).append(row)
            self._batches[key] = alike, [node.value for node in nodes]
        if key not in self._last or not np.array_equal(self._last[key][0], given):
            alike, parts = self._batches[key]
            found = np.empty((3, *given.shape[1:]))
            for law, rows in alike.items():
                found[:, rows] = _rate_and_slopes(law, *given[:, rows])
            self._last[key] = given, found[parts, np.arange(len(parts))]
        return self._last[key][1]


def _rate_and_slopes(law: Distribution, speed: Floats, mortality: Floats) -> Floats:
    """The rate of leaving, and its derivatives by the speed and by the mortality."""
    found = np.zeros((3, *speed.shape))
    with np.errstate(all="ignore"):
        discount = mortality / speed
        running = (speed > 0) & np.isfinite(discount)
        found[:, ~running & ~((speed >= 0) & np.isfinite(mortality))] = np.nan
        # As for a transit: a tail is cut if it is heavy, or if the transform would not exist.
        whole = (discount > law.abscissa) & (law.abscissa < 0)
        for cut, chosen in ((False, running & whole), (True, running & ~whole)):
            if not chosen.any():
                continue
            z, places = np.unique(discount[chosen], return_inverse=True)
            out, out_slope, inside, inside_slope = (
                each.laplace(z, derivative=order, cut=cut)
                for each in (law, Inside(law))
                for order in (0, 1)
            )
            rate = out / inside
            slope = (out_slope - rate * inside_slope) / inside
            found[:, chosen] = np.array([rate, rate - z * slope, slope])[:, places]
        found[0] *= speed
    return found


def rate_of_leaving(timed: Timed, growth: Node = ZERO) -> Node:
    """Finishers per head, if the inflow has always grown at the rate `growth`.

    Its first derivatives are exact, and it has no others.
    """
    speed, wait = timed.speed, timed.wait
    if not may_be_law(wait):
        # Plain numbers all share one law, however many groups differ in them.
        speed, wait = apply("divide", speed, wait), graph.ONE
    operands = speed, apply("add", timed.mortality, growth)
    terms = [graph.leaving(*operands, wait, 0)]
    for part, operand in enumerate(operands, 1):
        if not graph.is_constant(operand):
            change = apply("subtract", operand, graph.held(operand))
            terms.append(apply("multiply", graph.leaving(*operands, wait, part), change))
    return graph.total(terms)


@kept_by_arguments(4)
def left_at_rates(system: System, instant: frozenset[int], growth: Node) -> System:
    """The scalar `system` with each timed state left at its rate. The infected have `growth`."""
    infected = set(system.infected)
    finishing = {}
    for timed in system.timed:
        if timed.index in instant:
            finishing[timed.finished] = timed.inflow
        else:
            rate = rate_of_leaving(timed, growth if timed.index in infected else ZERO)
            finishing[timed.finished] = apply("multiply", timed.state, rate)
    rates = list(system.rates)
    for index in instant:
        rates[index] = apply("negative", graph.state(index))
    return with_finishing(replace(system, rates=tuple(rates)), finishing)


def with_finishing(system: System, finishing: Mapping[Node, Node]) -> System:
    """`system` with no timed states: an expression stands for what finishes each wait."""
    try:
        rates = resolved(system.rates, finishing)
    except _CycleError as error:
        title = next(each.title for each in system.timed if each.finished is error.args[0])
        raise AnalysisError(
            f"Every wait is 0 on a cycle through {title}, so the flow round it has no value. "
            "Give one of them a positive length."
        ) from None
    return replace(system, rates=tuple(rates), timed=(), flows=(), guards=())


class _CycleError(Exception):
    """A leaf is defined in terms of itself."""


def resolved(roots: Iterable[Node], definitions: Mapping[Node, Node]) -> list[Node]:
    """`roots` with leaves replaced by their `definitions`, which may hold other such leaves."""
    roots = list(roots)
    new: dict[Node, Node] = {}
    entered: dict[Node, Any] = {}
    stack = list(roots)
    while stack:
        node = stack.pop()
        if node in new:
            continue
        args = (definitions[node],) if node in definitions else node.args
        if not node.depends & graph.ON_PAST:
            new[node] = node
        elif not (waiting := [arg for arg in args if arg not in new]):
            given = [new[arg] for arg in args]
            new[node] = given[0] if node in definitions else graph.rebuild(node, given)
        elif node in entered:
            raise _CycleError([n for n in entered if n in definitions and n not in new][-1])
        else:
            entered[node] = None
            stack += [node, *waiting]
    return [new[root] for root in roots]


@kept
def beside_waits(system: System) -> System:
    """`system` for finding stages written by hand: the states that a wait touches stand still."""
    if not system.timed:
        return system
    touched: set[Node] = {each.finished for each in system.timed}
    for node in graph.ordered(system.rates):
        if not touched.isdisjoint(node.args):
            touched.add(node)
    rates = tuple(ZERO if rate in touched else rate for rate in system.rates)
    return replace(system, rates=rates, timed=(), flows=(), guards=())
