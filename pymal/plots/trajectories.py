"""Curves against time, with bands for ensembles."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from pymal.errors import InputError
from pymal.parameters.fields import Floats
from pymal.plots.canvas import as_axes, new_axes, time_label

BAND_QUANTILES = (0.5, 0.25, 0.75, 0.05, 0.95)
# Where each band's lower quantile is in the above, its share of the paths, and its opacity.
_BANDS = ((1, "50%", 0.3), (3, "90%", 0.15))

# With more curves than this a legend is unreadable: they are coloured along a scale instead.
MOST_LABELS = 10


def as_names(names: str | Iterable[str] | None, default: Iterable[str]) -> list[str]:
    """What a caller asked to have drawn."""
    given = () if names is None else [names] if isinstance(names, str) else names
    return list(given) or list(default)


def plot_trajectories(
    t: Floats, curves: Mapping[str, Floats], vary: Mapping[str, Any], time_unit: str, ax: Any
) -> Any:
    """Draw arrays shaped (quantile, set, [group,] time), and return the figure.

    The first axis has one entry, or those of `BAND_QUANTILES`.
    """
    axes = new_axes(len(curves)) if ax is None else as_axes(ax)
    if len(axes) not in (1, len(curves)):
        raise InputError(f"ax holds {len(axes)} axes: give one, or {len(curves)}, one a name.")
    shared = len(axes) < len(curves)
    order = np.argsort(t)
    legends = set()
    for position, (name, array) in enumerate(curves.items()):
        panel = axes[0 if shared else position]
        labels = [
            ", ".join(filter(None, (name * shared, row_label(vary, row), _group_label(group))))
            for row, *group in np.ndindex(array.shape[1:-1])
        ]
        _draw(panel, t[order], array.reshape(len(array), -1, len(t))[..., order], labels)
        panel.set_ylabel(", ".join(curves) if shared else name)
        if panel.xaxis.get_tick_params().get("labelbottom", True) or ax is not None:
            panel.set_xlabel(time_label(time_unit))
        entries = tuple(panel.get_legend_handles_labels()[1])
        if entries and entries not in legends:
            panel.legend(fontsize="small")
            legends.add(entries)
    return axes[0].figure


def _draw(panel: Any, t: Floats, series: Floats, labels: list[str]) -> None:
    from matplotlib import cm, colormaps, colors

    scale = None
    if len(labels) > MOST_LABELS:
        scale = cm.ScalarMappable(colors.Normalize(0, len(labels) - 1), colormaps["viridis"])
        ticks = np.linspace(0, len(labels) - 1, 4).round().astype(int)
        bar = panel.figure.colorbar(scale, ax=panel)
        bar.set_ticks(ticks, labels=[labels[tick] for tick in ticks], fontsize="small")
    banded = len(series) > 1
    for i, label in enumerate(labels):
        (line,) = panel.plot(
            t,
            series[0, i],
            marker="o" if len(t) == 1 else None,
            color=scale.to_rgba(i) if scale else None,
            label=None if scale else label or ("median" if banded else ""),
        )
        for low, share, alpha in _BANDS if banded and not scale else ():
            band = f"{share} of paths" if i == len(labels) - 1 else None
            style = {"color": line.get_color(), "alpha": alpha, "label": band}
            # A band at a single time has no area, so only its outline can show.
            panel.fill_between(t, *series[low : low + 2, i], lw=4 * (len(t) == 1), **style)


def row_label(vary: Mapping[str, Any], row: int) -> str:
    def shown(value: Any) -> str:
        return (
            value if isinstance(value, str) else " ".join(f"{v:.4g}" for v in np.ravel(value)[:4])
        )

    return ", ".join(f"{name} = {shown(column[row])}" for name, column in vary.items())


def _group_label(group: list[int]) -> str:
    return f"group {','.join(map(str, group))}" if group else ""
