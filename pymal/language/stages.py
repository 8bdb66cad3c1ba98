"""Stages: states that count those who are inside a delay, as E in E' = F - delayed(F, T).

Such an equation fixes the state only up to a surplus that came in by no flow and so never leaves,
except by death. The surplus is an artefact: it adds a root at minus the death rate, or without
deaths a line of equilibria. The stage's *content*, an integral of the past inflow, has none.

The content is derived from the form of the equation. Whether the flows in and out truly match
is then tried on numbers, so that it does not matter how either is spelt.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from pymal.caching import kept, kept_by_arguments
from pymal.delays import Constant
from pymal.delays.inside import Inside
from pymal.errors import InputError, LimitError, ModelError
from pymal.language.resting import SMALL_TRIALS, at_rest, factored, trials
from pymal.language.system import System, Variable
from pymal.language.values import delay_of
from pymal.parameters import Component
from pymal.parameters.fields import Floats
from pymal.symbolic import graph
from pymal.symbolic.graph import ONE, ZERO, Node, StateEntry, apply
from pymal.symbolic.kinds import kinds, one_of_each
from pymal.symbolic.scalars import Unrolling
from pymal.symbolic.summands import Summand, summands

_INSIDE = Inside(Constant(0.0))
_FEW_SUMMANDS = 6
_MOST_READ_SINGLY = 128


class _Wait(NamedTuple):
    """A delay that a stage's flows pass. One that is `shifted` holds only for a constant lag."""

    delay: Node
    mortality: Node
    shifted: bool


@dataclass(frozen=True, eq=False)
class Stage:
    """A reading of one equation as a stage that people also leave at the rate `loss`.

    Attributes
    ----------
    content
        What the state must equal. If it is an array, so many states from `index` on are stages.
    flows
        The summands of its rate, with the loss added back.
    unmatched
        What is left of those once every delay is undone. It is a stage if they add up to 0.
    """

    index: int
    loss: Node
    content: Node
    flows: tuple[Node, ...]
    unmatched: tuple[Node, ...]
    waits: tuple[_Wait, ...]

    @cached_property
    def checks(self) -> list[Node]:
        """The content, the unmatched sum, and the size against which that is rounding error."""
        sizes = [apply("absolute", node) for node in (*self.flows, *self.unmatched)]
        checks = [self.content, graph.total(self.unmatched), graph.total(sizes)]
        return [graph.spread(node, self.content.size) for node in checks]

    def mean_stay(self, model: Component, size: int) -> float:
        """The mean time for which one who enters is in the stage."""
        states, times = (values[..., :SMALL_TRIALS] for values in trials(size))
        content, *flows = at_rest(model, factored([self.content, *self.flows]), states, times)
        if inflow := float(np.maximum(flows, 0).sum()):
            return float(content.sum()) / inflow
        delays = [graph.delayed(ONE, _inside(wait.delay), self.loss) for wait in self.waits]
        return float(at_rest(model, delays, states, times).max())


def stages_of(
    system: System, model: Component, *, uninfected: bool = False, suspects: tuple[int, ...] = ()
) -> dict[int, Stage]:
    """The infected states that are stages with the parameters of `model`, by index.

    With `uninfected`, also the other stages in which a surplus would last for ever. Unless the
    system is small or scalar, a stage may cover many groups, and of many states that must be read
    one by one, only a sample and the `suspects` are.
    """
    system = system.scalar if system.small else system
    readings = readings_of_infected(system, suspects)
    if uninfected:
        readings = readings + _of_uninfected(system)
    if not readings:
        return {}
    infected = set(system.infected)
    states, times = trials(system.size)
    losses = _each_at_rest(model, [stage.loss for stage in readings], states, times)
    readings = [
        stage
        for stage, loss in zip(readings, losses, strict=True)
        if ((loss >= 0).all() if stage.index in infected else not loss.any())
        and _waits_allow(stage, loss, model, states, times)
    ]
    checks = _factored_checks(system, tuple(readings))
    found: dict[int, Stage] = {}
    delays = dict.fromkeys(wait.delay for stage in readings for wait in stage.waits)
    longest = max((delay_of(model, delay).expectation for delay in delays), default=0.0)
    values = _each_at_rest(model, checks, states, times, 1 / (longest or 1.0))
    for stage, content, left, size in zip(readings, *(values[i::3] for i in range(3)), strict=True):
        matched = np.abs(left[np.isfinite(size)]) <= 1e-11 * size[np.isfinite(size)]
        content = content[:, :SMALL_TRIALS]
        # S' = -F + delayed(F) matches too, but it is what a stage leaves over.
        counts = stage.index in infected or ((content >= 0).all() and content.any())
        if counts and len(matched) and matched.all():
            found.setdefault(stage.index, stage)
    return found


@kept_by_arguments(4)
def _factored_checks(system: System, readings: tuple[Stage, ...]) -> list[Node]:
    return factored([node for stage in readings for node in stage.checks])


def _each_at_rest(
    model: Component, roots: Sequence[Node], states: Floats, times: Floats, growth: float = 0.0
) -> list[Floats]:
    rows = at_rest(model, roots, states, times, growth)
    return [rows[i : i + root.size] for i, root in zip(graph.starts(roots), roots, strict=True)]


def with_contents(system: System, stages: Mapping[int, Stage]) -> System:
    """`system` without noise, and with content - state in place of each stage's rate.

    It has the same equilibria, but for those with a surplus. It is not for stepping.
    """
    return _with_contents(system, stages) if stages else system


@kept_by_arguments(4, lambda stages: tuple(stages.values()))
def _with_contents(system: System, stages: Mapping[int, Stage]) -> System:
    rates = list(system.drift)
    for index, stage in stages.items():
        rates[index] = apply("subtract", stage.content, graph.state(index))
    return replace(system, rates=tuple(rates))


def shedding(system: System, stages: Mapping[int, Stage], dt: float) -> System:
    """`system`, changed so that a step of `dt` rids each stage of its surplus."""
    system = system.scalar
    rates = list(system.rates)
    for index, stage in stages.items():
        surplus = apply("subtract", graph.state(index), stage.content)
        rates[index] = apply("subtract", rates[index], apply("divide", surplus, graph.constant(dt)))
    return replace(system, rates=tuple(rates)) if stages else system


def _waits_allow(
    stage: Stage, loss: Floats, model: Component, states: Floats, times: Floats
) -> bool:
    """Whether each delay has the stage's own mortality, or is constant so that a factor will do."""
    for delay, mortality, shifted in stage.waits:
        if mortality is stage.loss and not shifted:
            continue
        try:
            constant = isinstance(delay_of(model, delay), Constant)
        except (InputError, ModelError):  # the shortest of several lags, some of them random
            return False
        alike = np.allclose(at_rest(model, [mortality], states, times), loss, 1e-12, 0)
        steady = not (mortality.depends or stage.loss.depends)
        if not ((constant and (alike or steady)) or (alike and not shifted)):
            return False
    return True


@kept_by_arguments(4)
def readings_of_infected(system: System, suspects: tuple[int, ...]) -> list[Stage]:
    return _of_states(system, system.infected, suspects)


@kept
def _of_uninfected(system: System) -> list[Stage]:
    return _of_states(system, sorted(set(system.nonnegative) - set(system.infected)))


def _of_states(system: System, indices: Sequence[int], suspects: Sequence[int] = ()) -> list[Stage]:
    if not system.shaped:
        parts_of = cache(_parts)  # under dense mixing, the same few states feed all the others
        return [
            stage
            for i in indices
            for stage in _readings(graph.state(i), lambda x: system.drift[x.index], parts_of)
        ]

    def rate_of(state: StateEntry) -> Node:
        return Variable(state.index, (state.size,)).among(system.drift)

    found: list[Stage] = []
    singly: list[int] = []
    wanted = set(indices)
    for variable in system.states.values():
        own = variable.symbol().node
        assert graph.is_state(own)
        if variable.start not in wanted or not (rate := rate_of(own)).depends & graph.ON_PAST:
            continue
        if _hides_flows(rate):
            singly += variable.indices
        else:
            found += _readings(own, rate_of)
    return found + _read_singly(system, singly, suspects)


@kept
def is_sampled(system: System) -> bool:
    """Whether `stages_of` may leave out stages that are not among its suspects."""
    return (
        not system.small
        and any(s.content.size == 1 for s in readings_of_infected(system, ()))
        and len(system.infected) > _MOST_READ_SINGLY
    )


def _hides_flows(rate: Node) -> bool:
    """Whether only its single entries show what is delayed, and by how much."""
    amounts = [part.amount for part in summands(Summand(1, ONE, rate))]
    lagged = graph.ordered(filter(_only_lagged, amounts))
    return any(graph.is_delayed(node) and node.delay.size > 1 for node in lagged) or any(
        amount.depends & graph.ON_PAST
        and amount.op in ("sum", "where", *graph.MOVES, *graph.PRODUCTS)
        for amount in amounts
    )


def _read_singly(system: System, indices: list[int], suspects: Sequence[int]) -> list[Stage]:
    """The readings of states one by one. A kind of equation is skipped if its first has none."""
    if not indices:
        return []

    def holds_no_flow(node: Node) -> bool:
        return node.op in ("sum", *graph.PRODUCTS) and not node.depends & graph.ON_PAST

    rates = Unrolling(system.drift, holds_no_flow)

    def readings(index: int) -> list[Stage]:
        return list(_readings(graph.state(index), lambda state: rates[state.index]))

    kind = kinds(system.drift, system.owners)[indices]
    try:
        likely = [kind[k] for k in _spread(one_of_each(kind)) if readings(indices[k])]
        chosen = np.array(indices)[np.isin(kind, likely)].tolist()
        sample = {*_spread(chosen), *set(suspects).intersection(chosen)}
        return [stage for index in sorted(sample) for stage in readings(index)]
    except LimitError:
        return []


def _spread(indices: list[int]) -> list[int]:
    return indices[:: len(indices) // (_MOST_READ_SINGLY + 1) + 1]


def _parts(rate: Node) -> list[Summand]:
    return summands(Summand(1, ONE, rate))


def _readings(
    own: Node,
    rate_of: Callable[[StateEntry], Node],
    parts_of: Callable[[Node], list[Summand]] = _parts,
) -> Iterator[Stage]:
    """The state as a stage by itself, and then as the rest of one that began in other states."""
    assert graph.is_state(own)
    if not (rate := rate_of(own)).depends & graph.ON_PAST:
        return
    parts = parts_of(rate)
    yield from _with_each_loss(own, [], parts)
    gains = (part.amount for part in parts if part.sign > 0 and not part.marked)
    earlier = list(filter(graph.is_state, gains))[:_FEW_SUMMANDS]
    feeders: dict[Node, list[Summand]] = {
        state: parts_of(rate)
        for state in earlier
        if state is not own
        and state.size == own.size
        and (rate := rate_of(state)).depends & graph.ON_PAST
        and not (rate.size > 1 and _hides_flows(rate))
    }
    together = [part for group in feeders.values() for part in group]
    if feeders and not any(part.amount is own and not part.marked for part in together):
        yield from _with_each_loss(own, list(feeders), parts + together)


def _with_each_loss(own: StateEntry, others: list[Node], parts: list[Summand]) -> Iterator[Stage]:
    """A stage for each death rate that the summands of its rate suggest."""
    members = [own, *others]
    losses = [p for p in parts if p.amount is own and p.sign < 0 and not p.marked]
    flows = [p for p in parts if p not in losses and (p.marked or p.amount not in others)]
    one_way = len({part.sign for part in flows}) == 1
    if len(flows) < 2 or (one_way and len(flows) > _FEW_SUMMANDS):
        return
    gains = [part for part in flows if part.sign > 0]
    all_new = bool(gains) and all(part.marked or _holds_mark(part.amount) for part in gains)
    mortalities = [part.amount.mortality for part in flows if graph.is_delayed(part.amount)]
    for loss in dict.fromkeys([graph.total([part.factor for part in losses]), *mortalities[-2:]]):
        dying = (Summand(1, loss, member) for member in members)
        if stage := _stage(own.index, loss, [*parts, *dying], all_new):
            content = apply("subtract", stage.content, graph.total(others))
            yield replace(stage, content=graph.spread(content, own.size))


@kept
def drained_by_infection(system: System) -> list[int]:
    """The infected states from which a delayed flow of new infections is subtracted."""

    return [
        index
        for index in system.infected
        if system.drift[index].depends & graph.ON_PAST
        and any(
            part.sign < 0
            and _only_lagged(part.amount)
            and (part.marked or _form(part.amount).infects)
            for part in summands(Summand(1, ONE, system.drift[index]))
        )
    ]


def _holds_mark(node: Node) -> bool:
    return _form(node).marked


def _stage(index: int, loss: Node, parts: list[Summand], all_new: bool) -> Stage | None:
    """Undo the delays in `parts`, outermost first, and collect those who wait in each.

    With W the integral of e(t - s) exp(-loss s) P(T > s) over s, a term delayed(e, T, loss) is
    e - W' - loss W. So the state less its content changes by what is left in the end.
    """
    flows = parts = _cancelled(parts)
    contents: list[Node] = []
    waits: list[_Wait] = []
    while lagged := [part for part in parts if _only_lagged(part.amount)]:
        deepest = max(_form(part.amount).depth for part in lagged)
        outer = [part for part in lagged if _form(part.amount).depth == deepest]
        parts = [part for part in parts if part not in outer]
        for part in outer:
            if (undone := _undelayed(part, loss)) is None:
                return None
            entering, wait = undone
            waiting = graph.delayed(entering.amount, _inside(wait.delay), loss)
            content = Summand(-entering.sign, entering.factor, waiting).node
            contents.append(graph.infection(content) if part.marked else content)
            waits.append(wait)
            parts += summands(entering)
        parts = _cancelled(parts)
        if len(waits) > 50 * len(flows):
            return None
    if not waits:
        return None
    # Who enters decides what is a new infection, whether or not the way out is marked too.
    content = graph.infection(graph.total(contents)) if all_new else graph.total(contents)
    written, left = (tuple(part.node for part in group) for group in (flows, parts))
    return Stage(index, loss, content, written, left, tuple(dict.fromkeys(waits)))


def _inside(delay: Node) -> Node:
    return graph.law(_INSIDE, {"delay": delay})


def _cancelled(parts: Iterable[Summand]) -> list[Summand]:
    """`parts` without the pairs that differ only in sign."""
    parts = list(parts)
    net: Counter[tuple[Node, Node]] = Counter()
    for part in parts:
        net[part.factor, part.amount] += part.sign
    kept = []
    for part in parts:
        if net[part.factor, part.amount] * part.sign > 0 and part.factor is not ZERO:
            net[part.factor, part.amount] -= part.sign
            kept.append(part)
    return kept


def _surface(amount: Node) -> Sequence[Node]:
    return graph.ordered([amount], graph.is_delayed)


def _only_lagged(amount: Node) -> bool:
    return bool(amount.depends & graph.ON_PAST) and not _form(amount).present


class _Form(NamedTuple):
    """What an expression holds.

    Attributes
    ----------
    marked, infects
        A mark; and a mark or a product of amounts, as a meeting of two is.
    present
        A state that is not delayed.
    depth
        The most delays in series.
    """

    marked: bool
    infects: bool
    present: bool
    depth: int


# Remembered, since the flows of every group may hold one sum over all groups.
_forms: WeakKeyDictionary[Node, _Form] = WeakKeyDictionary()
_CONSTANT = _Form(False, False, False, 0)


def _form(amount: Node) -> _Form:
    for node in graph.ordered([amount], _forms.__contains__):
        if node not in _forms:
            inner = (_forms[arg] for arg in node.args)
            marked, infects, present, depth = map(
                max, zip(_CONSTANT, _CONSTANT, *inner, strict=True)
            )
            mark, delayed = graph.is_infection(node), graph.is_delayed(node)
            meeting = node.op == "multiply" and all(a.depends & graph.ON_STATE for a in node.args)
            present = (present and not delayed) or graph.is_state(node)
            _forms[node] = _Form(
                marked or mark, infects or mark or meeting, present, depth + delayed
            )
    return _forms[amount]


def _undelayed(part: Summand, loss: Node) -> tuple[Summand, _Wait] | None:
    """The flow that, delayed with the mortality `loss`, gives `part`."""
    # What a look-up gives is not what went in: nobody waits in it.
    if any(graph.is_delayed(n) and graph.is_varying_lag(n.delay) for n in _surface(part.node)):
        return None
    if graph.is_delayed(part.amount) and not part.factor.depends & graph.ON_ANY_TIME:
        factor, expression = part.factor, part.amount.expression
        delay, mortality = part.amount.timing
        wait = _Wait(delay, mortality, shifted=False)
    else:
        # Papers print S(t - T) I(t - T): the whole product, moved by its shortest lag.
        product = apply("multiply", part.factor, part.amount)
        terms = [node for node in _surface(product) if graph.is_delayed(node)]
        delays = list(dict.fromkeys(term.delay for term in terms))
        if any(term.mortality.depends or graph.is_law(term.delay) for term in terms):
            return None
        delay, mortality = graph.combine("minimum", delays), ZERO
        later = {clock: apply("add", clock, delay) for clock in graph.CLOCKS}
        for term in terms:
            inner, lag, deaths = term.expression, term.delay, term.mortality
            if lag is not delay:
                inner = graph.delayed(inner, apply("subtract", lag, delay), deaths)
            survival = ONE if deaths is ZERO else graph.delayed(ONE, delay, deaths)
            later[term] = apply("multiply", survival, inner)
        factor, (expression,) = ONE, graph.substitute([product], later, into_delays=False)
        wait = _Wait(delay, ZERO, shifted=True)
    if mortality is not loss and not (mortality.depends or loss.depends):
        own, stage = (ONE if m is ZERO else graph.delayed(ONE, delay, m) for m in (mortality, loss))
        factor = apply("multiply", factor, apply("divide", own, stage))
    return Summand(part.sign, factor, expression, part.marked), wait
