"""Data beside what a model expects."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymal.errors import InputError
from pymal.parameters.fields import Floats
from pymal.plots.canvas import new_axes, time_label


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


def plot_fit(parts: Sequence[Series], quantity: str, level: float, time_unit: str, ax: Any) -> Any:
    """Draw one panel a group, and return the figure."""
    groups = len(parts[0].observed)
    axes = new_axes(groups, columns=1) if ax is None else list(np.ravel(np.array(ax, dtype=object)))
    if len(axes) != groups:
        raise InputError(f"ax holds {len(axes)} axes: give {groups}, one a group.")
    for group, panel in enumerate(axes):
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
        panel.set_ylabel(f"{quantity}, group {group}" if groups > 1 else quantity)
    if parts[0].x.dtype.kind == "M":
        from matplotlib.dates import ConciseDateFormatter

        for panel in axes:
            panel.xaxis.set_major_formatter(ConciseDateFormatter(panel.xaxis.get_major_locator()))
    else:
        axes[-1].set_xlabel(time_label(time_unit))
    axes[0].legend(fontsize="small")
    return axes[0].figure
