"""A model's equations as flat lists of expressions: what simulation and analysis read."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain
from typing import Any, Literal, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from pymal.symbolic import graph
from pymal.symbolic.computed import Recipe
from pymal.symbolic.graph import DelayTerm, Node, Parameter
from pymal.symbolic.scalars import all_entries, entries, operations
from pymal.symbolic.symbol import Symbol, as_symbol
from pymal.symbolic.timed import timed_parts

_FEW_OPERATIONS = 2_000

START_TIME = graph.parameter(" start time")
BEFORE_START = graph.apply("less", graph.SCHEDULE_TIME, START_TIME)
"""True in the history. A delayed expression that switches on it reads nothing of earlier times."""


class Variable(NamedTuple):
    """Where a named scalar or vector lies in a flat list."""

    start: int
    shape: tuple[int, ...]

    @property
    def indices(self) -> range:
        return range(self.start, self.start + math.prod(self.shape))

    def symbol(self) -> Symbol:
        """The state at this place, as equations see it."""
        return Symbol(graph.state(self.start, len(self.indices)), self.shape)

    def among(self, nodes: Sequence[Node]) -> Node:
        """Its entries of `nodes`, which lie end to end, such as a system's rates."""
        picks = np.arange(self.start, self.indices.stop)
        return graph.gather(nodes, np.array(graph.starts(nodes)), picks)


class Jump(NamedTuple):
    """At `time`, the states from each of these indices on take these values, all at once."""

    time: float
    values: Mapping[int, Node]


class Transition(NamedTuple):
    """Who moves from one `source` to its `targets`, each with a share. None is outside.

    Attributes
    ----------
    title
        What messages call it.
    kind, value
        The argument that was given, and the rate, inflow or wait.
    shape
        Of `flow`, the total per unit of time. Other nodes have that many entries, or one.
    into
        None, or a dense or sparse symbol that then moves people along the first axis.
    """

    title: str
    name: str | None
    kind: Literal["rate", "inflow", "after"]
    source: str | None
    targets: tuple[tuple[str | None, Node], ...]
    shape: tuple[int, ...]
    value: Node
    speed: Node
    into: Any
    flow: Node


class Timed(NamedTuple):
    """A state, from `index` on, that one leaves when `speed` has added up to one's `wait`.

    `inflow` is all that enters it, and `mortality` the rate per head of its other exits.
    """

    index: int  # type: ignore[assignment]
    inflow: Node
    wait: Node
    speed: Node
    mortality: Node
    title: str

    @property
    def size(self) -> int:
        return self.inflow.size

    @property
    def state(self) -> Node:
        return graph.state(self.index, self.size)

    @property
    def finished(self) -> Node:
        return graph.finished(self.index, self.size)

    @property
    def expressions(self) -> tuple[Node, Node, Node, Node]:
        return self.inflow, self.wait, self.speed, self.mortality

    def by_entry(self) -> list["Timed"]:
        columns = (entries(graph.spread(node, self.size)) for node in self.expressions)
        return [
            Timed(self.index + k, inflow, wait, speed, mortality, self.title)
            for k, (inflow, wait, speed, mortality) in enumerate(zip(*columns, strict=True))
        ]


class Condition(NamedTuple):
    """Each entry of `node` must add to 1 if it is a `total`, and otherwise must not be negative.

    A `wait` may be a distribution instead.
    """

    node: Node
    subject: str
    total: bool = False
    wait: bool = False


class Guard(NamedTuple):
    """A run fails once the scalar `node` is negative. `message` takes ``value`` and ``time``."""

    node: Node
    message: str


class Rescaling(NamedTuple):
    """Keeps a linear subsystem from overflowing or underflowing.

    Every `every` steps, `states` and the stored past of all that depends on them are divided by
    their joint norm, and its logarithm is added to the state `log_norm`.
    """

    states: tuple[int, ...]
    log_norm: int
    every: int


def lay_out(shapes: Mapping[str, tuple[int, ...]], start: int = 0) -> dict[str, Variable]:
    layout = {}
    for name, shape in shapes.items():
        layout[name] = Variable(start, shape)
        start += math.prod(shape)
    return layout


def labels(layout: Mapping[str, Variable]) -> list[str]:
    """A name for each scalar: ``"I"``, or ``"I[2]"`` for a group."""
    return [
        name + (str(list(index)) if index else "")
        for name, variable in layout.items()
        for index in np.ndindex(variable.shape)
    ]


@dataclass(frozen=True, eq=False)
class System:
    """The equations of every model of one structure. Parameters are leaves, not values.

    Attributes
    ----------
    states, rates
        Layout of the flat state vector, and the rates of change, noise included. The nodes lie end
        to end, so only in `scalar` is there one for each entry.
    outputs, output_values
        The same for derived quantities.
    flows
        The marks that each call of `pymal.flow` made, whether or not the equations use them.
    infected, nonnegative
        Indices of the infected states, and of those that a run checks for going negative.
    added
        Names of states that were added to the model's own. They start at 0 unless given a history.
    jumps
        Changes of state at given times, in order.
    after_step
        Changes of state made after every step.
    until
        A state that, once it is not 0, says that nothing more is wanted from the path: later
        output times may then just repeat the last values.
    rescaling
        See `Rescaling`.
    under_events
        Where there are events, what was traced: the model with an expression for each changed
        parameter.
    recipe
        Where a library function was given parameters, how its results follow from them.
    transitions, conditions
        Those that the rates were built from, and what their expressions must satisfy.
    timed
        The records behind the ``finished`` nodes.
    guards
        The conditions that a run must check as it goes.
    """

    states: Mapping[str, Variable]
    rates: tuple[Node, ...]
    outputs: Mapping[str, Variable] = field(default_factory=dict)
    output_values: tuple[Node, ...] = ()
    flows: tuple[tuple[Node, ...], ...] = ()
    infected: tuple[int, ...] = ()
    nonnegative: tuple[int, ...] = ()
    added: tuple[str, ...] = ()
    jumps: tuple[Jump, ...] = ()
    after_step: Mapping[int, Node] = field(default_factory=dict)
    until: int | None = None
    rescaling: Rescaling | None = None
    under_events: Any = None
    recipe: Recipe | None = None
    transitions: tuple[Transition, ...] = ()
    conditions: tuple[Condition, ...] = ()
    timed: tuple[Timed, ...] = ()
    guards: tuple[Guard, ...] = ()

    @cached_property
    def size(self) -> int:
        """The number of scalar states."""
        return sum(rate.size for rate in self.rates)

    @cached_property
    def output_size(self) -> int:
        return sum(value.size for value in self.output_values)

    @property
    def _roots(self) -> list[Node]:
        changes = [self.after_step, *(jump.values for jump in self.jumps)]
        changed = [node for change in changes for node in change.values()]
        guarded = [guard.node for guard in self.guards]
        return [*self.rates, *self.output_values, *changed, *self.of_timed, *guarded]

    @property
    def of_timed(self) -> list[Node]:
        return [node for timed in self.timed for node in timed.expressions]

    def rewritten(self, change: Callable[[list[Node]], Sequence[Node]]) -> Self:
        """The system with all its expressions passed through `change`, in one call."""
        old = [*self._roots, *chain(*self.flows)]
        new = dict(zip(old, change(old), strict=True)).__getitem__

        def values(nodes: Mapping[int, Node]) -> dict[int, Node]:
            return {index: new(node) for index, node in nodes.items()}

        return replace(
            self,
            rates=tuple(map(new, self.rates)),
            output_values=tuple(map(new, self.output_values)),
            flows=tuple(tuple(map(new, marks)) for marks in self.flows),
            jumps=tuple(Jump(jump.time, values(jump.values)) for jump in self.jumps),
            after_step=values(self.after_step),
            timed=tuple(
                Timed(t.index, new(t.inflow), new(t.wait), new(t.speed), new(t.mortality), t.title)
                for t in self.timed
            ),
            guards=tuple(guard._replace(node=new(guard.node)) for guard in self.guards),
        )

    @cached_property
    def nodes(self) -> list[Node]:
        """Every node of the system, operands first."""
        return graph.ordered(self._roots)

    @cached_property
    def shaped(self) -> bool:
        """Whether any node is an array."""
        return any(node.shaped for node in chain(self._roots, *self.flows))

    @cached_property
    def operations(self) -> int:
        """About how many nodes `scalar` has, found without building it."""
        return operations(self._roots)

    @property
    def small(self) -> bool:
        """Whether `scalar` takes no time worth saving."""
        return not self.shaped or self.operations <= _FEW_OPERATIONS

    @property
    def scalar(self) -> "System":
        """The same system with no arrays in it. It costs time in proportion to `operations`."""
        return self._unrolled if self.shaped else self

    @cached_property
    def _unrolled(self) -> "System":
        def by_entry(values: Mapping[int, Node]) -> dict[int, Node]:
            return {i + k: x for i, node in values.items() for k, x in enumerate(entries(node))}

        all_entries(self._roots)  # refuses too large a system before any work
        return replace(
            self,
            rates=all_entries(self.rates),
            output_values=all_entries(self.output_values),
            flows=tuple(map(all_entries, self.flows)),
            jumps=tuple(Jump(jump.time, by_entry(jump.values)) for jump in self.jumps),
            after_step=by_entry(self.after_step),
            timed=tuple(entry for timed in self.timed for entry in timed.by_entry()),
            guards=tuple(guard._replace(node=entries(guard.node)[0]) for guard in self.guards),
        )

    @cached_property
    def noises(self) -> tuple[str, ...]:
        named = (graph.noise_names(node) for node in self.nodes if node.op == "noise")
        return tuple(dict.fromkeys(chain.from_iterable(named)))

    @cached_property
    def drift(self) -> tuple[Node, ...]:
        """The rates without noise."""
        if not self.noises:
            return self.rates
        silent = {node: graph.ZERO for node in self.nodes if node.op == "noise"}
        return tuple(graph.substitute(self.rates, silent))

    @cached_property
    def delayed_terms(self) -> tuple[DelayTerm, ...]:
        """Each delayed term, after those that it holds."""
        return tuple(filter(graph.is_delayed, self.nodes))

    @cached_property
    def delays(self) -> tuple[Node, ...]:
        """The distinct delays of the delayed terms."""
        return tuple(dict.fromkeys(term.delay for term in self.delayed_terms))

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        return tuple(filter(graph.is_parameter, self.nodes))

    @cached_property
    def infections(self) -> tuple[Node, ...]:
        """The expressions that are marked as new infections, with their marks."""
        return tuple(filter(graph.is_infection, self.nodes))

    @cached_property
    def _running(self) -> list[Node]:
        """All that decides the drift once a run has started."""
        roots = [*self.drift, *self.of_timed]
        return graph.substitute(roots, {BEFORE_START: graph.ZERO}) if self.transitions else roots

    @cached_property
    def in_transitions(self) -> frozenset[str]:
        """The states that transitions lead from or to."""
        ends = ((each.source, *(to for to, _ in each.targets)) for each in self.transitions)
        return frozenset(name for name in chain.from_iterable(ends) if name is not None)

    @cached_property
    def varies(self) -> bool:
        """Whether the drift depends on time explicitly."""
        return any(rate.depends & graph.ON_ANY_TIME for rate in self._running)

    @cached_property
    def timed_parts(self) -> tuple[Node, ...]:
        """The largest parts of the drift that depend on time alone."""
        return tuple(timed_parts(self._running))

    @cached_property
    def labels(self) -> list[str]:
        return labels(self.states)

    def label(self, index: int) -> str:
        """One of `labels`, without making the others."""
        name, variable = next(item for item in self.states.items() if index in item[1].indices)
        entry = np.unravel_index(index - variable.start, variable.shape)
        return name + (str(list(map(int, entry))) if entry else "")

    @cached_property
    def owners(self) -> NDArray[np.intp]:
        """For each scalar state, the position in `states` of the one that it is part of."""
        sizes = [len(variable.indices) for variable in self.states.values()]
        return np.repeat(np.arange(len(sizes)), sizes)

    @cached_property
    def form(self) -> tuple[Any, ...]:
        """Equal for systems whose graphs are written alike, though they share no node."""
        roots = [*self._roots, *chain(*self.flows)]
        place = {node: i for i, node in enumerate(graph.ordered(roots))}
        nodes = [(n.op, n.size, _plain_value(n), *map(place.get, n.args)) for n in place]
        return *nodes, *map(place.get, roots), *self.states.items(), *self.outputs.items()

    def with_states(self, rates: Mapping[str, Any]) -> Self:
        """A system with more states, placed after the others, from their rates by name.

        New state k is ``graph.state(self.size + k)``, and the rates may use it.
        """
        symbols = {name: as_symbol(rate) for name, rate in rates.items()}
        layout = lay_out({name: s.shape for name, s in symbols.items()}, self.size)
        return replace(
            self,
            states={**self.states, **layout},
            rates=self.rates + flatten(symbols.values()),
            added=self.added + tuple(rates),
        )

    def named(self, flat: Sequence[float] | np.ndarray[Any, Any]) -> dict[str, Any]:
        """A flat state vector as a float or an array for each state."""
        values = np.asarray(flat, dtype=np.float64)
        return {
            name: values[v.indices].reshape(v.shape) if v.shape else float(values[v.start])
            for name, v in self.states.items()
        }


def _plain_value(node: Node) -> Any:
    if graph.is_parameter(node):
        return str(node.name), node.entry
    return repr(node.value) if graph.is_law(node) else node.value


def flatten(symbols: Iterable[Symbol]) -> tuple[Node, ...]:
    return tuple(symbol.node for symbol in symbols if symbol.size)
