"""The rate at which the solutions of a linear delay equation grow."""

from dataclasses import replace

import numpy as np

from pymal.analysis.linear import Linear, rightmost_eigenvalue
from pymal.analysis.reproduction import find_zero
from pymal.analysis.roots import leading_roots
from pymal.errors import AnalysisError


def growth_rate(linear: Linear) -> tuple[float, float]:
    """The real part of the rightmost root, and the growth rate with no tail cut."""
    value = max(block_root(block)[0].real for block in linear.blocks())
    tails = [kernel.abscissa for kernel in linear.distinct]
    return value, max([value, *tails])


def block_root(block: Linear) -> tuple[complex, Linear]:
    """The rightmost root of an irreducible system, and the system with the tails that gave it."""
    for linear in (
        block,
        replace(block, kernels=tuple(replace(k, cut=True) for k in block.kernels)),
    ):
        if linear.kernels and linear.cooperative:
            if (root := _real_root(linear)) is not None:
                return complex(root), linear
        elif len(roots := leading_roots(linear)[0]):
            return complex(roots[0]), linear
    raise AnalysisError("The linearised equations decay too fast for their rate to be found.")


def _real_root(linear: Linear) -> float | None:
    """The rightmost root of a cooperative system. None if a transform diverges before it."""

    def excess(z: float) -> float:
        # It falls as z rises, with a slope of -1 or steeper.
        with np.errstate(all="ignore"):
            matrix = linear.jacobian(linear.transforms(z))
        return rightmost_eigenvalue(matrix) - z if np.isfinite(matrix).all() else np.inf

    start = excess(0.0)
    if start == 0:
        return 0.0
    near, far = 0.0, np.sign(start) * min(2 * abs(start), 1 / linear.lag)
    wall = linear.edge
    for _ in range(200):
        if far <= wall:
            far = (near + wall) / 2
            if near - wall < 1e-14 * -wall:
                break
        value = excess(far)
        if value == np.inf:
            wall = far
        elif value * start <= 0:
            return find_zero(excess, near, far)
        else:
            near, far = far, 2 * far
    return None
