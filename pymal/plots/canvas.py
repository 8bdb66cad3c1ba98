"""Getting axes to draw on."""

from typing import Any

import numpy as np

from pymal.errors import InputTypeError


def new_axes(panels: int = 1, *, columns: int = 2, sharex: bool = True) -> list[Any]:
    """The axes of a new figure, in reading order."""
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib: run `pip install matplotlib`, or install pymal-epi with its "
            "`plot` extra."
        ) from error
    columns = min(columns, panels)
    rows = -(-panels // columns)
    size = (7.0, 4.2) if panels == 1 else (5.0 * columns, 2.9 * rows)
    _, grid = plt.subplots(
        rows, columns, figsize=size, sharex=sharex, squeeze=False, layout="constrained"
    )
    axes = list(grid.flat)
    for spare in axes[panels:]:
        spare.remove()
    for last_in_column in axes[panels - columns : panels]:
        last_in_column.tick_params(labelbottom=True)
    return axes[:panels]


def as_axes(ax: Any) -> list[Any]:
    """A caller's axes, one or several, as a flat list."""
    axes = list(np.ravel(np.asarray(ax, dtype=object)))
    if not all(hasattr(panel, "fill_between") for panel in axes):
        raise InputTypeError(
            f"ax = {ax!r} is not Matplotlib axes: give the second thing that plt.subplots returns."
        )
    return axes


def time_label(unit: str) -> str:
    return f"time ({unit})" if unit else "time"
