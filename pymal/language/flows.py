"""From a model's transitions to the rates of its states."""

import math
from collections.abc import Collection, Mapping, Sequence
from itertools import filterfalse
from typing import Any

import numpy as np

from pymal.errors import ModelError
from pymal.language.axes import Shape, arriving, axis_names, check_fit
from pymal.language.model import Model
from pymal.language.system import Condition, Timed, Transition, Variable
from pymal.language.terms import flow, law_groups, may_be_law
from pymal.language.transitions import Written, capitalised
from pymal.symbolic import graph
from pymal.symbolic.graph import Node, apply
from pymal.symbolic.sparse import SparseSymbol
from pymal.symbolic.symbol import Symbol


def wider_states(
    written: Sequence[Written], shapes: Mapping[str, Shape], settled: Collection[str]
) -> dict[str, Shape]:
    """The shapes of scalar states that transitions give groups, or link to a state with groups."""
    found = dict(shapes)

    def widen(name: str | None, shape: Shape) -> None:
        if name is not None and name not in settled and not found[name]:
            found[name] = shape

    # What a state gets from a source is surer than what it guesses from a target.
    for backwards in (False, True):
        for each in written:
            for source in each.sources:
                widen(source, _own_shape(each, found if backwards else {}))
                shape = _own_shape(each, {}) if source is None else found[source]
                for target in each.shares:
                    widen(target, shape if each.into is None else (each.into.shape[0], *shape[1:]))
        if wider := {name: shape for name, shape in found.items() if shape != shapes[name]}:
            return wider
    return {}


def _own_shape(each: Written, shapes: Mapping[str, Shape]) -> Shape:
    """The groups that a transition's expressions imply, with those of its targets in `shapes`."""
    implied = [symbol.shape for symbol in (each.value, each.speed, *each.shares.values())]
    targets = [shapes.get(name, ()) for name in each.shares if name is not None]
    if each.into is None:
        implied += targets
    elif (groups := each.into.shape[1]) > 1:
        rest = max(targets, key=len)[1:]
        implied.append((groups, *rest))
    try:
        return np.broadcast_shapes(*implied)
    except ValueError:  # reported once it is known which of them does not fit
        return next(shape for shape in implied if shape)


class Flows:
    """The `rates` of the states that transitions touch, and the records that a system keeps."""

    def __init__(
        self, model: Model, layout: Mapping[str, Variable], written: Sequence[Written]
    ) -> None:
        self._model, self._layout = model, layout
        self.transitions: list[Transition] = []
        self.conditions: list[Condition] = []
        touched = [name for each in written for name in each.states]
        self._gains: dict[str, list[Node]] = {name: [] for name in touched}
        self._losses: dict[str, list[Node]] = {name: [] for name in touched}
        self._named: set[Node] = set()
        for each in written:
            for source in each.sources:
                self._add(each, source)
            self._add_conditions(each)
        self.rates = {
            name: Symbol(
                apply("subtract", self._inflow(name), graph.total(losses)), layout[name].shape
            )
            for name, losses in self._losses.items()
        }
        timed = (self._timed(each) for each in self.transitions if each.kind == "after")
        self.timed = tuple(sorted(timed, key=lambda record: record.index))

    def _inflow(self, name: str) -> Node:
        return graph.spread(graph.total(self._gains[name]), len(self._layout[name].indices))

    def _timed(self, wait: Transition) -> Timed:
        name = wait.source
        assert name is not None
        exits = [t.value for t in self.transitions if t.source == name and t.kind == "rate"]
        speed, mortality = _without(graph.MARKS, [wait.speed, graph.total(exits)])
        start = self._layout[name].start
        return Timed(start, self._inflow(name), wait.value, speed, mortality, wait.title)

    def _add(self, each: Written, source: str | None) -> None:
        start = capitalised(each.title)
        if source is None:
            shape = _own_shape(each, {name: v.shape for name, v in self._layout.items()})
            owner = next(name for name in each.shares if name is not None)
        else:
            shape, owner = self._layout[source].shape, source
        size = math.prod(shape)

        def fitted(role: str, symbol: Symbol) -> Node:
            if symbol.shape not in ((), shape):
                axes = axis_names(self._model, owner, shape)
                check_fit(f"{start} has {role} of", symbol.shape, owner, shape, axes)
            return graph.single(symbol.spread(shape))

        value, speed = fitted(f"{each.kind}=", each.value), fitted("speed=", each.speed)
        shares = tuple((to, fitted("shares", share)) for to, share in each.shares.items())
        if source is None:
            heads, per_head = graph.spread(graph.ONE, size), value
        elif each.kind == "after":
            heads, per_head = graph.finished(self._layout[source].start, size), graph.ONE
        else:
            heads, per_head = self._layout[source].symbol().node, value

        # Those who are newly infected count where they arrive, not where they leave.
        (plain,) = _without(("infection",), [per_head])
        leaving = moved = self._marked(each.name, apply("multiply", plain, heads), shape)
        if graph.is_infection(per_head):
            moved = graph.infection(leaving)
        elif plain is not per_head:
            moved = apply("multiply", per_head, heads)
            if source is None:
                leaving = moved = self._marked(each.name, moved, shape)
        if source is not None:
            self._losses[source].append(leaving)
        for target, share in shares:
            if target is not None:
                part = Symbol(apply("multiply", share, moved), shape)
                self._gains[target].append(self._arrivals(each, part, source, target).node)
        self.transitions.append(
            Transition(
                each.title, each.name, each.kind, source, shares, shape, value, speed, each.into,
                leaving,
            )
        )  # fmt: skip

    def _marked(self, name: str | None, node: Node, shape: Shape) -> Node:
        if name is None:
            return node
        # Equal expressions are one node, yet two transitions are two flows.
        while (marked := flow(name, Symbol(node, shape)).node) in self._named:
            node = marked
        self._named.add(marked)
        result: Node = marked
        return result

    def _arrivals(self, each: Written, moved: Any, source: str | None, target: str) -> Symbol:
        start, origin = capitalised(each.title), source or "its inflow"
        shape = self._layout[target].shape
        if each.into is not None:
            groups, needed = each.into.shape[1], ((shape or (1,))[0], (moved.shape or (1,))[0])
            if each.into.shape != needed:
                raise ModelError(
                    f"{start} has into= of shape {each.into.shape}, but {target} has shape {shape} "
                    f"and {origin} has shape {moved.shape}: give a matrix of shape {needed}, in "
                    "which into[j, i] is the chance of going to group j from group i."
                )
            moved = (each.into @ moved.reshape(groups, -1)).reshape(-1, *moved.shape[1:])
        if moved.shape != shape:
            if not moved.shape and math.prod(shape) > 1:
                raise ModelError(
                    f"{start} leads from a state without groups into {target}, of shape {shape}: "
                    "give into=, with the chance of going to each group."
                )
            moved = arriving(start, moved, self._model, origin, target, shape)
        result: Symbol = moved
        return result

    def _add_conditions(self, each: Written) -> None:
        title, add = each.title, self.conditions.append
        if each.kind == "after":
            wait = each.value.node
            parts = [part for part, _ in law_groups(wait)] or [graph.single(wait)]
            for part in filterfalse(graph.is_law, parts):
                add(Condition(part, f"The wait of {title}", wait=may_be_law(part)))
            add(Condition(each.speed.node, f"The speed of {title}"))
        else:
            add(Condition(each.value.node, f"The {each.kind} of {title}"))
        for target, share in each.shares.items():
            add(Condition(share.node, f"The share of {target or 'outside'} in {title}"))
        shares: Any = sum(each.shares.values())
        add(Condition(shares.node, f"The shares of {title}", total=True))
        if each.into is not None:
            entries = each.into.data if isinstance(each.into, SparseSymbol) else each.into
            add(Condition(entries.node, f"A chance in into= of {title}"))
            columns = each.into.sum(axis=0).node
            add(Condition(columns, f"The chances in a column of into= of {title}", total=True))


def _without(marks: Collection[str], roots: list[Node]) -> list[Node]:
    """A delayed term keeps its marks, or the run would store it twice."""
    return graph.rewrite(
        roots, lambda node, args: args[0] if node.op in marks else None, graph.is_delayed
    )
