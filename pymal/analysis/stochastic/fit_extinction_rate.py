"""The extinction rate, read from simulated paths."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymal.analysis.arguments import as_names
from pymal.analysis.extinction_rate import ExtinctionRate
from pymal.analysis.stochastic.estimate import by_row
from pymal.analysis.stochastic.series import check_solution, in_order, span_within
from pymal.analysis.stochastic.slopes import FEWEST_POINTS, Slope, nearest, slope_of
from pymal.errors import AnalysisError, NegativeStateWarning, warn
from pymal.parameters.fields import Floats
from pymal.results.solution import Solution

# The engine flushes numbers below 2e-308 to zero, which distorts a step's terms well before that.
_UNDERFLOW = 1e-280
_WINDOWS = 192
_FIELDS = (*Slope._fields, "start", "end", "negative_paths", "zero_paths")


def fit_extinction_rate(
    solution: Solution,
    name: str | Sequence[str],
    *,
    start: float | None = None,
    end: float | None = None,
) -> ExtinctionRate:
    """Estimate the rate at which a state decays, from simulated paths.

    The size of the state is its root mean square over short windows of time, so zeros and changes
    of sign do no harm. The fit ends early if a path underflows or stays at zero. The error comes
    from the spread of the paths, or of stretches of one path, and grows if the rate has not
    settled. It does not cover the error of the run's step: see `pymal.step_error`.

    Parameters
    ----------
    solution
        From `pymal.simulate`. Its paths are pooled, and each row of ``vary`` gets its own rate.
    name
        A state or output, or several. Their groups are joined in one norm.
    start, end
        The times to fit between. By default, the second half of the usable run.

    Returns
    -------
    ExtinctionRate
        Positive if the state decays. It tells the times used, and how many paths went negative
        or to zero.
    """
    check_solution(solution)
    names = as_names("name", name)
    t, order = in_order(solution)
    first, last = span_within(t, start, end)
    chosen = (first <= t) & (t <= last)
    t, order = t[chosen], order[chosen]
    noisy = solution.provenance.method == "euler-maruyama"
    paths = len(solution.paths) if solution.paths else 1
    by_set = [solution[n] if solution.vary else solution[n][None] for n in names]
    title = ", ".join(names)
    rows = []
    for row, arrays in enumerate(zip(*by_set, strict=True)):
        series = [array.reshape(paths, -1, len(solution.t))[..., order] for array in arrays]
        where = f"{title} in row {row} of vary" if solution.vary else title
        rows.append(_fit(t, np.concatenate(series, axis=1), where, start is None, noisy))
    found = by_row(_FIELDS, rows, bool(solution.vary))
    runs = paths * len(rows)

    def share(count: int) -> str:
        return f" on {count:,} of {runs:,} paths" if runs > 1 else ""

    if negative := np.sum(found["negative_paths"]):
        warn(
            f"{title} changed sign or stayed negative{share(negative)}. The rate is "
            "that of its size.",
            NegativeStateWarning,
        )
    if zero := np.sum(found["zero_paths"]):
        warn(
            f"{title} underflowed or was exactly zero{share(zero)}, so the fit "
            f"leaves those times out, and ends at t = {np.min(found['end']):.6g}"
            f"{' at the earliest' if solution.vary else ''}. Pass end= to choose."
        )
    return ExtinctionRate(provenance=solution.provenance, vary=solution.vary, **found)


def _fit(t: Floats, values: Floats, where: str, halve: bool, noisy: bool) -> tuple[Any, ...]:
    """One row's fields, from values shaped (paths, groups, times)."""
    if not np.isfinite(values).all():
        raise AnalysisError(f"{where} is NaN or infinite at some times: choose start and end.")
    sizes = np.hypot.reduce(np.abs(values), axis=1)
    usable = _usable(sizes)
    stop = int(usable.min())
    begin = int(np.searchsorted(t, (t[0] + t[stop - 1]) / 2)) if halve and stop else 0
    middles, logs = _log_norms(t[begin:stop], sizes[:, begin:stop])
    if len(middles) < FEWEST_POINTS:
        cause = "is zero or has underflowed too early" if (sizes < _UNDERFLOW).any() else "is short"
        raise AnalysisError(
            f"{where} {cause}: only {len(middles)} output times are left to fit, and "
            f"{FEWEST_POINTS} are needed. Save more times with t_eval, or give an earlier start."
        )
    slope = slope_of(middles, logs, smooth=not noisy)
    negative = (values[..., begin:stop] < 0).any(axis=(1, 2))
    zero = (usable < len(t)) | (sizes[:, begin:stop] == 0).any(axis=1)
    return (0.0 - slope.value, *slope[1:], t[begin], t[stop - 1], negative.sum(), zero.sum())


def _usable(sizes: Floats) -> Any:
    """For each path, the number of times before it underflows or goes to zero for good."""
    present = sizes >= _UNDERFLOW
    faint = ~present & (sizes > 0) & np.logical_or.accumulate(present, axis=1)
    to_come = np.logical_or.accumulate(present[:, ::-1], axis=1)[:, ::-1]
    return np.count_nonzero(to_come & ~np.logical_or.accumulate(faint, axis=1), axis=1)


def _log_norms(t: Floats, sizes: Floats) -> tuple[Floats, Floats]:
    """The middle of each window in which no path is all zero, and each path's log norm there."""
    if len(t) < 2:
        return t, sizes
    starts = np.arange(len(t)) if len(t) < 2 * _WINDOWS else nearest(t, _WINDOWS + 1)[:-1]
    counts = np.diff(starts, append=len(t))
    middles = np.add.reduceat(t, starts) / counts
    offsets = t - np.repeat(middles, counts)
    with np.errstate(divide="ignore"):
        log_sizes = np.log(sizes)
    kept = np.logical_or.reduceat(sizes > 0, starts, axis=1).all(axis=0)
    slope = 0.0
    # With the trend taken out, a window's norm does not depend on how its times are spaced.
    for _ in range(3):
        squares = np.logaddexp.reduceat(2 * (log_sizes - slope * offsets), starts, axis=1)
        logs = (squares - np.log(counts))[:, kept] / 2
        if kept.sum() > 1:
            slope = (logs[:, -1] - logs[:, 0]).mean() / np.ptp(middles[kept])
    return middles[kept], logs
