"""Counts over intervals."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pymal.parameters.fields import Floats
from pymal.plots.trajectories import plot_trajectories


def plot_counts(
    edges: Floats, levels: Floats, flow: str, vary: Mapping[str, Any], time_unit: str, ax: Any
) -> Any:
    """Draw an array shaped (quantile, set, [group,] interval) as steps, and return the figure."""
    corners = {f"{flow} in each interval": np.repeat(levels, 2, axis=-1)}
    return plot_trajectories(_corner_times(edges), corners, vary, time_unit, ax)


def _corner_times(edges: Floats) -> Floats:
    # An interval ends just short of the next, so that sorting keeps the corners in order.
    return np.column_stack([edges[:-1], np.nextafter(edges[1:], -np.inf)]).ravel()
