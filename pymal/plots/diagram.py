"""A model's compartments and transitions, as boxes and arrows."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from pymal.errors import InputError, ModelError
from pymal.language.model import Model
from pymal.language.system import System
from pymal.language.tracing import check_model, trace
from pymal.plots.canvas import as_axes, new_axes
from pymal.plots.layout import Box, Points, Sheet, cells, parts
from pymal.symbolic import graph

# In points, where the diagram has all the room that it wants.
_NAME_SIZE, _LABEL_SIZE = 11.0, 8.5
_LARGEST_FIGURE = 24.0
_LEGEND_HEIGHT = 0.4
_EQUATIONS_IN_A_ROW = 5
_INK, _RED = "#303030", "#c22f21"
# Names are shown as they are, whatever dollar signs they hold.
_PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False, "ha": "center", "va": "center"}
_BOXES: dict[str, dict[str, Any]] = {
    "": {"facecolor": "#e8eef5", "edgecolor": _INK, "linestyle": "-"},
    "infected": {"facecolor": "#fad4cc"},
    "given by equations": {"linestyle": ":"},
}
_ARROWS: dict[str, dict[str, Any]] = {
    "": {"color": _INK, "linestyle": "-"},
    "infection": {"color": _RED},
    "wait": {"linestyle": (0, (3, 1.5))},
}


class _Arrow(NamedTuple):
    source: str | None
    target: str | None
    label: str
    kinds: tuple[str, ...]


class _Drawing(NamedTuple):
    """Everything in its place, inside `outline`."""

    boxes: dict[str, Box]
    lines: list[tuple[_Arrow, Points]]
    labels: list[tuple[_Arrow, complex]]
    outline: Box


def diagram(model: Model, ax: Any = None) -> Any:
    """Draw a model's compartments and transitions, and return the axes.

    Infected states are shaded red, infections are red arrows, and waits are dashed. An arrow shows
    its transition's name, and its rate, wait or share if that is just a parameter or a number. An
    array state appears once, with its shape. States that ``equations`` gives have dotted boxes.

    Parameters
    ----------
    model
        A model with ``transitions``.
    ax
        Matplotlib axes to draw on, shrinking the diagram to fit. By default a new figure's.
    """
    check_model(model)
    system = trace(model)
    if not system.transitions:
        raise ModelError(
            f"{type(model).__name__} has no transitions, and net rates do not say who moves where. "
            "To draw it, define `transitions(self, t, state)`, returning a list of pm.transition."
        )
    is_new = ax is None
    axes = new_axes() if is_new else as_axes(ax)
    if len(axes) != 1:
        raise InputError(f"ax holds {len(axes)} axes, and a diagram needs one: pick one of them.")
    (ax,) = axes

    texts = {
        name: f"{name}\n[{' x '.join(map(str, variable.shape))}]" if variable.shape else name
        for name, variable in system.states.items()
    }
    arrows = list(dict.fromkeys(_arrows(system)))
    touched = {name for arrow in arrows for name in (arrow.source, arrow.target)}
    kinds = {
        name: _holding(
            {"infected": name in model.infected, "given by equations": name not in touched}
        )
        for name in texts
    }
    drawing = _arranged(texts, arrows, [name for name in texts if name not in touched])
    keys = {kind for found in (*kinds.values(), *(a.kinds for a in arrows)) for kind in found}
    scale = _frame(ax, drawing.outline, keys, is_new=is_new)
    _draw(ax, drawing, texts, kinds, scale)
    return ax


def _holding(tests: dict[str, bool]) -> tuple[str, ...]:
    return tuple(kind for kind, holds in tests.items() if holds)


def _style(styles: dict[str, dict[str, Any]], kinds: tuple[str, ...]) -> dict[str, Any]:
    return {key: value for kind in ("", *kinds) for key, value in styles[kind].items()}


def _short(node: graph.Node) -> str:
    """A parameter's name or a number, and nothing for a longer expression."""
    leaves = [part for part in graph.ordered([node]) if part.op not in (*graph.MARKS, "take")]
    if len(leaves) > 1:
        return ""
    (leaf,) = leaves
    if graph.is_parameter(leaf):
        return str(leaf.name) if leaf.entry is None and leaf.size == node.size else ""
    return f"{leaf.value:.3g}" if leaf.op == "constant" and leaf.size == 1 else ""


def _arrows(system: System) -> Iterator[_Arrow]:
    for transition in system.transitions:
        waits, amount = transition.kind == "after", _short(transition.value)
        infects = any(map(graph.is_infection, graph.ordered([transition.value])))
        lines = [transition.name, f"after {amount}" if waits and amount else amount]
        if waits and transition.speed is not graph.ONE:
            unnamed = "varies" if transition.speed.depends else "constant"
            lines.append(f"speed {_short(transition.speed) or unnamed}")
        if transition.into is not None:
            lines.append("between groups")
        for target, share in transition.targets:
            split = (
                [f"share {part}"] if (part := _short(share)) and len(transition.targets) > 1 else []
            )
            label = "\n".join(filter(None, lines + split))
            kinds = _holding({"infection": infects, "wait": waits})
            yield _Arrow(transition.source, target, label, kinds)


def _extent(text: str, points: float) -> complex:
    """A text's width + 1j height, in inches."""
    from matplotlib.font_manager import FontProperties
    from matplotlib.textpath import text_to_path

    font, lines = FontProperties(size=points), text.split("\n")
    width = max(text_to_path.get_text_width_height_descent(s, font, False)[0] for s in lines)
    return complex(width, 1.2 * points * len(lines)) / 72


def _arranged(texts: dict[str, str], arrows: list[_Arrow], apart: list[str]) -> _Drawing:
    """Each connected part under the last, and then the states that no arrow touches."""
    extents = np.array([_extent(text, _NAME_SIZE) for text in texts.values()])
    size = complex(max(extents.real.max() + 0.24, 0.65), extents.imag.max() + 0.24)
    links = [(a.source, a.target) for a in arrows if a.source and a.target]
    widths = [_extent(a.label, _LABEL_SIZE).real for a in arrows if a.source and a.target]
    gap = max([0.6, *widths]) + 0.35

    sheets = [
        Sheet(cells(part, links), size, gap)
        for part in parts([name for name in texts if name not in apart], links)
    ]
    for start in range(0, len(apart), _EQUATIONS_IN_A_ROW):
        row = apart[start : start + _EQUATIONS_IN_A_ROW]
        sheets.append(Sheet({name: complex(k) for k, name in enumerate(row)}, size, gap))

    boxes: dict[str, Box] = {}
    lines, labels, top = [], [], 0.0
    for sheet in sheets:
        own = [a for a in arrows if (a.source or a.target) in sheet.boxes]
        drawn = [
            (a, sheet.arrow(a.source, a.target)) for a in sorted(own, key=lambda a: _turn(sheet, a))
        ]
        placed = [
            (a, sheet.label(line, _extent(a.label, _LABEL_SIZE))) for a, line in drawn if a.label
        ]
        low, high = sheet.corners()
        shift = 1j * (top - high.imag)
        boxes |= {name: Box(box.centre + shift, box.size) for name, box in sheet.boxes.items()}
        lines += [(arrow, line + shift) for arrow, line in drawn]
        labels += [(arrow, centre + shift) for arrow, centre in placed]
        top -= high.imag - low.imag
    left = min(sheet.corners()[0].real for sheet in sheets)
    right = max(sheet.corners()[1].real for sheet in sheets)
    return _Drawing(
        boxes, lines, labels, Box(complex(left + right, top) / 2, complex(right - left, -top))
    )


def _turn(sheet: Sheet, arrow: _Arrow) -> tuple[int, float]:
    """Short arrows choose their way first, then loops, births and deaths."""
    if arrow.source is None or arrow.target is None:
        return 2, 0.0
    span = sheet.boxes[arrow.target].centre - sheet.boxes[arrow.source].centre
    return (0, abs(span)) if span else (1, 0.0)


def _frame(ax: Any, outline: Box, keys: set[str], *, is_new: bool) -> float:
    """Set the limits and the legend, and return the factor by which the diagram shrinks."""
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    legend_width = sum(_extent(key, _LABEL_SIZE).real + 0.6 for key in keys)
    below = _LEGEND_HEIGHT if keys else 0.0
    wanted = np.array([max(outline.size.real, legend_width), outline.size.imag + below])
    if is_new:
        ax.figure.set_layout_engine("none")
        ax.figure.set_size_inches(wanted * min(1, _LARGEST_FIGURE / wanted.max()) + (0.4, 0.6))
        width, height = ax.figure.get_size_inches()
        # The top leaves room for a title.
        ax.set_position([0.2 / width, 0.1 / height, 1 - 0.4 / width, 1 - 0.6 / height])
    room = ax.bbox.size / ax.figure.dpi
    scale = float(min(1, *room / wanted))
    centre, reach = outline.centre - 0.5j * below, room / scale / 2
    ax.set_xlim(centre.real - reach[0], centre.real + reach[0])
    ax.set_ylim(centre.imag - reach[1], centre.imag + reach[1])
    ax.set_aspect("equal")
    ax.set_axis_off()
    if keys:
        handles: list[Any] = [Patch(label=k, **_style(_BOXES, (k,))) for k in _BOXES if k in keys]
        handles += [Line2D([], [], label=k, **_style(_ARROWS, (k,))) for k in _ARROWS if k in keys]
        ax.legend(
            handles=handles,
            loc="upper center",
            bbox_to_anchor=(outline.centre.real, outline.centre.imag - outline.size.imag / 2),
            bbox_transform=ax.transData,
            ncols=len(handles),
            fontsize=_LABEL_SIZE * scale,
            frameon=False,
        )
    return scale


def _draw(
    ax: Any,
    drawing: _Drawing,
    texts: dict[str, str],
    kinds: dict[str, tuple[str, ...]],
    scale: float,
) -> None:
    from matplotlib.patches import FancyBboxPatch, Polygon

    for name, (centre, size) in drawing.boxes.items():
        corner, style = centre - size / 2, _style(_BOXES, kinds[name])
        place = (corner.real, corner.imag), size.real, size.imag
        rounded = "round,pad=0,rounding_size=0.07"
        ax.add_patch(FancyBboxPatch(*place, rounded, linewidth=1.2 * scale, label=name, **style))
        ax.text(
            centre.real, centre.imag, texts[name], size=_NAME_SIZE * scale, color=_INK, **_PLAIN
        )
    for arrow, line in drawing.lines:
        style = _style(_ARROWS, arrow.kinds)
        shaft = line[: np.flatnonzero(np.abs(line - line[-1]) > 0.09).max(initial=0) + 1]
        heading = (line[-1] - shaft[-1]) / abs(line[-1] - shaft[-1])
        head = line[-1] + heading * np.array([0, -0.12 + 0.045j, -0.12 - 0.045j])
        shaft = np.append(shaft, line[-1] - 0.09 * heading)
        ax.plot(shaft.real, shaft.imag, linewidth=1.4 * scale, **style)
        ax.add_patch(Polygon(np.column_stack([head.real, head.imag]), color=style["color"], lw=0))
    for arrow, centre in drawing.labels:
        color = _style(_ARROWS, arrow.kinds)["color"]
        ax.text(
            centre.real, centre.imag, arrow.label, size=_LABEL_SIZE * scale, color=color, **_PLAIN
        )
