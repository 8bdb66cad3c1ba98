"""Sensitivity indices as horizontal bars."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymal.parameters.fields import Floats
from pymal.plots.canvas import new_axes


def plot_tornado(names: Sequence[str], indices: Floats, quantity: str, ax: Any = None) -> Any:
    """One bar an index, the first on top."""
    if ax is None:
        (ax,) = new_axes()
        ax.figure.set_figheight(1.4 + 0.27 * max(len(names), 4))
    rows = np.arange(len(names))
    bars = ax.barh(rows, indices, color=["C1" if index > 0 else "C0" for index in indices])
    ax.bar_label(bars, [f"{index:+.3g}" for index in indices], padding=3, fontsize="small")
    ax.set_yticks(rows, names)
    ax.set_ylim(len(names) - 0.3, -0.7)
    reach = 1.25 * (np.abs(indices).max(initial=0.0) or 1.0)
    ax.set_xlim(-reach, reach)
    ax.axvline(0, color="black", linewidth=0.8)
    ax.set_xlabel("% change for a 1% rise in the parameter")
    ax.set_title(f"Sensitivity of {quantity}")
    return ax
