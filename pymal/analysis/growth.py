"""The rate at which the solutions of a linear delay equation grow."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pymal.analysis.arguments import as_period
from pymal.analysis.drift import Drift
from pymal.analysis.linear import Linear, rightmost_eigenvalue
from pymal.analysis.periodic.floquet import Periodic
from pymal.analysis.roots.search import leading_roots
from pymal.analysis.steady.solving import find_zero
from pymal.analysis.steady.uninfected import outbreak, uninfected
from pymal.errors import AnalysisError


def growth_rate(
    drift: Drift, named: Mapping[str, Any] | None, period: float | None
) -> tuple[float, float]:
    """The exponent of a small outbreak without noise, and what it would be with no tail cut."""
    period = as_period(period)
    if drift.varies:
        value, _, system = Periodic(drift, named, period).growth()
        kernels = system.kernels
    else:
        linear = outbreak(uninfected(drift, named))
        value, kernels = rightmost_root(linear).real, linear.kernels
    return value, max([value, *(kernel.abscissa for kernel in kernels)])


def rightmost_root(linear: Linear) -> complex:
    return max(map(_block_root, linear.blocks()), key=lambda root: root.real)


def _block_root(block: Linear) -> complex:
    """The rightmost root of an irreducible system. Tails are cut only if there is no other."""
    for linear in (
        block,
        replace(block, kernels=tuple(replace(k, cut=True) for k in block.kernels)),
    ):
        if linear.kernels and linear.cooperative:
            if (root := _real_root(linear)) is not None:
                return complex(root)
        elif len(roots := leading_roots(linear)[0]):
            return complex(roots[0])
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
