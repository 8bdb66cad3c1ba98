"""Replacing each delayed term by reads from, and a write to, one of the core's channels."""

from dataclasses import dataclass
from typing import NamedTuple

from malcore.program import channel_sum, present_weight
from pymal.language.system import System
from pymal.symbolic import graph
from pymal.symbolic.graph import DelayTerm, Node, apply

# Parameters that the run supplies. A model's own never start with a space.
BASELINE_TIME = graph.parameter(" baseline time")
POINT_LAG = " point lag"


class Channel(NamedTuple):
    """One delayed term.

    Attributes
    ----------
    delay, mortality
        Expressions of parameters. A mortality that varies in time is read at `BASELINE_TIME`.
    hazard
        In that case, the added state M that integrates the rest of the mortality; otherwise -1.
    inner
        The channels that its expression reads directly.
    states, tables
        What its expression reads directly: state indices and table names.
    """

    delay: Node
    mortality: Node
    hazard: int
    inner: tuple[int, ...]
    states: frozenset[int]
    tables: frozenset[str]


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
            # A constant delay's survival stays out of its weights, so that rows of `vary` that
            # differ in mortality share them. A density's is in its weights, and its lag here is 0.
            exposure = apply("multiply", channel.mortality, graph.parameter(POINT_LAG, c))
            survival = apply("exp", apply("negative", exposure))
            stored[c] = args[0]
            if channel.hazard >= 0:
                # exp(-integral from t - T to t) = exp(M(t - T)) / exp(M(t)).
                growth = apply("exp", graph.state(channel.hazard))
                stored[c] = apply("multiply", stored[c], growth)
                survival = apply("divide", survival, growth)
            total = graph.port(*channel_sum(c))
            if present:
                total = apply(
                    "add", total, apply("multiply", graph.port(*present_weight(c)), stored[c])
                )
            return apply("multiply", survival, total)

        connected = graph.rewrite([*self.terms, *roots], rule, lambda node: node.op == "law")
        return connected[len(number) :], stored, connected[: len(number)]


def wire(system: System) -> Wiring:
    terms = system.delayed_terms
    number = {term: c for c, term in enumerate(terms)}
    hazards: dict[Node, tuple[int, Node]] = {}
    channels = []
    for term in terms:
        mortality = term.mortality
        read = graph.ordered([term.expression, mortality], graph.is_delayed)
        hazard = -1
        if mortality.depends:
            (baseline,) = graph.substitute([mortality], dict.fromkeys(graph.CLOCKS, BASELINE_TIME))
            new = (len(system.rates) + len(hazards), apply("subtract", mortality, baseline))
            hazard, mortality = hazards.setdefault(mortality, new)[0], baseline
        channels.append(
            Channel(
                term.delay,
                graph.rewrite([mortality], lambda n, a: a[0] if n.op in graph.MARKS else None)[0],
                hazard,
                inner=tuple(number[node] for node in read if graph.is_delayed(node)),
                states=frozenset(node.value for node in read if node.op == "state"),
                tables=frozenset(node.value for node in read if node.op == "table"),
            )
        )
    return Wiring(terms, channels, [rate for _, rate in hazards.values()])
