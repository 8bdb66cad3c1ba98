"""Observations as people hold them, checked and placed in model time."""

import decimal
import itertools
import math
import numbers
import re
import reprlib
import sys
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from pymal.errors import InputError, InputTypeError
from pymal.fitting.dates import (
    Calendar,
    are_periods,
    as_dates,
    holds_dates,
    instants,
    intervals,
    warn_if_swapped,
)
from pymal.forcing.times import from_columnar
from pymal.language.axes import Labels
from pymal.parameters.fields import Floats, as_numbers

_PLAIN_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)


class Timing(NamedTuple):
    """When each row was observed: its (start, end), which are equal for an instant."""

    spans: Floats
    calendar: Calendar
    labels: Any
    warnings: tuple[str, ...] = ()

    def row(self, row: int) -> str:
        return f"row {row} ({str(self.labels[row]).removesuffix(' 00:00:00')})"


class Observations(NamedTuple):
    """Values shaped ``([group,] time)`` in order of time, with NaN where one is missing."""

    values: Floats
    spans: Floats
    calendar: Calendar
    warnings: tuple[str, ...] = ()
    # For each axis of groups, its name and its labels, where the data came with either.
    groups: tuple[tuple[Any, list[Any] | None], ...] = ()


def read_timing(
    name: str, index: Any, times: Any, edges: Any, calendar: Calendar, *, counted: bool
) -> Timing:
    """From `times` or `edges` if given, or else from the dates in `index`."""
    if times is not None and edges is not None:
        raise InputTypeError("Both times and edges were given: give one of them.")
    if edges is not None:
        if not counted:
            raise InputTypeError("A state is observed at instants: give times= instead of edges=.")
        return _from_edges(from_columnar(edges), calendar)
    name, given = (name, index) if times is None else ("times", times)
    if given is not None and holds_dates(given):
        dates = as_dates(name, given)
        calendar = calendar.anchored(dates)
        warnings = warn_if_swapped(name, dates, calendar)
        if counted:
            return Timing(*intervals(name, dates, calendar), dates, warnings)
        if calendar.period is not None:
            raise InputTypeError("A state is observed at instants: leave out period=.")
        spans = np.repeat(instants(dates, calendar, "dated")[:, None], 2, 1)
        return Timing(spans, calendar, dates, warnings)
    if hasattr(times, "iloc") and holds_dates(times.index):
        raise InputTypeError("times is a Series of numbers indexed by dates: give its .index.")
    if counted:
        raise InputTypeError(
            "Counts need the intervals that they cover: give edges=, with one more entry than "
            "there are counts, or a pandas Series indexed by dates, as from set_index."
        )
    if times is None:
        raise InputTypeError("Give times=, or a pandas Series indexed by dates.")
    at = np.atleast_1d(as_numbers("times", times))
    if at.ndim != 1 or not at.size:
        raise InputError(f"times has shape {at.shape}: give a list of times.")
    labels = [f"t = {time:.12g}" for time in at]
    return Timing(np.stack([at, at], axis=1), _undated(calendar, "times"), labels)


def _from_edges(edges: Any, calendar: Calendar) -> Timing:
    dates = None
    if holds_dates(edges):
        dates = as_dates("edges", edges if np.ndim(edges) == 1 else np.ravel(edges))
        if are_periods(dates):
            raise InputTypeError("edges holds periods: give those as times=, or give dates.")
    calendar = _undated(calendar, "edges", dates)
    warnings = () if dates is None else warn_if_swapped("edges", dates, calendar)
    if dates is None:
        ends = as_numbers("edges", edges)
    else:
        ends = instants(dates, calendar, "dated").reshape(np.shape(edges))
    spans = np.stack([ends[:-1], ends[1:]], axis=1) if ends.ndim == 1 else ends
    if spans.shape[1:] != (2,) or not spans.size:
        raise InputError(
            f"edges has shape {ends.shape}: give the increasing edges of the intervals, or one "
            "(start, end) a count."
        )
    timing = Timing(spans, calendar, [f"t = {a:.12g} to {b:.12g}" for a, b in spans], warnings)
    for row in np.flatnonzero(spans[:, 1] <= spans[:, 0])[:1].tolist():
        raise InputError(
            f"edges, {timing.row(row)}: the interval does not go forward. Give increasing edges, "
            "or one (start, end) a count."
        )
    return timing


def _undated(calendar: Calendar, argument: str, dates: Any = None) -> Calendar:
    if calendar.period is not None or calendar.dated is not None:
        raise InputTypeError(f"period= and dated= are for dates, not for {argument}=: drop them.")
    return calendar if calendar.origin is None and dates is None else calendar.anchored(dates)


def read_data(
    data: Any, times: Any, edges: Any, calendar: Calendar, *, counted: bool, whole: bool
) -> Observations:
    """`counted` data cover intervals, and `whole` ones are integers. Neither can be negative."""
    if not hasattr(data, "__len__") or isinstance(data, str | bytes | dict):
        raise InputTypeError(
            f"data is a {type(data).__name__}: give an array or a pandas Series. pandas.read_csv "
            "reads files."
        )
    from_pandas = hasattr(data, "iloc")
    index = data.index if from_pandas else None
    timing = read_timing("data", index, times, edges, calendar, counted=counted)
    if from_pandas and np.ndim(edges) == 1 and holds_dates(index):
        _check_in_order(data.index)
    cells = np.array(data.astype(object).T if from_pandas else data, dtype=object)
    if np.ma.is_masked(data):
        cells[np.ma.getmaskarray(data)] = None
    if not cells.ndim or cells.shape[-1] != len(timing.spans):
        raise InputError(
            f"data has shape {cells.shape}, but there are {len(timing.spans)} "
            f"{'intervals' if counted else 'times'}: give one value for each, shaped "
            "([group,] time)."
        )

    def where(position: tuple[int, ...]) -> str:
        column = getattr(data, "columns", range(len(cells)))[position[0]] if position[1:] else None
        column = position[:-1] if position[2:] else column
        row = f"data, {timing.row(position[-1])}"
        return row if column is None else f"{row}, group {column!r}"

    values = _numbers(cells, where)
    faults = [(np.isinf(values), "is not finite. Mark a missing value as NaN")]
    if counted or whole:
        faults.append((values < 0, "is a negative count. Correct it, or mark it missing as NaN"))
    if whole:
        remedy = "Give counts, or use errors='normal' for rates and shares"
        faults.append((np.floor(values) < values, f"is not a whole number. {remedy}"))
    for wrong, fault in faults:
        for position in map(tuple, np.argwhere(wrong)[:1].tolist()):
            raise InputError(f"{where(position)}: {values[position]:.15g} {fault}.")
    if np.isnan(values).all():
        raise InputError("data holds no values: all are missing.")
    order = np.argsort(timing.spans[:, 0], kind="stable")
    _check_apart(timing, order.tolist())
    if cells.ndim == 2 and len(cells) == 1:
        values = values[0]
    spans, groups = timing.spans[order], _labelled_groups(data)
    return Observations(values[..., order], spans, timing.calendar, timing.warnings, groups)


def _labelled_groups(data: Any) -> tuple[tuple[Any, list[Any] | None], ...]:
    if hasattr(data, "dims"):
        return tuple(
            (name, data.coords[name].values.tolist() if name in data.coords else None)
            for name in data.dims[:-1]
        )
    return ((None, list(data.columns)),) if hasattr(data, "iloc") and data.ndim == 2 else ()


def check_labels(data: Observations, axes: Mapping[str, Labels]) -> None:
    """Groups go by position, which must not contradict the data's own names and labels."""
    names = [name for name, _ in data.groups]
    if not {*axes, "time"}.isdisjoint(names) and names != list(axes):
        raise InputError(
            f"data has the axes {names} before time, but the observed quantity has {list(axes)}: "
            "give it those, in that order, as with data.transpose."
        )
    if len(names) == len(axes):
        own = [labels.tolist() for labels in axes.values()]
    elif len(names) == 1:  # a column for each combination, as from DataFrame.unstack
        own = [list(itertools.product(*(labels.tolist() for labels in axes.values())))]
    else:
        return
    for (_, given), labels in zip(data.groups, own, strict=True):
        if given and given != labels and set(given) == set(labels):
            raise InputError(
                f"data has its groups in the order {reprlib.repr(given)}, but the model has "
                f"{reprlib.repr(labels)}: put the data in the model's order."
            )


def _check_in_order(index: Any) -> None:
    """Edges go by position, which must not contradict the rows' own dates."""
    try:
        dates = as_dates("data", index)
    except InputError:
        return  # labels of some other kind
    for row in np.flatnonzero(dates[1:] < dates[:-1])[:1] + 1:
        raise InputError(
            f"data, row {row} ({index[row]}) is dated before the row above it, but edges= takes "
            "the rows in order: give data.sort_index(), or leave out edges=."
        )


def _numbers(cells: Any, where: Callable[[tuple[int, ...]], str]) -> Floats:
    missing = getattr(sys.modules.get("pandas"), "NA", None)
    values = np.empty(cells.shape)
    for position, cell in np.ndenumerate(cells):
        # One word in a file's column makes text of all its numbers: the word is the fault.
        plain = isinstance(cell, str) and _PLAIN_NUMBER.fullmatch(cell.strip())
        if cell is None or cell is missing:
            values[position] = math.nan
        elif plain or isinstance(cell, numbers.Real | decimal.Decimal):
            values[position] = float(cell)
        else:
            raise InputError(
                f"{where(position)}: {cell!r} is not a number. Correct it, or mark it missing as "
                "NaN (pandas.read_csv takes na_values= and thousands=)."
            )
    return values


def _check_apart(timing: Timing, order: list[int]) -> None:
    starts, ends = timing.spans[order].T
    repeated = starts[1:] == starts[:-1]
    overlapping = ends[:-1] - starts[1:] > 1e-9 * (ends - starts)[1:]
    for wrong, fault in (
        (repeated, "repeats {}. Keep one of them, or add them up"),
        (overlapping, "overlaps {}. Check the dates, and the period that each covers"),
    ):
        for i in np.flatnonzero(wrong)[:1]:
            earlier, later = timing.row(order[i]), timing.row(order[i + 1])
            raise InputError(f"data, {later} {fault.format(earlier)}.")
