"""A wait's density on few panels, since each costs a piece of work at every time of a mesh."""

from functools import lru_cache

import numpy as np
from numpy.polynomial import chebyshev

from pymal.delays import Distribution
from pymal.delays.base import Measure
from pymal.delays.inside import Inside
from pymal.delays.panels import ORDER, Panels

_TERMS = 14
"""Of the polynomial that may stand for several panels."""


@lru_cache(maxsize=64)
def coarsened(wait: Distribution, least: float) -> Measure:
    """The cut law of `wait`, with no panel narrower than `least`."""
    waits, masses, panels = wait._cut
    narrow = panels.high - panels.low < least
    few, panels = panels.select(narrow), panels.select(~narrow)
    if not isinstance(wait, Inside):
        return Measure(np.r_[waits, few.low], np.r_[masses, few.masses], _fewer(panels))
    # In a winter all who enter stay at the very start of their wait.
    end = panels.low.min(initial=wait.reach, keepdims=True)
    return Measure(panels=_fewer(Panels.joined([Panels.flat(np.zeros(1), end, end), panels])))


def _fewer(panels: Panels) -> Panels:
    """The same density to 11 digits of each panel's largest value, with no overlaps."""
    if not len(panels.low):
        return panels
    edges = np.unique(np.r_[panels.low, panels.high])
    points = edges[:-1, None] + np.outer(np.diff(edges), chebyshev.chebpts1(ORDER) + 1) / 2
    values = np.zeros_like(points)
    for low, high, series in zip(*panels, strict=True):
        own = slice(*np.searchsorted(edges, [low, high]))
        local = 2 * (points[own] - low) / (high - low) - 1
        values[own] += chebyshev.chebval(local, series) * 2 / (high - low)
    found, spans = [], [(0, len(points))]
    least = 1e-3 * panels.masses.sum() / edges[-1]
    while spans:
        first, last = spans.pop()
        low, high, wanted = edges[first], edges[last], values[first:last].ravel()
        local = 2 * (points[first:last].ravel() - low) / (high - low) - 1
        for terms in (1, _TERMS, ORDER)[: 3 if last - first == 1 else 2]:
            basis = chebyshev.chebvander(local, terms - 1)
            series = np.linalg.lstsq(basis, wanted, rcond=None)[0]
            error = np.abs(basis @ series - wanted).max()
            if terms == ORDER or error <= 1e-11 * max(wanted.max(), least):
                found.append(np.r_[low, high, series * (high - low) / 2, np.zeros(ORDER - terms)])
                break
        else:
            spans += [(first, (first + last) // 2), ((first + last) // 2, last)]
    table = np.array([row for row in found if row[2:].any()])
    used = np.flatnonzero(table.any(axis=0)).max() + 1
    return Panels(table[:, 0], table[:, 1], table[:, 2:used])
