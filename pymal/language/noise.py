"""Which Wiener processes act, and on what."""

from collections.abc import Callable, Iterable
from itertools import compress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymal.caching import kept, kept_by_arguments
from pymal.language.system import System
from pymal.symbolic import graph
from pymal.symbolic.calculus import computed, differentiate, evaluate
from pymal.symbolic.graph import Node

Mask = NDArray[np.bool_]

# These are zero where their first operand is.
_KEEP_ZERO = ("divide", "delayed", "negative", "sqrt", "absolute", *graph.MARKS)
_ARRAY_OPERATIONS = ("sum", *graph.MOVES, *graph.PRODUCTS)


@kept
def diffusion(system: System) -> dict[str, dict[int, Node]]:
    """For each noise, its coefficient in the equation of each state that it enters."""
    system = system.scalar
    found: dict[str, dict[int, Node]] = {name: {} for name in system.noises}
    for index, rate in enumerate(system.rates):
        noisy = graph.ordered([rate], lambda node: not node.depends & graph.ON_NOISE)
        quiet = {node: graph.ZERO for node in noisy if not node.depends & graph.ON_NOISE}
        for node in noisy:
            if node.op == "noise":
                (found[node.value][index],) = differentiate([rate], quiet | {node: graph.ONE})
    return found


def noise_part(rate: Node, names: Iterable[str]) -> Node:
    """What the noises with these `names` add to a scalar rate."""
    live = set(names)
    noisy = graph.ordered([rate], lambda node: not node.depends & graph.ON_NOISE)
    direction = {node: graph.ZERO for node in noisy if not node.depends & graph.ON_NOISE}
    direction |= {node: node for node in noisy if node.op == "noise" and node.value in live}
    return differentiate([rate], direction)[0]


def active_noises(system: System, leaf: Callable[[Node], Any]) -> tuple[str, ...]:
    """The noises whose intensity is not zero. `leaf` gives parameters, as numbers or arrays."""
    if not system.noises:
        return ()
    factors = _products(system)[1]
    values = [leaf(n) for n in factors] if _are_plain(system) else evaluate(factors, leaf)
    pairs = zip(factors, values, strict=True)
    return _active(
        system, tuple([bool(v) if type(v) is float else _nonzero(n, v) for n, v in pairs])
    )


def _nonzero(node: Node, value: Any) -> bytes:
    """A mask of the entries that are not zero in every row."""
    return bytes(np.reshape(value, (-1, node.size)).any(axis=0).tobytes())


@kept
def _are_plain(system: System) -> bool:
    return all(map(graph.is_parameter, _products(system)[1]))


@kept_by_arguments(16)
def _active(system: System, of_factors: tuple[bool | bytes, ...]) -> tuple[str, ...]:
    order, factors = _products(system)
    nonzero = {
        node: np.frombuffer(mask, dtype=bool) if isinstance(mask, bytes) else np.array([mask])
        for node, mask in zip(factors, of_factors, strict=True)
    }
    for node in order:
        if node not in nonzero:
            nonzero[node] = np.broadcast_to(_may_be_nonzero(node, nonzero), node.size)
    # From the rates down: the entries whose value reaches one of them.
    felt = {rate: np.ones(rate.size, dtype=bool) for rate in system.rates}
    live: set[str] = set()
    for node in reversed(system.nodes):
        if node not in felt or not node.depends & graph.ON_NOISE:
            continue
        if node.op == "noise":
            live.update(compress(graph.noise_names(node), felt[node]))
        for arg, mask in _passed_on(node, felt[node], nonzero):
            if arg.depends & graph.ON_NOISE:
                felt[arg] = felt.get(arg, False) | (
                    mask if arg.size > 1 else mask.any(keepdims=True)
                )
    return tuple(name for name in system.noises if name in live)


def _may_be_nonzero(node: Node, nonzero: dict[Node, Mask]) -> Any:
    if graph.is_constant(node):
        return graph.constant_value(node) != 0
    if node.op in _KEEP_ZERO:
        return nonzero[node.args[0]]
    masks = [nonzero[arg] for arg in _deciding(node)]
    if node.op in _ARRAY_OPERATIONS:
        return computed(node, [1.0 * (m if len(m) > 1 else m[0]) for m in masks]) != 0
    if node.op == "where":
        first, second = _branches(node)
        return (first & masks[0]) | (second & masks[1])
    if node.op == "multiply":
        return masks[0] & masks[1]
    return masks[0] | masks[1] if masks else True


def _branches(node: Node) -> tuple[Any, Any]:
    """The entries of a ``where`` that may take its first branch, and its second."""
    if not graph.is_constant(node.args[0]):
        return True, True
    chosen = graph.constant_value(node.args[0]) != 0
    return chosen, ~chosen


def _passed_on(node: Node, felt: Mask, nonzero: dict[Node, Mask]) -> list[tuple[Node, Any]]:
    """The entries of its noisy operands that reach the `felt` entries of `node`."""
    if not node.args:
        return []
    a, b = node.args[0], node.args[-1]
    first_is_noisy = a.depends & graph.ON_NOISE
    match node.op:
        case "multiply":
            return [(a, felt & nonzero[b])] if first_is_noisy else [(b, felt & nonzero[a])]
        case "where":
            return [(x, felt & m) for x, m in zip(node.args[1:], _branches(node), strict=True)]
        case "take":
            return [(a, _marked(node.value.array[felt], a.size))]
        case "join":
            return list(zip(node.args, np.split(felt, graph.starts(node.args)[1:]), strict=True))
        case "sum":
            return [(a, np.repeat(felt, a.size // node.size))]
        case "matmul":
            m, k, n = node.value
            if first_is_noisy:
                return [(a, (felt.reshape(m, n) @ nonzero[b].reshape(k, n).T).ravel())]
            return [(b, (nonzero[a].reshape(m, k).T @ felt.reshape(m, n)).ravel())]
        case "sparse_product":
            stored, columns = felt[node.value.entry_rows], node.value.indices.array
            if first_is_noisy:
                return [(a, stored & nonzero[b][columns])]
            return [(b, _marked(columns[stored & nonzero[a]], b.size))]
    return [(arg, felt) for arg in node.args]


def _marked(indices: Any, size: int) -> Mask:
    mask: Mask = np.bincount(indices, minlength=size) > 0
    return mask


def _deciding(node: Node) -> tuple[Node, ...]:
    """The operands through which a zero can reach `node`."""
    if node.op in _KEEP_ZERO:
        return node.args[:1]
    if node.op == "where":
        return node.args[1:]
    return node.args if node.op in ("add", "subtract", "multiply", *_ARRAY_OPERATIONS) else ()


@kept
def _products(system: System) -> tuple[list[Node], list[Node]]:
    """The nodes through which a zero can reach a noise's coefficient, and those of parameters."""
    wanted: set[Node] = set()
    for node in reversed(system.nodes):
        if node.depends & graph.ON_NOISE:
            if node.op in ("multiply", *graph.PRODUCTS):
                wanted.update(arg for arg in node.args if not arg.depends & graph.ON_NOISE)
        elif node in wanted and node.depends:
            wanted.update(_deciding(node))
    order = [node for node in system.nodes if node in wanted]
    return order, [node for node in order if not node.depends and not graph.is_constant(node)]
