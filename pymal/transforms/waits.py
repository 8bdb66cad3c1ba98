"""Timed states as delayed terms, which they are if no state or season sets their pace."""

from collections.abc import Callable, Collection
from dataclasses import replace
from typing import NamedTuple

from pymal.caching import kept, kept_by_arguments
from pymal.delays.paced import Paced
from pymal.language.system import BEFORE_START, System, Timed
from pymal.language.terms import delayed_node, law_groups, may_be_law
from pymal.symbolic import graph
from pymal.symbolic.graph import Node, apply

_PACED = Paced()


class Steady(NamedTuple):
    """The parameters that give a timed state its past, which a run supplies.

    Attributes
    ----------
    turnover
        The steady inflow that keeps one individual waiting.
    mortality
        The mortality at the start.
    """

    turnover: Node
    mortality: Node


def steady(system: System, timed: Timed) -> Steady:
    def supplied(role: str, size: int) -> Node:
        name = f" {role} of {system.label(timed.index)}"
        return graph.array_parameter(name, size) if size > 1 else graph.parameter(name)

    size = max(timed.wait.size, timed.speed.size, timed.mortality.size)
    return Steady(supplied("turnover", size), supplied("first mortality", timed.mortality.size))


def is_fixed(timed: Timed) -> bool:
    """Whether its speed is constant, and its mortality depends on time at most."""
    return not (timed.speed.depends or timed.mortality.depends & ~graph.ON_ANY_TIME)


@kept
def delayable(system: System) -> tuple[Timed, ...]:
    """The timed states that can be delayed terms, each after those of them that feed it."""
    fixed = {timed.finished: timed for timed in system.timed if is_fixed(timed)}
    feeds = {node: fixed.keys() & graph.ordered([timed.inflow]) for node, timed in fixed.items()}
    upstream = {}
    for node in fixed:
        reached = set(feeds[node])
        while more := set().union(*(feeds[other] for other in reached)) - reached:
            reached |= more
        upstream[node] = reached
    # A delayed term cannot hold itself.
    acyclic = [node for node in fixed if node not in upstream[node]]
    return tuple(fixed[node] for node in sorted(acyclic, key=lambda node: len(upstream[node])))


@kept
def named_waits(system: System) -> tuple[graph.Parameter, ...]:
    """The parameters that are waits, and may hold either a number or a distribution."""
    parts = (part for timed in system.timed for part in _parts(timed.wait))
    return tuple(dict.fromkeys(p for p in parts if graph.is_parameter(p) and may_be_law(p)))


def _parts(wait: Node) -> list[Node]:
    return [part for part, _ in law_groups(wait)] or [wait]


def _holds_laws(wait: Node, laws: Collection[Node]) -> bool:
    return any(graph.is_law(part) or part in laws for part in _parts(wait))


def wait_groups(wait: Node, laws: Collection[Node]) -> list[tuple[Node, list[int]]]:
    """As `law_groups`, once it is known which of the `named_waits` are `laws`."""
    return law_groups(wait) if _holds_laws(wait, laws) else []


@kept
def as_exit_rates(system: System) -> System:
    """With each wait as an exit at the rate 1, which shows who passes where, but not when."""
    exits = {timed.finished: timed.state for timed in system.timed}
    return replace(system, timed=()).rewritten(lambda roots: graph.substitute(roots, exits))


@kept_by_arguments(4)
def without_past(system: System, laws: frozenset[Node]) -> System:
    """`system` with a delayed term for each timed state that can be one, whatever its past.

    `laws` are the `named_waits` that hold a distribution.
    """
    return _replaced(
        system, lambda t: delayed_node(t.inflow, duration(t, laws), t.mortality, t.size)
    )


@kept_by_arguments(4)
def with_steady_past(system: System, laws: frozenset[Node]) -> System:
    """The same for a run, before which a steady inflow has left the history's number waiting."""

    def term(timed: Timed) -> Node:
        past, mortality = steady(system, timed), timed.mortality
        inflow = apply("multiply", past.turnover, timed.state)
        inflow = apply("where", BEFORE_START, inflow, timed.inflow)
        if mortality.depends & graph.ON_TIME:
            mortality = apply("where", BEFORE_START, past.mortality, mortality)
        return delayed_node(inflow, duration(timed, laws), mortality, timed.size)

    return _replaced(system, term)


def _replaced(system: System, term: Callable[[Timed], Node]) -> System:
    terms: dict[Node, Node] = {}
    for timed in delayable(system):
        (inflow,) = graph.substitute([timed.inflow], terms)
        terms[timed.finished] = term(timed._replace(inflow=inflow))
    others = tuple(timed for timed in system.timed if timed.finished not in terms)
    return replace(system, timed=others).rewritten(lambda roots: graph.substitute(roots, terms))


def duration(timed: Timed, laws: Collection[Node]) -> Node:
    """The delay that a wait takes at a constant speed."""

    def paced(wait: Node, speed: Node) -> Node:
        if graph.is_law(wait) or wait in laws:
            return graph.law(_PACED, {"delay": wait, "speed": speed})
        return apply("divide", wait, speed)

    wait, speed = timed.wait, timed.speed
    if speed is graph.ONE:
        return wait
    if not _holds_laws(wait, laws):
        return apply("divide", wait, speed)
    size = max(wait.size, speed.size)
    wait, speed = graph.spread(wait, size), graph.spread(speed, size)
    return graph.join(paced(graph.entry(wait, i), graph.entry(speed, i)) for i in range(size))
