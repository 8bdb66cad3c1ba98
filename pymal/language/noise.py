"""Which Wiener processes act, and on what."""

from collections.abc import Callable
from itertools import compress
from typing import Any

import numpy as np

from pymal.caching import kept, kept_by_arguments
from pymal.language.system import System
from pymal.symbolic import graph
from pymal.symbolic.calculus import differentiate, evaluate
from pymal.symbolic.graph import Node

# A product is zero if a factor is; a sum or a choice, if all its parts are.
_ZERO_IF_ANY = {"multiply": (0, 1), "divide": (0,), "delayed": (0,)}
_ZERO_IF_ALL = {
    "add": (0, 1),
    "subtract": (0, 1),
    "where": (1, 2),
    "negative": (0,),
    **dict.fromkeys(graph.MARKS, (0,)),
    "sqrt": (0,),
    "absolute": (0,),
}


@kept
def diffusion(system: System) -> dict[str, dict[int, Node]]:
    """For each noise, its coefficient in the equation of each state that it enters."""
    found: dict[str, dict[int, Node]] = {name: {} for name in system.noises}
    for index, rate in enumerate(system.rates):
        noisy = graph.ordered([rate], lambda node: not node.depends & graph.ON_NOISE)
        quiet = {node: graph.ZERO for node in noisy if not node.depends & graph.ON_NOISE}
        for node in noisy:
            if node.op == "noise":
                (found[node.value][index],) = differentiate([rate], quiet | {node: graph.ONE})
    return found


def active_noises(system: System, leaf: Callable[[Node], Any]) -> tuple[str, ...]:
    """The noises whose intensity is not zero. `leaf` gives parameters, as numbers or arrays."""
    if not system.noises:
        return ()
    factors = _products(system)[1]
    values = [leaf(n) for n in factors] if _are_plain(system) else evaluate(factors, leaf)
    return _active(system, tuple([not (v if type(v) is float else np.any(v)) for v in values]))


@kept
def _are_plain(system: System) -> bool:
    return all(map(graph.is_parameter, _products(system)[1]))


@kept_by_arguments(16)
def _active(system: System, vanishing: tuple[bool, ...]) -> tuple[str, ...]:
    order, factors = _products(system)
    zero = set(compress(factors, vanishing))
    for node in order:
        if not node.depends:
            continue
        if any(node.args[i] in zero for i in _ZERO_IF_ANY.get(node.op, ())) or (
            node.op in _ZERO_IF_ALL and all(node.args[i] in zero for i in _ZERO_IF_ALL[node.op])
        ):
            zero.add(node)
    return tuple(
        name for name, by_state in diffusion(system).items() if not zero >= set(by_state.values())
    )


@kept
def _products(system: System) -> tuple[list[Node], list[Node]]:
    """The nodes through which a zero can reach a noise's coefficient, and those of parameters."""
    roots = [node for by_state in diffusion(system).values() for node in by_state.values()]
    order = graph.ordered(roots)
    wanted = set(roots)
    for node in reversed(order):
        if node in wanted and node.depends:
            positions = _ZERO_IF_ANY.get(node.op) or _ZERO_IF_ALL.get(node.op, ())
            wanted.update(node.args[i] for i in positions)
    order = [node for node in order if node in wanted]
    return order, [
        n for n in order if not n.depends and (n is graph.ZERO or not graph.is_constant(n))
    ]
