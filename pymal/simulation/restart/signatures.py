"""A number for each expression that is the same however its arithmetic is arranged.

Each expression is evaluated exactly, modulo a large prime, at a point that the names of its leaves
decide. Any other operation is a hash of its operands. So sums and products may be reordered,
expanded or factored, while a different threshold or the smallest added term always shows, which
would not be so for values in floating point. Signatures go into files: never change them.
"""

import hashlib
import math
from collections.abc import Callable, Iterable
from fractions import Fraction
from typing import Any

import numpy as np

from pymal.language.system import System
from pymal.symbolic import graph
from pymal.symbolic.graph import Node
from pymal.symbolic.scalars import entries

# Not of the form 2**k - 1, modulo which the powers of two repeat.
_PRIME = 2**64 - 59
_FEW = 100
_SYMMETRIC = ("minimum", "maximum", "equal", "not_equal")


def add_signatures(
    found: dict[Node, int], roots: Iterable[Node], system: System, describe: Callable[[Any], str]
) -> None:
    """Add those of scalar `roots` and all under them. `describe` gives a distribution's text."""
    for node in graph.ordered(roots, found.__contains__):
        if node in found:
            continue
        operands = [found[arg] for arg in node.args]
        if node.op == "state":
            found[node] = _hashed("state", system.labels[node.value])
        elif node.op == "law":
            found[node] = _hashed("law", describe(node.value), *operands)
        else:
            found[node] = _signature(node, operands) % _PRIME


def with_signed_products(
    found: dict[Node, int], roots: Iterable[Node], system: System, describe: Callable[[Any], str]
) -> list[Node]:
    """`roots`, with leaves for the entries of products by a matrix of parameters.

    Their signatures are added without unrolling the products, which takes ten times as long.
    """

    def of_entries(node: Node) -> Any:
        if graph.is_parameter(node) and node.size > 1:
            return np.array([_hashed("parameter", node.name, i) for i in range(node.size)], object)
        add_signatures(found, entries(node), system, describe)
        return np.array([found[entry] for entry in entries(node)], object)

    def rule(node: Node, args: list[Node]) -> Node | None:
        if node.op != "matmul" or not any(graph.is_parameter(a) and a.size > _FEW for a in args):
            return None
        m, k, n = node.value
        product = of_entries(args[0]).reshape(m, k) @ of_entries(args[1]).reshape(k, n) % _PRIME
        if not product.all():  # the constant 0, which simplifies whatever reads it
            return None
        leaves = [graph.parameter(f" product {signature}") for signature in product.flat]
        found.update(zip(leaves, product.flat, strict=True))
        return graph.join(leaves)

    return graph.rewrite(roots, rule)


def _signature(node: Node, operands: list[int]) -> int:
    match node.op, operands:
        case "constant", _:
            return _constant(node.value)
        case "parameter", _:
            return _hashed("parameter", *node.value)
        case "time", _:
            return _hashed("time", node.value.scheduled)
        case op, [a] if op in graph.MARKS:
            return a
        case "negative", [a]:
            return -a
        case "add", [a, b]:
            return a + b
        case "subtract", [a, b]:
            return a - b
        case "multiply", [a, b]:
            return a * b
        case "divide", [a, b] if b:
            return a * pow(b, -1, _PRIME)
        case "power", [a, _] if a and _is_small_integer(node.args[1]):
            return pow(a, int(node.args[1].value), _PRIME)
        case "sqrt", [a]:
            return _hashed("power", None, a, _constant(0.5))
    return _hashed(node.op, node.value, *(sorted(operands) if node.op in _SYMMETRIC else operands))


def _is_small_integer(node: Node) -> bool:
    return bool(node.op == "constant" and abs(node.value) < 1e6 and node.value.is_integer())


def _constant(value: float) -> int:
    if not math.isfinite(value):
        return _hashed("constant", value)
    # Rounded, because constants are folded with the machine's own exp and log.
    decimal = Fraction(f"{value:.14g}")
    return decimal.numerator * pow(decimal.denominator, -1, _PRIME) % _PRIME


def _hashed(*parts: object) -> int:
    text = "\n".join(map(str, parts)).encode(errors="surrogatepass")
    return int.from_bytes(hashlib.sha256(text).digest()[:16]) % _PRIME
