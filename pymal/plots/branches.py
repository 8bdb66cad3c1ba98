"""Bifurcation diagrams."""

from collections.abc import Mapping, Sequence
from itertools import groupby
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymal.parameters.fields import Floats
from pymal.plots.canvas import new_axes


def plot_branches(
    curves: Sequence[tuple[str, Floats, Floats, NDArray[np.bool_]]],
    marks: Mapping[str, Floats],
    parameter: str,
    state: str,
    ax: Any = None,
) -> Any:
    """Curves as (kind, x, y, stable), dashed where unstable, with a marker at each x in `marks`."""
    ax = new_axes()[0] if ax is None else ax
    kinds = list(dict.fromkeys(curve[0] for curve in curves))
    labelled = set()
    for kind, x, y, stable in curves:
        start = 0
        # A bifurcation point counts as unstable, so one stable end makes a stretch stable.
        for calm, stretches in groupby(stable[1:] | stable[:-1]):
            end = start + len(list(stretches))
            label = f"{kind}, {'stable' if calm else 'unstable'}"
            ax.plot(
                x[start : end + 1],
                y[start : end + 1],
                "-" if calm else "--",
                color=f"C{kinds.index(kind)}",
                label=None if label in labelled else label,
            )
            labelled.add(label)
            start = end
    for (name, values), marker in zip(marks.items(), "os^D", strict=False):
        # Each lies on the last branch that has a point at exactly that value.
        heights = {at: height for _, x, y, _ in curves for at, height in zip(x, y, strict=True)}
        if len(values):
            ax.plot(values, [heights[at] for at in values], marker, color="black", label=name)
    ax.set(xlabel=parameter, ylabel=state)
    ax.legend()
    return ax
