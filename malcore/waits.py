"""The waits of timed states as the engine takes them. _layout/waits.pxd has the structures."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]

# A table's error in the chance of waiting on: at most the first, or in the tail the second share of
# that chance, but never less than rounding leaves in 1 - cdf.
_TOLERANCE, _TAIL_TOLERANCE, _ROUNDING = 1e-8, 1e-3, 1e-14
_MOST_HALVINGS = 40
_MOST_CELLS = 100_000


class Law(NamedTuple):
    """A row of `cells` is a ``wait_cell_t``. Cohorts merge up to a width of `fineness` times their
    age, or times `young` if that is more."""

    cells: Floats
    young: float
    fineness: float


class Waits(NamedTuple):
    """The state and the wait of each timed entry.

    Attributes
    ----------
    constants, choices
        (rows, entries): the wait where it is constant, and an index into `laws`, or else -1.
    resolution
        Cohorts merge up to a width of a constant wait over this.
    """

    states: ArrayLike
    constants: ArrayLike
    choices: ArrayLike
    laws: Sequence[Law]
    resolution: int


def cells_of(
    beyond: Callable[[Floats], Floats], edges: Floats, lags: Floats, masses: Floats
) -> Floats:
    """The table of a wait T for which `beyond` gives P(T > age).

    `edges` run from the shortest wait to the longest, and include the `lags` of its point `masses`.
    """
    edges, lags = np.unique(edges), np.asarray(lags)
    for halvings in range(_MOST_HALVINGS + 1):
        width, at_edges = np.diff(edges), beyond(edges)
        atoms = np.bincount(np.searchsorted(edges, lags), masses, len(edges))
        first, last = at_edges[:-1], (at_edges + atoms)[1:]
        middle, quarter = (beyond(edges[:-1] + share * width) for share in (0.5, 0.25))
        error = np.abs(quarter - (3 * first + 6 * middle - last) / 8)
        rough = error > np.clip(_TAIL_TOLERANCE * first, _ROUNDING, _TOLERANCE)
        rough &= width > 1e-12 * edges[-1]
        if not rough.any() or halvings == _MOST_HALVINGS or len(edges) > _MOST_CELLS:
            break
        edges = np.union1d(edges, (edges[:-1] + width / 2)[rough])

    # Across a sliver, such as one between two point masses a rounding apart, the chance is flat.
    wide = width > 1e-14 * edges[-1]
    first, middle = np.where(wide, first, last), np.where(wide, middle, last)
    per_width = np.where(wide, 1 / np.maximum(width, 1e-150), 0.0)
    slope = (4 * middle - 3 * last - first) * per_width
    bend = 2 * (first - 2 * middle + last) * per_width**2
    once = _from_the_end(width * (first + 4 * middle + last) / 6)
    twice = _from_the_end(width * (once[1:] + width * (last + 2 * middle) / 6))
    return np.column_stack([edges, np.r_[1, last], np.r_[0, slope], np.r_[0, bend], once, twice])


def _from_the_end(parts: Floats) -> Floats:
    return np.append(parts[::-1].cumsum()[::-1], 0.0)
