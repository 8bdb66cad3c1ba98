"""Replacing each delayed term by reads from, and a write to, one of the core's channels."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from malcore.instructions import Place
from malcore.program import channel_sum, channel_value, present_weight
from pymal.language.system import BEFORE_START, System
from pymal.symbolic import graph
from pymal.symbolic.graph import DelayTerm, Node, apply

# Parameters that the run supplies. A model's own never start with a space.
BASELINE_TIME = graph.parameter(" baseline time")
POINT_LAG = " point lag"


class Channel(NamedTuple):
    """One delayed `term`, with a place in its ring for each entry.

    Attributes
    ----------
    first_entry
        Where it begins, if all the terms are laid end to end.
    delay, mortality
        Expressions of parameters. A mortality that varies in time is read at `BASELINE_TIME`.
        The delay of a look-up is its longest lag.
    hazard
        In that case, the first added state M, which integrates the rest of the mortality, with one
        for each of its entries; otherwise -1.
    inner
        The channels that its expression reads directly.
    states, tables
        What its expression reads directly: ranges of states, and table names.
    steady
        Whether its expression is constant before the run, whatever it reads afterwards.
    """

    term: DelayTerm
    first_entry: int
    delay: Node
    mortality: Node
    hazard: int
    inner: tuple[int, ...]
    states: tuple[range, ...]
    tables: frozenset[str]
    steady: bool

    def reads(self, states: range) -> bool:
        return any(own.start < states.stop and states.start < own.stop for own in self.states)


@dataclass
class Wiring:
    """A system's channels, with the rate of each hazard that they add to its states."""

    terms: tuple[DelayTerm, ...]
    channels: list[Channel]
    hazard_rates: list[Node]

    def connect(
        self, roots: list[Node], *, present: bool
    ) -> tuple[list[Node], list[Node], list[Node]]:
        """`roots`, each channel's stored value and each delayed term, without marks or delays.

        With `present`, sums include the weight of the present value.
        """
        number = {term: c for c, term in enumerate(self.terms)}
        stored: list[Node] = [graph.ZERO] * len(number)

        def rule(node: Node, args: list[Node]) -> Node | None:
            if node.op in graph.MARKS:
                return args[0]
            if not graph.is_delayed(node):
                return None
            c = number[node]
            channel = self.channels[c]
            if graph.is_varying_lag(node.delay):
                stored[c] = args[0]
                return graph.look_up(c, args[0], *graph.single(args[1]).args)
            # A constant delay's survival stays out of its weights, so that rows of `vary` that
            # differ in mortality share them. A density's is in its weights, and its lag here is 0.
            lag = graph.parameter(POINT_LAG, c) if channel.delay.size == 1 else channel.delay
            exposure = apply("multiply", channel.mortality, lag)
            survival = apply("exp", apply("negative", exposure))
            stored[c] = _from_start(args[0]) if channel.steady else args[0]
            if channel.hazard >= 0:
                # exp(-integral from t - T to t) = exp(M(t - T)) / exp(M(t)).
                growth = apply("exp", graph.state(channel.hazard, channel.mortality.size))
                stored[c] = apply("multiply", stored[c], growth)
                survival = apply("divide", survival, growth)
            total = graph.port(*channel_sum(c), node.size)
            if present:
                total = apply("add", total, apply("multiply", _present_weights(channel), stored[c]))
            return apply("multiply", survival, total)

        connected = graph.rewrite([*self.terms, *roots], rule, lambda node: node.op == "law")
        return connected[len(number) :], stored, connected[: len(number)]

    def steady_past(self) -> tuple[tuple[Place, Node], ...]:
        """What the history stores in the steady channels. Their hazards are still 0."""
        return tuple(
            (channel_value(c), _before_start(channel.term.expression))
            for c, channel in enumerate(self.channels)
            if channel.steady
        )


def _from_start(node: Node) -> Node:
    return graph.substitute([node], {BEFORE_START: graph.ZERO})[0]


def _before_start(node: Node) -> Node:
    return _unmarked(graph.substitute([node], {BEFORE_START: graph.ONE})[0])


def _present_weights(channel: Channel) -> Node:
    bank, first = present_weight(channel.first_entry)
    stride = present_weight(channel.first_entry + 1)[1] - first
    picks = stride * np.arange(channel.delay.size)
    return graph.take(graph.port(bank, first, int(picks[-1]) + 1), picks)


def _read_by(roots: Sequence[Node]) -> list[Node]:
    """The nodes that are evaluated with `roots`. Those include the lags of their look-ups."""
    read = graph.ordered(roots, graph.is_delayed)
    lags = [n.delay for n in read if graph.is_delayed(n) and graph.is_varying_lag(n.delay)]
    return list(dict.fromkeys(read + _read_by(lags))) if lags else read


def _unmarked(node: Node) -> Node:
    return graph.rewrite([node], lambda n, args: args[0] if n.op in graph.MARKS else None)[0]


def wire(system: System) -> Wiring:
    terms = system.delayed_terms
    number = {term: c for c, term in enumerate(terms)}
    hazards: dict[Node, tuple[int, Node]] = {}
    channels = []
    states = system.size
    for term, first_entry in zip(terms, graph.starts(terms), strict=True):
        mortality = term.mortality
        read = _read_by([term.expression, mortality])
        delay = graph.fixed_part(term.delay)
        hazard = -1
        if mortality.depends:
            (baseline,) = graph.substitute([mortality], dict.fromkeys(graph.CLOCKS, BASELINE_TIME))
            if mortality not in hazards:
                hazards[mortality] = states, apply("subtract", mortality, baseline)
                states += mortality.size
            hazard, mortality = hazards[mortality][0], baseline
        channels.append(
            Channel(
                term,
                first_entry,
                delay if delay is term.delay and delay.size == 1 else _unmarked(delay),
                _unmarked(mortality),
                hazard,
                inner=tuple(number[node] for node in read if graph.is_delayed(node)),
                states=tuple(range(n.index, n.index + n.size) for n in read if graph.is_state(n)),
                tables=frozenset(node.value for node in read if node.op == "table"),
                steady=BEFORE_START in graph.ordered([term.expression], graph.is_delayed),
            )
        )
    return Wiring(terms, channels, [rate for _, rate in hazards.values()])


def split(system: System, terms: Collection[Node]) -> System:
    """`system` with a delayed term of its own for each entry of `terms`."""

    def rule(node: Node, args: list[Node]) -> Node | None:
        if node not in terms:
            return None
        return graph.join(
            graph.delayed(*(graph.take(arg, [i]) if arg.size > 1 else arg for arg in args))
            for i in range(node.size)
        )

    return system.rewritten(lambda roots: graph.rewrite(roots, rule))
