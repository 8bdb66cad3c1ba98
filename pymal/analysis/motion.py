"""Small departures from an equilibrium of a model with timed states, as plain delay equations.

Let a timed state have the inflow u, the speed v and the mortality m, which are u0, v0 and m0 at
the equilibrium, where f0 finish. On the wait's own clock its length is fixed, and the rates are
u / v and m / v. So with p = v / v0 and T = wait / v0, those who finish are, to first order,

    p (delayed(u / p, T, m0) - f0 delayed(m / p - m0, Inside(the T of those who survive))).
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymal.analysis.drift import Drift
from pymal.analysis.leaving import rate_of_leaving, resolved, with_finishing
from pymal.analysis.linear import components
from pymal.analysis.vanishing import TRACE
from pymal.caching import kept, kept_by_arguments
from pymal.delays import Constant, Distribution
from pymal.delays.inside import Inside, Survived
from pymal.errors import AnalysisError
from pymal.language.stages import Stage
from pymal.language.system import System, Timed
from pymal.parameters.fields import Floats
from pymal.symbolic import graph
from pymal.symbolic.graph import ONE, ZERO, Node, apply, constant
from pymal.symbolic.symbol import as_symbol
from pymal.transforms.waits import duration, is_fixed

# No state of a model is named with a space.
ROUND = "the flows round a cycle of waits"


class Motion(NamedTuple):
    """Equations with the characteristic roots of a model at `state`, and a few more.

    Attributes
    ----------
    drift, state
        On a cycle of timed states, each inflow is one more state, given by its content.
    surplus
        The further roots: minus the mortality of each timed state that has a rate of change.
    plain
        Whether these are the equations that `pymal.delayed` could have written.
    """

    drift: Drift
    state: Floats
    surplus: dict[int, float]
    plain: bool


class _Resting(NamedTuple):
    """A timed state at an equilibrium."""

    timed: Timed
    speed: float
    mortality: float
    finishing: float
    inflow: float


def in_motion(
    drift: Drift, state: Floats, *, outbreak: bool = False, contents: bool = False
) -> Motion:
    """For an `outbreak`, only the infected states count. They may be given by their `contents`."""
    system = drift.system
    if not system.timed:
        return Motion(drift, state, {}, plain=True)
    resting = require_clocks(drift, state, outbreak=outbreak)
    running = [each for each in resting if each.speed]
    surplus = {each.timed.index: -each.mortality for each in running}
    if len(running) == len(system.timed) and (plain := with_delays(drift, contents=contents)):
        return Motion(plain, state, surplus, plain=True)

    finishing = {t.finished: t.inflow if t.index in drift.instant else ZERO for t in system.timed}
    cyclic = [each for each in running if each.timed.index in on_cycles(system)]
    added = {each.timed.index: system.size + k for k, each in enumerate(cyclic)}
    given = {added[each.timed.index]: each.timed.inflow for each in cyclic}
    for each in running:
        index = each.timed.index
        inflow = graph.state(added[index]) if index in added else each.timed.inflow
        law = drift.waits.law(each.timed.wait).scaled(1 / each.speed)
        finishing[each.timed.finished] = _finishing(each, inflow, law)
        if contents and drift.infected[index]:
            given[index] = graph.delayed(inflow, _inside(_node(law)), constant(each.mortality))
    rates = list(system.rates)
    for index in drift.instant:
        rates[index], surplus[index] = apply("negative", graph.state(index)), -1.0
        if contents:
            given[index] = ZERO
    system = with_finishing(replace(system, rates=tuple(rates)), finishing)
    if added:
        infected = system.infected + tuple(new for old, new in added.items() if drift.infected[old])
        system = replace(system, infected=infected).with_states(
            {ROUND: as_symbol(np.zeros(len(added)))}
        )
    moving = Drift(drift.model, system, {**drift.stages, **_stages(given, finishing)})
    return Motion(moving, np.r_[state, [each.inflow for each in cyclic]], surplus, plain=False)


def with_delays(drift: Drift, *, contents: bool) -> Drift | None:
    """The equations with every wait as a delayed term, if all can be. They may vary in time."""
    if why_no_delay(drift.system):
        return None
    system, stages = as_stages(drift.system, drift.waits.spread(drift.system))
    told = {i: stage for i, stage in stages.items() if contents and drift.infected[i]}
    return Drift(drift.model, system, {**drift.stages, **told})


@kept_by_arguments(4)
def as_stages(system: System, laws: frozenset[Node]) -> tuple[System, dict[int, Stage]]:
    """A scalar system with a delayed term for each wait, and its timed states as stages.

    `laws` are the waits that are distributions.
    """
    finishing, contents = {}, {}
    for timed in system.timed:
        delay = duration(timed, laws)
        finishing[timed.finished] = graph.delayed(timed.inflow, delay, timed.mortality)
        contents[timed.index] = graph.delayed(timed.inflow, _inside(delay), timed.mortality)
    return with_finishing(system, finishing), _stages(contents, finishing)


def _stages(contents: dict[int, Node], finishing: dict[Node, Node]) -> dict[int, Stage]:
    pairs = zip(contents, resolved(contents.values(), finishing), strict=True)
    return {index: Stage(index, ZERO, content, (), (), ()) for index, content in pairs}


def _inside(delay: Node) -> Node:
    return graph.law(Inside(Constant(0.0)), {"delay": delay})


def _node(law: Distribution) -> Node:
    return constant(law.value) if isinstance(law, Constant) else graph.law(law, {})


def _finishing(resting: _Resting, inflow: Node, law: Distribution) -> Node:
    timed, mortality = resting.timed, constant(resting.mortality)
    if not resting.inflow:
        return graph.delayed(inflow, _node(law), mortality)
    pace = apply("divide", timed.speed, constant(resting.speed)) if timed.speed.depends else ONE
    found = graph.delayed(apply("divide", inflow, pace), _node(law), mortality)
    if (pace.depends or timed.mortality.depends) and resting.finishing > 1e-200 * resting.inflow:
        excess = apply("subtract", apply("divide", timed.mortality, pace), mortality)
        survived = law if isinstance(law, Constant) else Survived(law, resting.mortality)
        lost = graph.delayed(excess, _inside(_node(survived)), ZERO)
        found = apply("subtract", found, apply("multiply", constant(resting.finishing), lost))
    return apply("multiply", pace, found)


def require_clocks(drift: Drift, state: Floats, *, outbreak: bool) -> list[_Resting]:
    """Refuse a clock that stands still, where it matters how far those who wait have come."""
    timed = [each for each in drift.system.timed if each.index not in drift.instant]
    if not timed:
        return []
    require_signs(drift, state)
    here = stirred = _measured(drift, state)
    if not all(speed for speed, *_ in here):
        absent = (state == 0) & (drift.infected | (not outbreak))
        stirred = _measured(drift, np.where(absent, TRACE, state))
    found = []
    for each, (speed, loss, rate), (stir, *_) in zip(timed, here, stirred, strict=True):
        where, waiting = f"{drift.title}: {each.title}", float(state[each.index])
        if not speed and stir and waiting:
            raise AnalysisError(
                f"{where} has a speed of 0 at this equilibrium, which the least departure from it "
                "makes positive. A clock that starts from rest cannot be linearised: add a small "
                "constant to the speed, or simulate."
            )
        if not (speed or loss) and (drift.infected[each.index] or not outbreak):
            raise AnalysisError(
                f"{where} has a speed of 0 at this equilibrium and there is no other way out of "
                f"{drift.names([each.index])}, so whoever enters stays for ever. Give it a "
                "positive speed, or a rate of death."
            )
        found.append(_Resting(each, speed, loss, waiting * rate, waiting * (rate + loss)))
    return found


def require_signs(drift: Drift, state: Floats) -> None:
    """Refuse an equilibrium at which a wait's speed or mortality is negative."""
    timed = [each for each in drift.system.timed if each.index not in drift.instant]
    for each, (speed, loss, _) in zip(timed, _measured(drift, state) if timed else (), strict=True):
        if not (speed >= 0 and loss >= 0):
            raise AnalysisError(
                f"{drift.title}: {each.title} has the speed {speed:.6g} at this equilibrium, and "
                f"the other exits from {drift.names([each.index])} the rate {loss:.6g}. Keep both "
                "from falling below 0, as with np.maximum(..., 0)."
            )


def tail_growth(drift: Drift, state: Floats) -> float:
    """Infection cannot decay faster than the exponential tail of an infected state's wait."""
    found = -np.inf
    for timed, speed, mortality, *_ in require_clocks(drift, state, outbreak=True):
        if speed and drift.infected[timed.index] and (tail := drift.waits.law(timed.wait).abscissa):
            found = max(found, speed * tail - mortality)
    return found


def _measured(drift: Drift, state: Floats) -> list[list[float]]:
    """The speed, mortality and rate of leaving of each timed state whose wait is not 0."""
    values, place = drift.values(state).tolist(), drift.evaluator.place
    return [
        [node.value if graph.is_constant(node) else values[place[node]] for node in nodes]
        for nodes in _to_measure(drift.system, drift.instant)
    ]


@kept_by_arguments(4)
def _to_measure(system: System, instant: frozenset[int]) -> list[tuple[Node, Node, Node]]:
    timed = (each for each in system.timed if each.index not in instant)
    return [(each.speed, each.mortality, rate_of_leaving(each)) for each in timed]


def on_a_cycle(system: System) -> str:
    """A clause for a message about a system with a cycle of waits."""
    first = next(each for each in system.timed if each.index in on_cycles(system))
    return f"{first.title} lies on a cycle of waits alone"


def why_no_delay(system: System) -> str:
    """A clause that names a wait which no delayed term can stand for, or ""."""
    for timed in system.timed:
        if timed.speed.depends:
            return f"{timed.title} has a speed that varies"
        if not is_fixed(timed):
            return f"the other exits beside {timed.title} depend on states"
    return on_a_cycle(system) if on_cycles(system) else ""


@kept
def on_cycles(system: System) -> frozenset[int]:
    """The timed states whose finishers come back by way of waits alone."""
    from scipy.sparse import csr_matrix

    inflows = {each.finished: (each.inflow,) for each in system.timed}
    roots = [*inflows, *(each.inflow for each in system.timed)]
    nodes = graph.ordered(roots, lambda node: not node.depends & graph.ON_PAST)
    place = {node: k for k, node in enumerate(nodes)}
    edges = [(place[n], place[a]) for n in nodes for a in inflows.get(n, n.args) if a in place]
    heads, tails = np.array(edges).T
    label = components(csr_matrix((np.ones(len(heads)), (heads, tails)), (len(nodes),) * 2))[1]
    sizes = np.bincount(label)
    return frozenset(
        each.index
        for each in system.timed
        if sizes[label[place[each.finished]]] > 1 or each.inflow is each.finished
    )
