"""The rightmost characteristic root of a small outbreak in a disease-free equilibrium."""

from dataclasses import replace
from functools import cache

import numpy as np

from pymal.analysis.linear import Linear, rightmost_eigenvalue
from pymal.analysis.matrices import finite, plus_diagonal, rows_times
from pymal.analysis.motion import in_motion
from pymal.analysis.roots.search import leading_roots
from pymal.analysis.steady.solving import find_zero
from pymal.analysis.steady.uninfected import Uninfected, outbreak
from pymal.errors import AnalysisError
from pymal.language.values import number


def rightmost_root(found: Uninfected, linear: Linear) -> complex:
    """`linear` is the `outbreak`. The root is -inf if all infection ends in a finite time."""
    return rightmost_with_waits(found, with_waits(found, linear))


def with_waits(found: Uninfected, linear: Linear) -> Linear:
    """The `outbreak` `linear`, with the waits of any timed states as the delays that they are."""
    if not found.drift.system.timed:
        return linear
    motion = in_motion(found.drift, found.state, outbreak=True, contents=True)
    return outbreak(found._replace(drift=motion.drift, state=motion.state))


def rightmost_with_waits(found: Uninfected, linear: Linear) -> complex:
    """As `rightmost_root`, from what `with_waits` gave."""
    if linear.sparse:
        # Thousands of parts are searched at once, if their transforms all exist at the root.
        whole = linear.without_differences().decoupled()
        if whole.cooperative and (root := _real_root(whole)) is not None:
            return complex(root)
    blocks = linear.parts()
    if all(block.cooperative for block in blocks if block.timed.any()):
        return max(map(_block_root, blocks), key=lambda root: root.real)
    # The general search needs a rate for each state, so it is told which roots to pass over.
    drift = found.drift
    surplus = [-number(drift.model, s.loss) for i, s in drift.stages.items() if drift.infected[i]]
    motion = in_motion(drift.written, found.state, outbreak=True)
    surplus += [root for index, root in motion.surplus.items() if drift.infected[index]]
    return _block_root(outbreak(found._replace(drift=motion.drift, state=motion.state)), surplus)


def _block_root(block: Linear, ignored: list[float] | None = None) -> complex:
    """The rightmost root of an irreducible system. Tails are cut only if there is no other."""
    if block.timed.any() and not block.lag and (block.sparse or not block.transits):
        return complex(-np.inf)
    for linear in (
        block,
        replace(block, transits=tuple(replace(k, cut=True) for k in block.transits)),
    ):
        if (linear.transits or linear.sparse) and linear.cooperative and not ignored:
            if (root := _real_root(linear)) is not None:
                return complex(root)
        elif len(roots := leading_roots(linear, ignored or ())[0]):
            return complex(roots[0])
    raise AnalysisError("The linearised equations decay too fast for their rate to be found.")


def _real_root(linear: Linear) -> float | None:
    """The rightmost root of a cooperative system. None if a transform diverges before it."""
    timed, lag = linear.timed, linear.lag
    if not lag:
        return None if timed.any() else rightmost_eigenvalue(linear.jacobian(linear.survival))
    # A content has no rate of its own: any pace gives the same root.
    pace = np.where(timed, 1 / lag, 1.0)

    @cache
    def excess(z: float) -> float:
        # It falls as z rises.
        with np.errstate(all="ignore"):
            matrix = linear.jacobian(linear.transforms(z))
            matrix = plus_diagonal(rows_times(matrix, pace), z * timed)
        return rightmost_eigenvalue(matrix) - z if finite(matrix) else np.inf

    start = excess(0.0)
    if start == 0:
        return 0.0
    near, far = 0.0, np.sign(start) * min(2 * abs(start), 1 / lag)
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
