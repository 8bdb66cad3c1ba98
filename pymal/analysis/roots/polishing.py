"""Refining guesses of characteristic roots, multiple ones and close clusters too."""

import numpy as np

from pymal.analysis.evaluator import Indices
from pymal.analysis.linear import Complexes, Linear, classes
from pymal.analysis.roots.counting import logarithm


def polished(block: Linear, guesses: Complexes, scale: float) -> Complexes:
    """The roots that guesses on and above the real axis stand for, with their conjugates.

    Guesses that coincide are one multiple root. Each is refined by Newton's method with the other
    roots divided out (the Ehrlich-Aberth iteration), and dropped if it turns out to be no root.
    A root of size `scale` counts as small.
    """
    if not len(guesses):
        return guesses
    guesses = _with_conjugates(guesses)
    for width in (1e-4, 1e-8):
        guesses = _with_conjugates(_resolved(block, guesses, scale, width))
    groups = _clusters(guesses, scale, 1e-11)
    start = np.array([_centre(guesses[group]) for group in groups])
    times = np.array([len(group) for group in groups])[start.imag >= 0]
    start = start[start.imag >= 0]
    roots, sizes = start.copy(), np.abs(start) + scale
    paired, moving = start.imag > 0, np.ones(len(start), dtype=bool)
    least = np.full(len(start), np.inf)
    for _ in range(60):
        others, weights = np.r_[roots, roots[paired].conj()], np.r_[times, times[paired]]
        active = np.flatnonzero(moving)
        with np.errstate(all="ignore"):
            pull = weights / (roots[active, None] - others)
            pull[~np.isfinite(pull)] = 0.0
            step = times[active] / (logarithm(block, roots[active])[1] - pull.sum(axis=1))
        step = np.where(np.isfinite(step), np.where(paired[active], step, step.real), 0.0)
        length = np.abs(step) / sizes[active]
        # Rounding splits a defective root; the steps then stop shrinking, and are not taken.
        taken = ((length < least[active]) | (least[active] > 1e-8)) & (length < 3e-2)
        roots[active[taken]] -= step[taken]
        least[active] = np.minimum(length, least[active])
        moving[active] = taken & (length > 1e-12)
        if not moving.any():
            break
    genuine = (least < 3e-5) & (np.abs(roots - start) < 3e-2 * sizes)
    roots, paired = (np.repeat(array[genuine], times[genuine]) for array in (roots, paired))
    return np.concatenate([roots, roots[paired].conj()])


def _with_conjugates(roots: Complexes) -> Complexes:
    return np.concatenate([roots, roots[roots.imag > 0].conj()])


def _clusters(roots: Complexes, scale: float, width: float) -> list[Indices]:
    return classes(np.abs(roots[:, None] - roots) < width * (np.abs(roots) + scale))


def _centre(cluster: Complexes) -> complex:
    """The mean, exactly real if the cluster holds its own conjugates."""
    mean = complex(cluster.mean())
    return complex(mean.real) if cluster.imag.min() <= 0 <= cluster.imag.max() else mean


def _resolved(block: Linear, guesses: Complexes, scale: float, width: float) -> Complexes:
    """The guesses on and above the axis, each cluster replaced by the roots of the tangent matrix.

    Newton's method closes in slowly on a repeated root; this does so quadratically.
    """
    found = []
    for group in _clusters(guesses, scale, width):
        cluster = guesses[group]
        centre = _centre(cluster)
        if 1 < len(cluster) <= block.size and centre.imag >= 0:
            from scipy.linalg import eigvals

            matrix, slope = block.characteristic(centre if centre.imag else centre.real)
            with np.errstate(all="ignore"):
                steps = eigvals(matrix, slope)
            roots = centre - steps[np.argsort(np.abs(steps))[: len(cluster)]]
            near = np.abs(roots - centre).max() < 10 * width * (abs(centre) + scale)
            if near and (centre.imag or (roots.imag > 0).sum() == (roots.imag < 0).sum()):
                cluster = roots
        found.append(cluster[cluster.imag >= 0])
    return np.concatenate(found)
