"""Averages over time, for persistence in the mean."""

from typing import Any

import numpy as np

from pymal.analysis.stochastic.estimate import plain
from pymal.analysis.stochastic.series import check_solution, in_order, span_within
from pymal.parameters.fields import Floats
from pymal.results.solution import Solution


def time_average(
    solution: Solution,
    name: str,
    *,
    start: float | None = None,
    end: float | None = None,
    running: bool = False,
) -> Any:
    """The integral of a state over time, divided by the time: each path's own.

    A disease persists in the mean if this stays above zero as the run grows longer. The integral
    joins the output times by straight lines, so they may be uneven, but must resolve the path.

    Parameters
    ----------
    solution
        From `pymal.simulate`.
    name
        A state or output.
    start, end
        The times to average between; by default the first and last output times.
    running
        Whether to give the average from `start` to each output time, instead of only to `end`.

    Returns
    -------
    float or ndarray
        Shaped as ``solution[name]`` without its axis of time. A running average keeps that axis,
        in the order of ``solution.t``, and is NaN at times outside `start` to `end`.
    """
    check_solution(solution)
    t, order = in_order(solution)
    first, last = span_within(t, start, end)
    values = solution[name]

    def at(time: float) -> Floats:
        after = min(int(np.searchsorted(t, time)), len(t) - 1)
        later = values[..., order[after], None]
        if t[after] == time:
            return later
        share = (t[after] - time) / (t[after] - t[after - 1])
        between: Floats = later + share * (values[..., order[after - 1], None] - later)
        return between

    inside = (first < t) & (t < last)
    times = np.concatenate([[first], t[inside], [last]])
    levels = np.concatenate([at(first), values[..., order[inside]], at(last)], axis=-1)
    areas = (levels[..., 1:] + levels[..., :-1]) * (np.diff(times) / 2)
    if not running:
        return plain(areas.sum(axis=-1) / (last - first))
    levels[..., 1:] = np.cumsum(areas, axis=-1) / (times[1:] - first)
    averages = levels[..., np.minimum(np.searchsorted(times, solution.t), len(times) - 1)]
    averages[..., (solution.t < first) | (solution.t > last)] = np.nan
    return averages
