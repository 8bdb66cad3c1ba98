"""Products of matrices and tensors, as `graph.matmul` and `graph.sparse_product`."""

import math
import string
from collections import Counter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymal.errors import ModelError
from pymal.symbolic import graph
from pymal.symbolic.frozen import Frozen, Pattern
from pymal.symbolic.graph import Node

# Below this many entries, a matrix is not worth looking at for zeros.
_FEWEST_SPARSE = 65
_DENSEST_SPARSE = 0.25


def plain_zeros(node: Node) -> NDArray[np.bool_] | None:
    """Which entries of an array are written as the constant 0, if any are."""
    inner = node.args[0] if node.op == "take" else node
    parts = inner.args if inner.op == "join" else (inner,)
    if node.size < 2 or not any(map(graph.is_constant, parts)):
        return None
    zeros = np.zeros(inner.size, dtype=bool)
    for start, part in zip(graph.starts(parts), parts, strict=True):
        if graph.is_constant(part):
            zeros[start : start + part.size] = graph.constant_value(part) == 0
    zeros = zeros if inner is node else zeros[node.value.array]
    return zeros if zeros.any() else None


def product(a: Node, b: Node, m: int, k: int, n: int) -> Node:
    """As `graph.matmul`, without the work on zeros in a matrix that has many."""
    if sparse := _as_sparse(a, np.arange(m * k).reshape(m, k) if _may_be_sparse(a) else None):
        return sparse_times(*sparse, b, n)
    if sparse := _as_sparse(b, np.arange(k * n).reshape(k, n).T if _may_be_sparse(b) else None):
        return transposed(sparse_times(*sparse, transposed(a, m, k), m), n, m)
    return graph.matmul(a, b, m, k, n)


def _may_be_sparse(node: Node) -> bool:
    return node.size >= _FEWEST_SPARSE and plain_zeros(node) is not None


def _as_sparse(node: Node, places: Any) -> tuple[Pattern, Node] | None:
    if places is None or (zeros := plain_zeros(node)) is None:
        return None
    filled = ~zeros[places]
    # A column of zeros leaves a group out, which may be why it is there: that group may be NaN.
    if filled.mean() > _DENSEST_SPARSE and filled.any(axis=0).all():
        return None
    indptr = np.r_[0, np.cumsum(filled.sum(axis=1))]
    pattern = Pattern(Frozen(indptr), Frozen(np.nonzero(filled)[1]), places.shape[1])
    return pattern, graph.take(node, places[filled])


def transposed(node: Node, rows: int, columns: int) -> Node:
    return graph.take(node, np.arange(node.size).reshape(rows, columns).T)


def sparse_times(pattern: Pattern, data: Node, dense: Node, columns: int) -> Node:
    """A sparse matrix times a dense one with this many columns."""
    if columns == 1:
        return graph.sparse_product(pattern, data, dense)
    # Its Kronecker product with the identity acts on the flat dense matrix.
    rows = np.add.outer(pattern.entry_rows * columns, np.arange(columns)).ravel()
    read = np.add.outer(pattern.indices.array * columns, np.arange(columns)).ravel()
    wide, order = Pattern.from_entries(
        rows, read, (pattern.rows * columns, pattern.columns * columns)
    )
    return graph.sparse_product(wide, graph.take(data, order // max(columns, 1)), dense)


def contract(a: Any, left: str, b: Any, right: str, kept: str) -> tuple[Any, str]:
    """The product of two symbols with lettered axes, summed over shared letters not in `kept`."""
    shared = [letter for letter in left if letter in right]
    paired = "".join(letter for letter in shared if letter in kept)
    summed = "".join(letter for letter in shared if letter not in kept)
    rows, columns = ("".join(c for c in own if c not in shared) for own in (left, right))
    ours, theirs = dict(zip(left, a.shape, strict=True)), dict(zip(right, b.shape, strict=True))
    result = paired + rows + columns
    if paired or not summed or any(ours[letter] != theirs[letter] for letter in summed):
        terms = _along(a, left, result + summed) * _along(b, right, result + summed)
        return terms.sum(tuple(range(len(result), terms.ndim))), result
    sizes = ours | theirs
    m, k, n = (math.prod(sizes[letter] for letter in part) for part in (rows, summed, columns))
    flat = _along(a, left, rows + summed).reshape(m, k) @ _along(
        b, right, summed + columns
    ).reshape(k, n)
    return flat.reshape([sizes[letter] for letter in result]), result


def _along(a: Any, letters: str, order: str) -> Any:
    """`a` with an axis for each letter of `order`, of length 1 if it had none."""
    moved = a.transpose([letters.index(letter) for letter in order if letter in letters])
    return moved.reshape([a.shape[letters.index(c)] if c in letters else 1 for c in order])


def einsum(subscripts: str, *operands: Any) -> Any:
    """``np.einsum`` of symbols, two at a time from the left."""
    try:  # NumPy checks the subscripts and the shapes, and computes nothing
        stand_ins = [np.broadcast_to(0.0, operand.shape) for operand in operands]
        np.einsum_path(subscripts, *stand_ins, optimize=False)
    except ValueError as error:
        shapes = " and ".join(str(operand.shape) for operand in operands)
        raise ModelError(
            f"np.einsum({subscripts!r}) does not fit shapes {shapes}: {error}"
        ) from None
    terms, output = _spelt_out(subscripts, [operand.ndim for operand in operands])
    result, letters = None, ""
    for position, (operand, own) in enumerate(zip(operands, terms, strict=True)):
        later = output + "".join(terms[position + 1 :])
        operand, own = _alone(operand, own, letters + later)
        if result is None:
            result, letters = operand, own
        else:
            result, letters = contract(result, letters, operand, own, later)
    return _along(result, letters, output)


def _spelt_out(subscripts: str, ranks: list[int]) -> tuple[list[str], str]:
    """The letters of each operand and of the result, with no ellipsis."""
    inputs, arrow, output = subscripts.replace(" ", "").partition("->")
    terms = inputs.split(",")
    hidden = [rank - len(term.replace("...", "")) for term, rank in zip(terms, ranks, strict=True)]
    spare = "".join(c for c in string.ascii_letters if c not in subscripts)[: max(hidden)]
    if not arrow:
        once = (letter for letter, count in Counter(inputs).items() if count == 1)
        output = "..." + "".join(sorted(filter(str.isalpha, once)))
    spelt = [t.replace("...", spare[len(spare) - n :]) for t, n in zip(terms, hidden, strict=True)]
    return spelt, output.replace("...", spare)


def _alone(a: Any, letters: str, needed: str) -> tuple[Any, str]:
    """`a` with diagonals taken for repeated letters, and summed over those not `needed`."""
    for letter in dict.fromkeys(letters):
        while letters.count(letter) > 1:
            first, last = letters.index(letter), letters.rindex(letter)
            a = np.diagonal(a, 0, first, last)
            letters = letters[:first] + letters[first + 1 : last] + letters[last + 1 :] + letter
    unneeded = tuple(axis for axis, letter in enumerate(letters) if letter not in needed)
    return a.sum(unneeded) if unneeded else a, "".join(c for c in letters if c in needed)


def tensordot(a: Any, b: Any, axes: Any = 2) -> Any:
    ours, theirs = axes if np.iterable(axes) else (range(-axes, 0), range(axes))
    left = string.ascii_letters[: a.ndim]
    right = list(string.ascii_letters[a.ndim : a.ndim + b.ndim])
    ours, theirs = (np.atleast_1d(side).tolist() for side in (ours, theirs))
    if [a.shape[i] for i in ours] != [b.shape[j] for j in theirs]:
        raise ModelError(
            f"The equations multiply shapes {a.shape} and {b.shape} along axes {ours} and "
            f"{theirs}: give axes of the same lengths."
        )
    for i, j in zip(ours, theirs, strict=True):
        right[j] = left[i]
    return contract(a, left, b, "".join(right), "")[0]


def kron(a: Any, b: Any) -> Any:
    rank = max(a.ndim, b.ndim)
    ours, theirs = ((1,) * (rank - x.ndim) + x.shape for x in (a, b))
    outer = a.reshape([n for size in ours for n in (size, 1)]) * b.reshape(
        [n for size in theirs for n in (1, size)]
    )
    return outer.reshape([m * n for m, n in zip(ours, theirs, strict=True)])
