"""Dominant eigenvalues of large matrices, each enclosed between bounds that prove it.

For K >= 0 and x > 0, the y that solves (s - K) y = x is positive exactly if s is above the spectral
radius, and the radius then lies between the least and the largest of s - x / y (Collatz and
Wielandt). That holds however the eigenvalues cluster, and whether or not K is reducible.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import TypeAlias

import numpy as np

from pymal.analysis.factors import Factors
from pymal.analysis.matrices import Indices, Matrix, Sparse, among, plus_diagonal, require_dense
from pymal.parameters.fields import Floats

Resolvent: TypeAlias = Callable[[float], Callable[[Floats], Floats]]
"""From a shift s, the function that takes x to y."""

_WIDTH = 2e-14
"""Of the final bounds, relative to the largest rate."""


def perron_root(resolvent: Resolvent, ratios: Floats, scale: float = 0.0) -> float:
    """Noda's inverse iteration, with trials below the upper bound where that gains little.

    `ratios` are the sums of the rows, and `scale` is the size of any negative diagonal. The lower
    bound of an eigenvector that dies away along a chain of patches comes only from such a trial.
    """
    low, high = float(ratios.min()), float(ratios.max())
    vector, gain, slow = np.ones(len(ratios)), np.inf, False
    for _ in range(200):
        width = _WIDTH * max(abs(high), scale)
        if high - low <= width:
            return high
        # Well clear of the root, where an iterative solver would stall.
        before, shift = high, high + 1e5 * width
        if slow:
            shift = high - min((high - low) / 2, max(4 * gain, 0.9 * width))
        try:
            solve = resolvent(shift)
            for _ in range(3):
                image = solve(vector)
                if not np.isfinite(image).all():
                    raise OverflowError
                if not (image > 0).all():
                    low = shift
                    break
                ratios = shift - vector / image
                low, high = max(low, float(ratios.min())), min(high, float(ratios.max()))
                vector = np.maximum(image / image.max(), 1e-200)
                if high - low <= width:
                    break
        except np.linalg.LinAlgError:
            low = shift  # It is an eigenvalue.
        if low == shift:
            slow = False
        else:
            slow, gain = before - high > gain / 4 or before - high < 1e3 * width, before - high
    raise OverflowError


def rightmost_eigenvalue(matrix: Matrix) -> float:
    """The largest real part of an eigenvalue."""
    if not isinstance(matrix, Sparse):
        return float(np.linalg.eigvals(matrix).real.max())
    matrix = matrix.expanded.within_classes()
    label = matrix.classes[: matrix.size]
    mixed = np.isin(label, matrix.classes[matrix.lowered()])
    found = -np.inf
    if not mixed.all():
        with suppress(OverflowError):
            found = _of_metzler(among(matrix, ~mixed))
        if found == -np.inf:
            mixed[:] = True
    return max([found, *(rightmost_eigenvalue(block) for block in _blocks(matrix, label[mixed]))])


def _blocks(matrix: Sparse, labels: Indices) -> list[Floats]:
    """The classes with these labels, as arrays."""
    order = np.argsort(matrix.classes, kind="stable")
    ends = np.r_[0, np.cumsum(np.bincount(matrix.classes))]
    blocks = []
    for label in np.unique(labels):
        part = order[ends[label] : ends[label + 1]]
        size = int((part < matrix.size).sum())
        require_dense(size, "Where infected states lower each other's rates, this needs a matrix")
        blocks.append(np.asarray(Sparse.of(matrix.whole[part][:, part], size)))
    return blocks


def _of_metzler(matrix: Sparse) -> float:
    """Of a matrix that is not negative off its diagonal."""
    negated = -matrix

    def resolvent(shift: float) -> Callable[[Floats], Floats]:
        return Factors(plus_diagonal(negated, shift), m_matrix=True).solve

    scale = float(np.abs(matrix.diagonal()).max())
    return perron_root(resolvent, matrix @ np.ones(len(matrix)), scale)
