"""The dominant eigenvalue of a periodic problem whose eigenfunction is positive."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pymal.analysis.periodic.cyclic import Cyclic
from pymal.analysis.periodic.inverses import inverse
from pymal.analysis.progress import advance
from pymal.parameters.fields import Floats

Pencil = Callable[[float], tuple[Any, Any]]
"""A matrix that has a positive inverse above the eigenvalue, and its derivative."""


def dominant(
    system: Cyclic,
    pencil: Pencil,
    start: float,
    scale: float,
    *,
    stride: float = np.inf,
    negative: bool = False,
) -> float | None:
    """The largest value at which `pencil` is singular. None if the mesh cannot resolve it.

    Whether a solution stays positive tells on which side a trial lies, so bisection is safe, and
    inverse iteration gives Newton steps once it is near. A value of size `scale` counts as small,
    and no step goes further down than `stride` or the present distance from 0. If the value
    is known to be `negative`, no step passes 0.
    """
    from scipy import sparse

    mesh = system.mesh
    value, below, above, rise = start, -np.inf, np.inf, scale
    envelope = np.ones((system.size, len(mesh.widths)))
    last = np.inf
    for _ in range(120):
        advance()
        matrix, slope = pencil(value)
        # Scaling by the size of the solution at each time spares its troughs from rounding.
        by_time = np.repeat(_profile(envelope)[1], mesh.order)
        sizes = np.tile(by_time, system.unknowns // mesh.size)
        shrink, grow = sparse.diags(1 / sizes), sparse.diags(sizes)
        source = np.zeros(system.unknowns)
        source[: by_time.size * system.size] = np.repeat(envelope, mesh.order, axis=1).ravel()
        try:
            solve = inverse(system, shrink @ matrix @ grow)
        except RuntimeError:
            value += 1e-14 * (abs(value) + scale)
            continue
        with np.errstate(all="ignore"):
            vector = sizes * solve(source / sizes)
            positive = bool((_readings(_means(system, vector), envelope) > 0).all())
            for _ in range(6):
                before = vector / np.abs(vector).max()
                vector = sizes * solve(slope @ before / sizes)
            means = _means(system, vector)
            readings = _readings(means, np.abs(means))
            steps = _readings(_means(system, before), np.abs(means)) / readings
        step = float(np.median(steps))
        one_sign = (readings > 0).all() or (readings < 0).all()
        near = one_sign and np.ptp(steps) < 0.2 * abs(step)
        if near:
            size = abs(step) / (abs(value) + scale)
            if size < 1e-9 and (
                size < 1e-13 or np.ptp(steps) < 1e-4 * abs(step) or size > last / 2
            ):
                return value - step
            last = size
        if (positive or near) and np.isfinite(means).all():
            envelope = np.maximum(np.abs(means) / np.abs(means).max(), 1e-280)
        if step > 0 if near else positive:
            above = value
        else:
            below = value
        if near or (positive and step > 0):
            value -= min(step, max(stride, abs(value)))
        elif positive:
            value -= min(rise, stride)
        elif above == np.inf:
            value, rise = min(value + rise, value / 4 if negative else np.inf), 4 * rise
        if not below < value < above:
            value = (below + above) / 2
            if not above - below > 1e-15 * (abs(value) + scale):
                break
    return None


def _means(system: Cyclic, vector: Floats) -> Floats:
    states = vector[: system.size * system.mesh.size].reshape(system.size, -1)
    return system.mesh.element_means(states)


def _profile(sizes: Floats) -> tuple[Floats, Floats]:
    """A size for each state and one for each element, whose product is roughly `sizes`."""
    by_state = sizes.max(axis=1)
    by_element = (sizes / by_state[:, None]).max(axis=0)
    return by_state, by_element


def _readings(means: Floats, sizes: Floats) -> Floats:
    """Sums over each element and over each state, in which a fast state's noise is lost."""
    relative = means / np.outer(*_profile(sizes))
    return np.concatenate([relative.sum(axis=0), relative.sum(axis=1)])
