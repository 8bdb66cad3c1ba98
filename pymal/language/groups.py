"""Telling groups from values over time that were given as an array."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from pymal.language.model import Model
from pymal.language.system import System
from pymal.parameters import lookup
from pymal.parameters.component import values_of
from pymal.symbolic import graph
from pymal.symbolic.computed import ComputedName
from pymal.symbolic.graph import Node

Stated = Callable[[Model], Mapping[str, tuple[int, ...]]]

# Two or three values are hardly a series over time, whereas four may be the quarters of a year.
_FEWEST_TIMES = 4


def unasked_groups(
    model: Model, system: System, given: Mapping[str, Any], stated: Stated
) -> tuple[str, bool]:
    """A warning if arrays made a scalar model into copies of itself, or else "", and whether both
    a parameter and a state were given one.

    `given` names the states whose values came as vectors, and `stated` gives the shapes in a
    model's ``disease_free()``.
    """
    shapes = {v.shape for v in system.states.values() if len(v.indices) >= _FEWEST_TIMES}
    if len(shapes) != 1 or model.sizes() or _has_vector_parameter(model):
        return "", False
    (shape,) = shapes
    arrays = list(
        dict.fromkeys(p.name for p in system.parameters if p.entry is not None or p.size > 1)
    )
    arrays = [name for name in arrays if np.size(lookup(model, name)) > 1]
    if any(isinstance(name, ComputedName) for name in arrays):
        return "", False
    if (
        not (given or arrays)
        or len(shape) > 1
        or any(np.shape(lookup(model, name)) != shape for name in arrays)
        or not _are_copies(system, shape)
        or _disease_free_has_groups(model, arrays, stated)
    ):
        return "", False
    title, count = type(model).__name__, shape[0]
    if arrays:
        cause = f"{count} values were given for {', '.join(arrays)}"
        over_time = "give pm.forcing.Table(times, values), with period= if they repeat"
        column = arrays[0]
        meant = "annotate the parameter as pm.Vector, give a run's history as vectors too,"
    else:
        cause = f"{count} starting values were given for {', '.join(given)}"
        over_time = "give the history as pm.forcing.Table(times, values) or another function of t"
        column = f"history.{next(iter(given))}"
        meant = "give a parameter one value a group too,"
    vector = next(name for name, variable in system.states.items() if variable.shape == shape)
    return (
        f"{cause}, so {title} is read as {count} independent groups, though nothing in it asks for "
        f"groups or mixes them. For values over time, {over_time}. For separate runs, use "
        f"vary={{{column!r}: values}}. If groups are meant, {meant} or define sizes() to return "
        f"{{{vector!r}: {count}}}."
    ), bool(given and arrays)


def _has_vector_parameter(model: Model) -> bool:
    """Whether it holds one value a group in a parameter that is not annotated as a number."""
    return any(
        isinstance(value, tuple)
        or (isinstance(value, np.ndarray) and not model._fields[name].numeric)
        for name, value in values_of(model).items()
    )


def _are_copies(system: System, shape: tuple[int, ...]) -> bool:
    """Whether every group has the same equations, and they read no other group."""
    if not system.small:
        return all(_keeps_groups_alike(system, node, shape[0]) for node in system.nodes)
    system = system.scalar
    group: dict[Node, int | None] = {}
    first: dict[Node, Node] = {}
    for variable in system.states.values():
        for position, index in enumerate(variable.indices if variable.shape == shape else ()):
            group[graph.state(index)] = position
            first[graph.state(index)] = graph.state(variable.start)
            group[graph.finished(index)] = position
            first[graph.finished(index)] = graph.finished(variable.start)
    for node in system.nodes:
        if graph.is_parameter(node) and node.entry is not None:
            group[node], first[node] = node.entry, graph.parameter(node.name, 0)
        elif node not in group:
            read = {group[arg] for arg in node.args} - {None}
            if len(read) > 1:
                return False
            group[node] = read.pop() if read else None

    def in_first_group(node: Node, args: list[Node]) -> Node | None:
        return args[0] if graph.is_flow(node) else first.get(node)

    for timed in system.timed:
        if any(group[node] not in (None, group.get(timed.state)) for node in timed.expressions):
            return False
    for layout, nodes in ((system.states, system.rates), (system.outputs, system.output_values)):
        copies = graph.rewrite(nodes, in_first_group)
        for variable in layout.values():
            if len({copies[index] for index in variable.indices}) > 1:
                return False
            for position, index in enumerate(variable.indices):
                own = position if variable.shape == shape else None
                if group[nodes[index]] not in (None, own):
                    return False
    return True


def _keeps_groups_alike(system: System, node: Node, groups: int) -> bool:
    """Whether it is a scalar that reads no one group, or works on all of them entry by entry."""
    if graph.is_state(node):
        return any(
            v.indices == range(node.index, node.index + node.size) for v in system.states.values()
        )
    if node.op in ("take", "constant") and node.size > 1:
        return not graph.single(node).shaped
    if graph.is_parameter(node) and node.entry is not None:
        return False
    mixes = node.op in ("sum", *graph.MOVES, *graph.PRODUCTS)
    return not mixes and node.size in ((1,) if node.op == "noise" else (1, groups))


def _disease_free_has_groups(model: Model, arrays: list[str], stated: Stated) -> bool:
    """Whether it needs a vector, or gives one, even if each of `arrays` is a single number."""
    try:
        scalar = model.replace(**{name: lookup(model, name)[0] for name in arrays})
    except (ValueError, TypeError, IndexError):  # its own validate() wants vectors
        return True
    shapes = stated(scalar)
    return any(shapes.values()) or (not shapes and bool(stated(model)))
