"""Timed states for the core's queues: what the program tells them, and what it reads back."""

from collections.abc import Sequence

from malcore.instructions import Place
from malcore.program import Port
from pymal.language.system import System
from pymal.lowering.channels import BASELINE_TIME
from pymal.lowering.steps import Assignments
from pymal.symbolic import graph
from pymal.symbolic.calculus import differentiate
from pymal.symbolic.graph import Node, apply

PORTS = -1
"""Stands for a bank until the ports have their registers."""

Assigned = tuple[tuple[Place, Node], ...]


class Ports:
    """A system's guards and timed states.

    Attributes
    ----------
    roots
        The guards, then each timed state's speed, mortality and inflow. The methods take these
        after their delayed terms have been connected.
    """

    def __init__(self, system: System) -> None:
        self._timed = system.timed
        self._starts = graph.starts(timed.inflow for timed in system.timed)
        self.signs = len(system.guards)
        self.entries = sum(timed.size for timed in system.timed)
        self.count = self.signs + Port.COUNT * self.entries
        self.roots = [guard.node for guard in system.guards]
        for timed in system.timed:
            parts = (timed.speed, timed.mortality, timed.inflow)
            self.roots += [graph.spread(part, timed.size) for part in parts]

    def _place(self, which: int, number: int) -> Place:
        return PORTS, self.signs + which * self.entries + self._starts[number]

    def _port(self, which: int, number: int) -> Node:
        return graph.port(*self._place(which, number), self._timed[number].size)

    def checked(self, roots: Sequence[Node]) -> Assigned:
        return tuple(((PORTS, k), node) for k, node in enumerate(roots[: self.signs]))

    def sampled(self, roots: Sequence[Node], *, inflows: bool = True) -> Assigned:
        ports = (Port.SPEED, Port.MORTALITY, Port.INFLOW)
        return tuple(
            (self._place(which, number), roots[self.signs + len(ports) * number + k])
            for number in range(len(self._timed))
            for k, which in enumerate(ports)
            if inflows or which != Port.INFLOW
        )

    def finishing(self, roots: Sequence[Node]) -> dict[Node, Node]:
        """What stands for each ``finished`` node: those whom the queue releases, and the share of
        the inflow that passes within a step.

        Where a cycle closes, the second part is left to the correction after the step.
        """
        inflows = roots[self.signs + 2 :: 3]
        numbers = {timed.finished: number for number, timed in enumerate(self._timed)}
        feeds = [[n for n in graph.ordered([inflow]) if n in numbers] for inflow in inflows]
        found: dict[Node, Node] = {}
        pending = list(numbers)
        while pending:
            ready = [n for n in pending if all(feed in found for feed in feeds[numbers[n]])]
            for node in ready or pending[:1]:
                number = numbers[node]
                known = {
                    feed: found.get(feed) or self._port(Port.RELEASED, numbers[feed])
                    for feed in feeds[number]
                }
                (inflow,) = graph.substitute([inflows[number]], known)
                passing = apply("multiply", self._port(Port.PASSING, number), inflow)
                found[node] = apply("add", self._port(Port.RELEASED, number), passing)
            pending = [node for node in pending if node not in found]
        return found

    def transferred(self, rates: Sequence[Node]) -> list[Node]:
        """The part of the rates that is in proportion to those who are released."""
        released = [self._port(Port.RELEASED, number) for number in range(len(self._timed))]
        changes = differentiate(rates, {port: port for port in released})
        return [graph.spread(new, rate.size) for new, rate in zip(changes, rates, strict=True)]


def before_events(assigned: Assignments) -> Assigned:
    """As the history leaves them, on which an event at t0 has not acted."""
    scheduled = {clock: BASELINE_TIME for clock in graph.CLOCKS if clock.value.scheduled}
    nodes = graph.substitute((node for _, node in assigned), scheduled)
    return tuple((place, node) for (place, _), node in zip(assigned, nodes, strict=True))
