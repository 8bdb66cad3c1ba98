"""Timed states and lags that vary, rewritten as delayed terms that a mesh gives operators to.

Such a term's own delay is only a stand-in. Its speed, mortality and lag are *probes*: terms of no
lag, which it reads without being changed by them, so that they are evaluated before it.
"""

from collections.abc import Mapping
from copy import copy
from functools import cached_property
from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple, Self

import numpy as np

from pymal.analysis.drift import Drift
from pymal.analysis.linear import Mask
from pymal.analysis.periodic.mesh import require_room
from pymal.caching import kept, kept_by_arguments
from pymal.delays import Constant
from pymal.delays.inside import Inside
from pymal.errors import AnalysisError
from pymal.language.stages import with_contents
from pymal.language.system import System
from pymal.language.values import valuation
from pymal.parameters.fields import Floats
from pymal.symbolic import graph
from pymal.symbolic.graph import ONE, ZERO, Node, apply

_INSIDE = Inside(Constant(0.0))


class Wait(NamedTuple):
    """What a term is that counts those who finish a wait, or who are inside it.

    `earlier` are such terms in its inflow. `crowding` is a term of value 0 that is added to it, and
    that carries its derivative by a mortality that depends on states.
    """

    title: str
    state: int
    speed: Node
    mortality: Node
    earlier: tuple[Node, ...]
    crowding: Node | None


class Look(NamedTuple):
    """What a term is that looks back by a lag that varies."""

    title: str
    lag: Node
    longest: Node


def follows_states(node: Node) -> bool:
    return bool(node.depends & ~graph.ON_ANY_TIME)


def probe(node: Node) -> Node:
    return graph.delayed(node, ZERO, ZERO)


def _after(expression: Node, earlier: Node) -> Node:
    """The same value and derivatives, but evaluated after `earlier`."""
    return apply("add", expression, apply("less", earlier, earlier))


def _inside(wait: Node) -> Node:
    return graph.law(_INSIDE, {"delay": wait})


def _is_look_up(node: Node) -> bool:
    return graph.is_delayed(node) and graph.is_varying_lag(node.delay)


class Seasonal(Drift):
    """The drift `traced`, with each timed state given by its content, as a stage is.

    Those that are `stalled`, since their speed is always 0, are ordinary states.

    Attributes
    ----------
    varied
        What each term is whose delay is a stand-in.
    """

    def __init__(self, traced: Drift, stalled: tuple[int, ...] = ()) -> None:
        try:
            rewritten = _rewritten(traced.system, traced, stalled)
        except CycleError as error:
            raise AnalysisError(
                f"{traced.title}: the timed states {traced.names(sorted(set(error.args[1])))} pass "
                "everyone round a cycle of waits, which the periodic analysis cannot take. Give "
                "one of them rate= in place of after=, or simulate the model."
            ) from None
        super().__init__(traced.model, rewritten.system, {})
        self.traced, self.stalled = traced, stalled
        used: set[Node] = set(self.evaluator.delayed)
        self.varied = {term: role for term, role in rewritten.varied.items() if term in used}
        contents = {timed.index for timed in traced.system.timed}.difference(stalled)
        self.timed = np.isin(np.arange(self.size), [*traced.stages, *contents])

    def frozen(self, time: float) -> Self:
        frozen = copy(self)
        for name in ("transits", "survival"):
            vars(frozen).pop(name, None)
        frozen.leaves = self.leaves.copy()
        frozen.time = frozen.leaves[self.evaluator.clocks] = time
        return frozen

    def stage_mismatch(self, among: Mask | None = None) -> str:
        return self.traced.stage_mismatch(among)

    @cached_property
    def totals(self) -> Floats:
        """The weights, one row each, of the sums of uninfected states that no flow changes."""
        system, free = self.traced.system, ~self.infected
        count, random = 2 * int(free.sum()) + 50, np.random.default_rng(0)
        require_room(len(system.nodes) * count)
        states, finishing = free[:, None] * random.uniform(0.1, 1, (2, self.size, count))
        rates = valuation(
            self.model,
            states=states,
            time=np.geomspace(1e-2, 1e4, count),
            delayed=lambda term, values: values([term.expression])[0] * random.random(count),
            known={timed.finished: finishing[timed.index] for timed in system.timed},
        ).rows(system.drift, (count,))[free]
        rates = rates[:, np.isfinite(rates).all(axis=0)]
        sizes = np.abs(rates).max(axis=1, initial=0.0)
        sizes[sizes == 0] = 1.0
        vectors, values, _ = np.linalg.svd(rates / sizes[:, None], full_matrices=False)
        weights: Floats = vectors[:, values < 1e-12].T / sizes
        return weights


def seasonal(drift: Drift) -> Drift:
    """`drift` in the form that the periodic analysis takes."""
    return Seasonal(drift) if drift.system.timed or _has_look_ups(drift.system) else drift


def varied_terms(drift: Drift) -> Mapping[Node, Wait | Look]:
    return drift.varied if isinstance(drift, Seasonal) else {}


@kept
def _has_look_ups(system: System) -> bool:
    return any(map(_is_look_up, system.delayed_terms))


@kept_by_arguments(4, lambda traced, stalled: (tuple(traced.stages.values()), stalled))
def _rewritten(system: System, traced: Drift, stalled: tuple[int, ...]) -> "_Rewritten":
    return _Rewritten(with_contents(system, traced.stages), stalled)


class _Rewritten:
    """A `system` with plain delayed terms only, and what those of them are that are `varied`."""

    def __init__(self, traced: System, stalled: tuple[int, ...]) -> None:
        self.varied: dict[Node, Wait | Look] = {}
        by_index = {timed.index: timed for timed in traced.timed}
        feeders = {
            index: [node.index for node in graph.ordered([timed.inflow]) if graph.is_finished(node)]
            for index, timed in by_index.items()
        }
        finished: dict[Node, Node] = {}
        outflows: dict[int, Node] = {}
        rates = list(traced.drift)
        for index in TopologicalSorter(feeders).static_order():
            timed = by_index[index]
            if index in stalled:
                finished[timed.finished] = ZERO
                continue
            inflow, speed, mortality = self._plain(
                [timed.inflow, timed.speed, timed.mortality], finished
            )
            earlier = tuple(outflows[k] for k in feeders[index] if outflows.get(k) in self.varied)
            role = Wait(timed.title, index, speed, mortality, earlier, None)
            outflows[index], finished[timed.finished] = self._term(inflow, timed.wait, role)
            content = self._term(inflow, _inside(timed.wait), role)[1]
            rates[index] = apply("subtract", content, timed.state)
        given = [k for k in range(len(rates)) if k not in outflows]
        for k, rate in zip(given, self._plain([rates[k] for k in given], finished), strict=True):
            rates[k] = rate
        self.system = System(
            traced.states, tuple(rates), infected=traced.infected, nonnegative=traced.nonnegative
        )

    def _plain(self, roots: list[Node], finished: Mapping[Node, Node]) -> list[Node]:
        def rule(node: Node, args: list[Node]) -> Node | None:
            if not _is_look_up(node):
                return finished.get(node)
            expression, delay, _ = args
            assert graph.is_varying_lag(delay)
            longest = probe(delay.longest)
            term = probe(_after(expression, apply("subtract", probe(delay.lag), longest)))
            names = ", ".join(graph.parameter_names([delay.lag]))
            title = f"the look-up built from {names}" if names else "a look-up"
            self.varied[term] = Look(title, delay.lag, delay.longest)
            return term

        return graph.rewrite(roots, rule)

    def _term(self, inflow: Node, wait: Node, role: Wait) -> tuple[Node, Node]:
        """The term, and the same with its `crowding`."""
        speed, mortality = role.speed, role.mortality
        if inflow is ZERO or (speed is ONE and not (follows_states(mortality) or role.earlier)):
            term = graph.delayed(inflow, wait, mortality)
            return term, term
        probes = apply("subtract", probe(speed), probe(mortality))
        term = graph.delayed(_after(inflow, probes), wait, ZERO)
        if follows_states(mortality):
            role = role._replace(
                crowding=graph.delayed(_after(mortality, term), _inside(ZERO), ZERO)
            )
        self.varied[term] = role
        return term, apply("add", term, role.crowding or ZERO)
