"""Counts over intervals, alone and compared between scenarios."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pymal.errors import InputError
from pymal.parameters.fields import Floats
from pymal.plots.canvas import new_axes, time_label
from pymal.plots.trajectories import MOST_LABELS, plot_trajectories, row_label


def plot_counts(
    edges: Floats,
    levels: Floats,
    flow: str,
    groups: Mapping[str, Any],
    vary: Mapping[str, Any],
    time_unit: str,
    ax: Any,
) -> Any:
    """Draw an array shaped (quantile, set, [group,] interval) as steps, and return the figure."""
    corners = {f"{flow} in each interval": np.repeat(levels, 2, axis=-1)}
    return plot_trajectories(
        _corner_times(edges), corners, vary, time_unit, ax, dict.fromkeys(corners, groups)
    )


def plot_comparison(
    edges: Floats,
    counts: Mapping[str, Floats],
    averted: Mapping[str, Floats],
    *,
    flow: str,
    level: float,
    vary: Mapping[str, Any],
    time_unit: str,
    ax: Any,
) -> Any:
    """Draw arrays shaped (mean or low or high, set, interval), and return the figure.

    `counts` starts with the baseline, which `averted` lacks.
    """
    axes = new_axes(2, columns=1) if ax is None else list(np.ravel(np.asarray(ax, dtype=object)))
    if len(axes) != 2:
        raise InputError(f"ax holds {len(axes)} axes: give two, for the counts and those averted.")
    if ax is None:
        axes[0].figure.set_size_inches(8.0, 6.2)
    upper, lower = axes
    curves = 0
    for name, sets in counts.items():
        alike = bool((sets == sets[:, :1]).all()) and name not in averted
        rows = 1 if alike else sets.shape[1]
        for row in range(rows):
            named = rows <= MOST_LABELS
            label = f"{name}, {row_label(vary, row)}" if vary and named and not alike else name
            colour = f"C{curves}" if name in averted else "0.25"
            curves += name in averted and (named or row == rows - 1)
            steps = np.repeat(sets[:, row], 2, axis=-1)
            _draw(upper, _corner_times(edges), steps, colour, label if named or not row else None)
            if name in averted:
                _draw(lower, edges, np.pad(averted[name][:, row], [(0, 0), (1, 0)]), colour, None)
    banded = any((sets[1] < sets[2]).any() for sets in counts.values())
    upper.lines[0].set_zorder(3)  # until they part, the scenarios would hide the baseline
    lower.legend(*upper.get_legend_handles_labels(), fontsize="small")
    if banded:
        upper.set_title(f"means, and bands that hold {100 * level:g}% of runs", size="medium")
    upper.set_ylabel(f"{flow} in each interval")
    lower.axhline(0, color="0.25", lw=0.8)
    lower.set_ylabel(f"{flow} averted so far")
    lower.set_xlabel(time_label(time_unit))
    return upper.figure


def _draw(panel: Any, t: Floats, spread: Floats, colour: str, label: str | None) -> None:
    panel.plot(t, spread[0], color=colour, label=label)
    panel.fill_between(t, spread[1], spread[2], color=colour, alpha=0.2, lw=0)


def _corner_times(edges: Floats) -> Floats:
    # An interval ends just short of the next, so that sorting keeps the corners in order.
    return np.column_stack([edges[:-1], np.nextafter(edges[1:], -np.inf)]).ravel()
