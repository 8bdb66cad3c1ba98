"""Data beside what a model expects."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymal.errors import InputError
from pymal.parameters.fields import Floats
from pymal.plots.canvas import new_axes, time_label
from pymal.plots.trajectories import evenly

_MOST_IN_A_COLUMN = 6
_MOST_PANELS = 12


class Series(NamedTuple):
    """Arrays shaped (group, time) over times or dates `x`. The curve breaks before each gap."""

    curve_label: str
    dots_label: str
    x: Any
    gaps: NDArray[np.intp]
    observed: Floats
    expected: Floats
    low: Floats
    high: Floats


def plot_fit(
    parts: Sequence[Series],
    quantity: str,
    labels: Sequence[str],
    level: float,
    time_unit: str,
    ax: Any,
) -> Any:
    """Draw one panel for each group, which has one of `labels`, and return the figure."""
    groups = len(labels)
    shown = evenly(groups, _MOST_PANELS if ax is None else groups)
    columns = 3 if groups > _MOST_IN_A_COLUMN and ax is None else 1
    if ax is None:
        axes = new_axes(len(shown), columns=columns)
    elif len(axes := list(np.ravel(np.array(ax, dtype=object)))) != groups:
        raise InputError(f"ax holds {len(axes)} axes: give {groups}, one a group.")
    if len(shown) < groups:
        axes[0].figure.suptitle(f"{len(shown)} of {groups:,} groups: ax= takes axes for all")
    for group, panel in zip(shown, axes, strict=True):
        for part, colour, face in zip(parts, ("C0", "C1"), ("0.2", "none"), strict=False):
            x = np.insert(part.x, part.gaps, part.x[part.gaps])
            mean, low, high = (
                np.insert(curve[group], part.gaps, np.nan)
                for curve in (part.expected, part.low, part.high)
            )
            dots = {"ms": 2.5, "mec": "0.2", "mew": 0.5, "mfc": face}
            panel.plot(part.x, part.observed[group], "o", label=part.dots_label, **dots)
            band = panel.fill_between(x, low, high, color=colour, alpha=0.2, lw=0)
            # A row between two gaps has no line to lie on.
            lone = [i for i in range(len(x)) if np.isnan(mean[max(i - 1, 0) : i + 2]).sum() == 2]
            panel.plot(x, mean, color=colour, label=part.curve_label, marker="_", markevery=lone)
            band.set_label(f"{100 * level:g}% of observations" if part is parts[0] else None)
        if columns > 1:
            panel.set_title(labels[group], size="medium")
        panel.set_ylabel(f"{quantity}, {labels[group]}" if groups > columns == 1 else quantity)
    if parts[0].x.dtype.kind == "M":
        from matplotlib.dates import ConciseDateFormatter

        for panel in axes:
            panel.xaxis.set_major_formatter(ConciseDateFormatter(panel.xaxis.get_major_locator()))
    else:
        for panel in axes[-columns:]:
            panel.set_xlabel(time_label(time_unit))
    axes[0].legend(fontsize="small")
    return axes[0].figure
