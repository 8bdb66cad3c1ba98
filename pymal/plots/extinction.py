"""The probability of extinction against time."""

from collections.abc import Mapping
from typing import Any

from pymal.parameters.fields import Floats
from pymal.plots.canvas import as_axes
from pymal.plots.trajectories import plot_trajectories


def plot_extinction(
    t: Floats, curves: Floats, vary: Mapping[str, Any], time_unit: str, ax: Any
) -> Any:
    """Draw an array shaped (estimate or lower or upper end, set, time), and return the figure."""
    figure = plot_trajectories(t, {"probability of extinction": curves[:1]}, vary, time_unit, ax)
    panel = figure.axes[0] if ax is None else as_axes(ax)[0]
    lines = panel.lines[-curves.shape[1] :]
    for line, low, high in zip(lines, *curves[1:], strict=True):
        label = "95% interval" if line is lines[-1] and (low < high).any() else None
        panel.fill_between(t, low, high, color=line.get_color(), alpha=0.25, lw=0, label=label)
    panel.set_ylim(-0.02, 1.02)
    if panel.get_legend_handles_labels()[1]:
        panel.legend(fontsize="small")
    return figure
