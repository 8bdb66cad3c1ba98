"""Which Wiener processes act, and on what."""

from collections.abc import Callable
from typing import Any

import numpy as np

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


def diffusion(system: System) -> dict[str, dict[int, Node]]:
    """For each noise, its coefficient in the equation of each state that it enters."""
    if "diffusion" not in system.cache:
        found: dict[str, dict[int, Node]] = {name: {} for name in system.noises}
        for index, rate in enumerate(system.rates):
            noisy = graph.ordered([rate], lambda node: not node.depends & graph.ON_NOISE)
            quiet = {node: graph.ZERO for node in noisy if not node.depends & graph.ON_NOISE}
            for node in noisy:
                if node.op == "noise":
                    (found[node.value][index],) = differentiate([rate], quiet | {node: graph.ONE})
        system.cache["diffusion"] = found
    coefficients: dict[str, dict[int, Node]] = system.cache["diffusion"]
    return coefficients


def active_noises(system: System, leaf: Callable[[Node], Any]) -> tuple[str, ...]:
    """The noises whose intensity is not zero. `leaf` gives parameters, as numbers or arrays."""
    if not system.noises:
        return ()
    if "intensities" not in system.cache:
        roots = [node for by_state in diffusion(system).values() for node in by_state.values()]
        order = _products(roots)
        system.cache["intensities"] = order, [node for node in order if not node.depends]
    order, factors = system.cache["intensities"]
    values = evaluate(factors, leaf)
    zero = {
        node
        for node, value in zip(factors, values, strict=True)
        if not (value if isinstance(value, float) else np.any(value))
    }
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


def _products(roots: list[Node]) -> list[Node]:
    """The nodes through which a zero can reach `roots`, operands first."""
    order = graph.ordered(roots)
    wanted = set(roots)
    for node in reversed(order):
        if node in wanted and node.depends:
            positions = _ZERO_IF_ANY.get(node.op) or _ZERO_IF_ALL.get(node.op, ())
            wanted.update(node.args[i] for i in positions)
    return [node for node in order if node in wanted]
