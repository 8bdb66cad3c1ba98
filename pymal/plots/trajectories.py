"""Curves against time, with bands for ensembles."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymal.errors import InputError
from pymal.parameters.fields import Floats
from pymal.plots.canvas import as_axes, new_axes, time_label

BAND_QUANTILES = (0.5, 0.25, 0.75, 0.05, 0.95)
# Where each band's lower quantile is in the above, its share of the paths, and its opacity.
_BANDS = ((1, "50%", 0.3), (3, "90%", 0.15))

# With more curves than this a legend is unreadable: they are coloured along a scale instead.
MOST_LABELS = 10
# More groups than this only hide each other, and are slow to draw.
_MOST_CURVES = 150
# Among many curves a legend has no free place.
_ABOVE = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "frameon": False}
_DASHES = ("-", "--", ":", "-.", (0, (6, 1.5, 1, 1.5, 1, 1.5)), (0, (1, 4)))


def as_names(names: str | Iterable[str] | None, default: Iterable[str]) -> list[str]:
    """What a caller asked to have drawn."""
    given = () if names is None else [names] if isinstance(names, str) else names
    return list(given) or list(default)


def plot_trajectories(
    t: Floats,
    curves: Mapping[str, Floats],
    vary: Mapping[str, Any],
    time_unit: str,
    ax: Any,
    groups: Mapping[str, Mapping[str, Any]] = {},
) -> Any:
    """Draw arrays shaped (quantile, set, *groups, time), and return the figure.

    The first axis has one entry, or those of `BAND_QUANTILES`. `groups` has the labels, by axis,
    of the arrays whose axes are named.
    """
    axes = new_axes(len(curves)) if ax is None else as_axes(ax)
    if len(axes) not in (1, len(curves)):
        raise InputError(f"ax holds {len(axes)} axes: give one, or {len(curves)}, one a name.")
    shared = len(axes) < len(curves)
    legends = set()
    for position, (name, array) in enumerate(curves.items()):
        panel = axes[0 if shared else position]
        key = _Key(name if shared else "", vary, groups.get(name, {}), array.shape[1:-1])
        series = array.reshape(len(array), -1, len(t))
        draw = _draw_few if series.shape[1] <= MOST_LABELS else _draw_many
        draw(panel, t, series, key)
        panel.set_ylabel(", ".join(curves) if shared else name)
        if panel.xaxis.get_tick_params().get("labelbottom", True) or ax is not None:
            panel.set_xlabel(time_label(time_unit))
        entries = tuple(panel.get_legend_handles_labels()[1])
        if entries and (draw, entries) not in legends:
            above = _ABOVE | {"ncols": max(55 // max(map(len, entries)) - 1, 2)}
            panel.legend(fontsize="small", **({} if draw is _draw_few else above))
            legends.add((draw, entries))
    return axes[0].figure


class _Key(NamedTuple):
    """What tells apart the curves of one array, which has this `shape`: (set, *groups)."""

    name: str
    vary: Mapping[str, Any]
    groups: Mapping[str, Any]
    shape: tuple[int, ...]

    def label(self, curve: int) -> str:
        row, *group = map(int, np.unravel_index(curve, self.shape))
        parts = self.name, row_label(self.vary, row), group_label(self.groups, group)
        return ", ".join(filter(None, parts))

    def along(self, axis: int, position: int) -> str:
        if axis == 0:
            return row_label(self.vary, position)
        return group_label(dict([list(self.groups.items())[axis - 1]]), [position])

    def title(self, axis: int) -> str:
        return list(self.groups)[axis - 1] if axis else "row of vary"


def _draw_few(panel: Any, t: Floats, series: Floats, key: _Key) -> None:
    order = np.argsort(t)
    t, series = t[order], series[..., order]
    banded, count = len(series) > 1, series.shape[1]
    for i in range(count):
        label = key.label(i) or ("median" if banded else "")
        (line,) = panel.plot(t, series[0, i], marker="o" if len(t) == 1 else None, label=label)
        for low, share, alpha in _BANDS if banded else ():
            band = f"{share} of paths" if i == count - 1 else None
            style = {"color": line.get_color(), "alpha": alpha, "label": band}
            # A band at a single time has no area, so only its outline can show.
            panel.fill_between(t, *series[low : low + 2, i], lw=4 * (len(t) == 1), **style)


def _draw_many(panel: Any, t: Floats, series: Floats, key: _Key) -> None:
    """Colour runs along the longest named axis, and dashes tell the others apart if few."""
    order, count = np.argsort(t), series.shape[1]
    main = int(np.argmax(key.shape)) if key.groups else None
    shades = count if main is None else key.shape[main]
    # The curves' numbers, one row a colour.
    grid = np.moveaxis(np.arange(count).reshape(key.shape), main or 0, 0).reshape(shades, -1)
    others = [i for i, n in enumerate(key.shape) if main is not None and i != main and n > 1]
    dashed = 1 < grid.shape[1] <= len(_DASHES)
    notes = []
    if others and not dashed:
        notes.append(f"curves of one colour differ in {' or '.join(map(key.title, others))}")

    rows, columns = np.arange(shades), np.arange(grid.shape[1])
    if count > _MOST_CURVES and len(key.shape) > 1:
        columns = evenly(len(columns), MOST_LABELS)
        rows = evenly(shades, _MOST_CURVES // len(columns))
        extent = series[0].min(axis=0)[order], series[0].max(axis=0)[order]
        panel.fill_between(t[order], *extent, color="0.88", lw=4 if len(t) == 1 else 0)
        notes.append(f"{len(rows) * len(columns)} of {count:,} curves; grey: the range of all")
    scale = _colour_bar(panel, key, main, shades)
    style = {"marker": "o" if len(t) == 1 else None, "lw": 0.9 if grid.size > 40 else None}
    for row, column in itertools.product(rows, columns):
        dashes = _DASHES[column] if dashed else "-"
        curve = series[0, grid[row, column], order]
        panel.plot(t[order], curve, color=scale.to_rgba(row), ls=dashes, **style)
    for column in columns if dashed else ():
        place = np.unravel_index(grid[0, column], key.shape)
        label = ", ".join(key.along(axis, int(place[axis])) for axis in others)
        panel.plot([], [], color="0.25", lw=1.1, ls=_DASHES[column], label=label)
    if notes:
        panel.set_title("\n".join(notes), size="small", pad=48 if dashed else None)


def _colour_bar(panel: Any, key: _Key, axis: int | None, shades: int) -> Any:
    """A scale along one axis, or with None along all curves in turn."""
    from matplotlib import cm, colormaps, colors

    scale = cm.ScalarMappable(colors.Normalize(0, shades - 1), colormaps["viridis"])
    bar = panel.figure.colorbar(scale, ax=panel)
    ticks = evenly(shades, 5 if axis else 4).tolist()
    if axis:
        labels = [_shown(key.groups[key.title(axis)][tick]) for tick in ticks]
        bar.set_label(", ".join(filter(None, (key.name, key.title(axis)))))
    else:
        labels = [key.label(tick) if axis is None else key.along(0, tick) for tick in ticks]
    bar.set_ticks(ticks, labels=labels, fontsize="small")
    return scale


def evenly(count: int, most: int) -> NDArray[np.intp]:
    """Up to `most` of the positions below `count`, from the first to the last."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(np.intp)


def row_label(vary: Mapping[str, Any], row: int) -> str:
    def shown(value: Any) -> str:
        return (
            value if isinstance(value, str) else " ".join(f"{v:.4g}" for v in np.ravel(value)[:4])
        )

    return ", ".join(f"{name} = {shown(column[row])}" for name, column in vary.items())


def group_label(axes: Mapping[str, Any], group: Sequence[int]) -> str:
    """As "age = 5, biting = 2", or "group 1,2" if the axes have no names."""
    if not axes:
        return f"group {','.join(map(str, group))}" if group else ""
    pairs = zip(axes.items(), group, strict=True)
    return ", ".join(f"{_shown(axis)} = {_shown(labels[i])}" for (axis, labels), i in pairs)


def _shown(label: Any) -> str:
    # Matplotlib would read the text between two dollar signs as a formula.
    return f"{label:.6g}" if isinstance(label, float) else str(label).replace("$", r"\$")
