"""Checking that transitions have no negative rate, and that their shares add to 1.

What the parameters decide is checked before a run. Of the rest, a run watches only what interval
arithmetic cannot prove, which is usually nothing.
"""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pymal.caching import kept, kept_by_arguments
from pymal.errors import InputError, ModelError
from pymal.language.system import Condition, Guard, System
from pymal.language.values import leaf_value
from pymal.parameters import Component
from pymal.symbolic import graph
from pymal.symbolic.calculus import Valuation, by_entry
from pymal.symbolic.graph import Node, apply
from pymal.symbolic.intervals import ANYTHING, NOT_NEGATIVE, Interval, intervals
from pymal.symbolic.reductions import reduce_rows

Leaf = Callable[[Node], Any]

# Relative. It lets through rounding errors, as in 1 - p - q, and no mistake.
_TOLERANCE = 1e-9


@kept_by_arguments(1)
def check_model_conditions(model: Component, system: System) -> bool:
    check_conditions(system, partial(leaf_value, model))
    return True


def check_conditions(system: System, leaf: Leaf) -> None:
    """Check those that hold only parameters. `leaf` gives these, by row if rows differ."""
    values = Valuation(leaf)
    for condition in _sorted(system)[0]:
        node = condition.node
        try:
            (value,) = values([node])
        except ModelError as error:
            if condition.wait:
                continue
            raise ModelError(
                f"{condition.subject} holds a distribution. A random wait goes in after=, as it is."
            ) from error
        if isinstance(value, float) and (value == 1 if condition.total else 0 <= value < np.inf):
            continue
        value = by_entry(node, value)
        if condition.total:
            right = np.abs(value - 1) <= _TOLERANCE
        elif not (right := (value >= 0) & (value < np.inf)).all():
            right = np.isfinite(value) & (by_entry(node, values([_with_slack(node)])[0]) >= 0)
        if not right.all():
            raise _broken(condition, value, np.argwhere(~right)[0].tolist())


def _broken(condition: Condition, values: Any, place: list[int]) -> InputError:
    value = float(values[tuple(place)])
    where = f" at position {place[-1]}" if condition.node.size > 1 else ""
    if len(place) > 1:
        where += f" in row {place[0]} of vary"
    names = ", ".join(graph.parameter_names([condition.node]))
    check = f" Check {names}." if names else ""
    if condition.total:
        return InputError(
            f"{condition.subject} add to {value:.12g}{where}: make them add to 1, counting those "
            f"who stay or leave the model too.{check}"
        )
    return InputError(
        f"{condition.subject} is {value:.6g}{where}: give a finite value that is not negative."
        + check
    )


@kept
def _sorted(system: System) -> tuple[list[Condition], list[Condition]]:
    """The conditions on parameters alone and the others, without repeats or plain truths."""
    distinct: dict[tuple[Node, bool, bool], Condition] = {}
    for condition in system.conditions:
        node = graph.single(_cancelled(condition.node) if condition.total else condition.node)
        if node is not graph.ONE and node.size:
            key = node, condition.total, condition.wait
            distinct.setdefault(key, condition._replace(node=node))
    fixed = [condition for condition in distinct.values() if not condition.node.depends]
    return fixed, [condition for condition in distinct.values() if condition.node.depends]


def _signed_terms(node: Node) -> dict[Node, float]:
    """The terms of a sum, each with the number of times that it is added."""
    counts: dict[Node, float] = defaultdict(float, {node: 1.0})
    signs = {"add": (1, 1), "subtract": (1, -1), "negative": (-1,)}
    for part in reversed(graph.ordered([node], lambda n: n.op not in signs)):
        if part.op in signs:
            count = counts.pop(part)
            for sign, arg in zip(signs[part.op], part.args, strict=True):
                counts[arg] += sign * count
    return counts


def _cancelled(node: Node) -> Node:
    """A sum without the terms that cancel, as in p + (1 - p)."""
    terms = _signed_terms(node).items()
    return graph.total([apply("multiply", graph.constant(count), term) for term, count in terms])


def _with_slack(node: Node) -> Node:
    """`node`, raised by more than the rounding errors of its differences."""
    sizes: dict[Node, Node] = {}
    followed = ("add", "subtract", "multiply", "divide", *graph.MARKS)
    for part in graph.ordered([node], lambda n: n.op not in followed):
        if part.op not in followed:
            sizes[part] = apply("absolute", part)
        elif part.op in graph.MARKS:
            sizes[part] = sizes[part.args[0]]
        elif part.op == "divide":
            sizes[part] = apply("divide", sizes[part.args[0]], apply("absolute", part.args[1]))
        else:
            op = "multiply" if part.op == "multiply" else "add"
            sizes[part] = apply(op, *(sizes[arg] for arg in part.args))
    return apply("add", node, apply("multiply", graph.constant(_TOLERANCE), sizes[node]))


def with_guards(system: System, leaf: Leaf) -> System:
    """`system`, with a guard for each condition that a run with these parameters might break."""
    if not (varying := _sorted(system)[1]):
        return system
    values, counted = Valuation(leaf), _counted(system)

    def bounds(node: Node) -> Interval:
        if graph.is_state(node):
            return NOT_NEGATIVE if counted[node.index : node.index + node.size].all() else ANYTHING
        if node.depends:
            return ANYTHING
        (value,) = values([node])
        return (value, value) if isinstance(value, float) else (value.min(), value.max())

    try:
        found = intervals([condition.node for condition in varying], bounds)
    except ModelError:  # a distribution used as a number, which planning the run reports
        return system
    open_ = tuple(c for c in varying if c.total or not found[c.node][0] >= 0)
    if not open_:
        return system
    read = graph.ordered((condition.node for condition in open_), _is_read)
    return _guarded(system, open_, frozenset(n for n in read if _is_read(n) and found[n][0] >= 0))


def _is_read(node: Node) -> bool:
    return graph.is_state(node) or graph.is_delayed(node)


@kept
def _counted(system: System) -> Any:
    """Which states count individuals, and so go below 0 only by the error of a step."""
    counted = np.zeros(system.size, dtype=bool)
    for name in system.in_transitions:
        counted[system.states[name].indices] = True
    return counted


@kept_by_arguments(8)
def _guarded(system: System, conditions: tuple[Condition, ...], counts: frozenset[Node]) -> System:
    # A count that is a rounding error below 0 is not the transition's fault.
    floors = {node: apply("maximum", node, graph.ZERO) for node in counts}
    nodes = graph.substitute((c.node for c in conditions), floors, into_delays=False)
    guards = []
    for condition, node in zip(conditions, nodes, strict=True):
        subject = condition.subject.replace("{", "{{").replace("}", "}}")
        if condition.total:
            excess = apply("absolute", apply("subtract", node, graph.ONE))
            margin = apply("subtract", graph.constant(_TOLERANCE), excess)
            message = f"{subject} do not add to 1 at t = {{time:.10g}}: write one as 1 - the rest."
        else:
            margin = _with_slack(node)
            message = (
                f"{subject} is {{value:.6g}} at t = {{time:.10g}}, and must not be negative. If it "
                "should stop at 0, write np.maximum(..., 0)."
            )
        guards.append(Guard(reduce_rows("minimum", margin, 1), message))
    return replace(system, guards=(*system.guards, *guards))
