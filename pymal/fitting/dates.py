"""Dates as model times, and the interval that a dated count covers."""

import datetime
from typing import Any, Literal, NamedTuple

import numpy as np

from pymal.errors import InputError, InputTypeError, unknown_name
from pymal.forcing.times import DAYS_A_UNIT, YEAR_FIRST, unit_name
from pymal.parameters.fields import Floats, as_number

Position = Literal["start", "middle", "end"]

_SHARES = {"start": 0.0, "middle": 0.5, "end": 1.0}
_DAYS = {"day": 1, "week": 7}
_MONTHS = {"month": 1, "quarter": 3, "year": 12}
_DAY = np.timedelta64(1, "D")


class Calendar(NamedTuple):
    """How dates are read: the arguments of `pymal.fit` with these names."""

    origin: Any
    time_unit: str
    period: str | float | None = None
    dated: str | None = None

    def anchored(self, dates: Any) -> "Calendar":
        """With the origin as a reading of the clock in the time zone of `dates`."""
        if self.origin is None:
            raise InputTypeError(
                "Dates need origin=, the date of the model's t = 0, such as origin='2020-01-01'."
            )
        if not self.time_unit:
            raise InputTypeError(
                "The model does not state its unit of time, which dates need: give "
                "time_unit='days' (or 'weeks', 'months', 'years'), here or in the model's class."
            )
        origin = _timestamp("origin", self.origin)
        if origin.tz is not None and getattr(dates, "tz", None) is not None:
            origin = origin.tz_convert(dates.tz)
        return self._replace(origin=np.datetime64(origin.tz_localize(None).to_datetime64(), "us"))

    def times(self, moments: Any) -> Floats:
        return np.asarray((moments - self.origin) / _DAY / _days_a_unit(self.time_unit))

    def moments(self, times: Floats) -> Any:
        seconds = np.round(times * _days_a_unit(self.time_unit) * 86400)
        return self.origin + seconds.astype("timedelta64[s]")


def model_time(
    dates: Any, origin: Any, *, time_unit: str = "days", at: Position | None = None
) -> Any:
    """The model times of dates, for a forcing's table or an event.

    Dates with a time zone are read on their local clock, so every day lasts 24 hours.

    Parameters
    ----------
    dates
        One date or many: pandas, NumPy or `datetime` dates, periods, or text such as
        ``"2020-03-01"``. A date without a time of day stands for the midnight that begins it.
    origin
        The date of t = 0.
    time_unit
        ``"hours"``, ``"days"``, ``"weeks"``, ``"months"`` or ``"years"``. A year is 365.25 days,
        and a month a twelfth of that.
    at
        For periods, which need it: their ``"start"``, ``"middle"`` or ``"end"``.

    Returns
    -------
    float or numpy.ndarray
        In the order given.
    """
    single = np.ndim(dates) == 0
    index = as_dates("dates", [dates] if single else dates)
    times = instants(index, Calendar(origin, time_unit, dated=at).anchored(index), "at")
    return float(times[0]) if single else times


def holds_dates(values: Any) -> bool:
    """Whether `values` is meant as dates rather than as numbers."""
    array = np.asarray(values)
    if array.dtype.kind != "O" or not array.size:
        return array.dtype.kind in "MU"
    return any(isinstance(v, str | datetime.date) or hasattr(v, "start_time") for v in array.flat)


def as_dates(name: str, given: Any) -> Any:
    """A DatetimeIndex or a PeriodIndex with no date missing."""
    import pandas as pd

    if np.ndim(given) != 1 or not len(given):
        raise InputError(f"{name} has shape {np.shape(given)}: give a list of at least one date.")
    index = pd.Index(given)
    for row in np.flatnonzero(pd.isna(index.to_flat_index()))[:1]:
        raise InputError(f"{name}, row {row}: the date is missing. Give it, or drop the row.")
    if all(isinstance(entry, pd.Period) and entry.freq == index[0].freq for entry in index):
        return pd.PeriodIndex(index)
    if isinstance(index, pd.DatetimeIndex):
        return index
    stamps = [_timestamp(f"{name}, row {row}", entry) for row, entry in enumerate(index)]
    return pd.DatetimeIndex([stamp.tz_localize(None) for stamp in stamps])


def instants(dates: Any, calendar: Calendar, argument: str) -> Floats:
    """The time of each date, or of the chosen point of each period."""
    if not are_periods(dates):
        if calendar.dated is not None:
            raise InputError(
                f"{argument} = {calendar.dated!r} picks a point of a period, but these dates are "
                "instants: leave it out, or give periods, as from index.to_period('D')."
            )
        return calendar.times(_clock(dates))
    if calendar.dated is None:
        raise InputError(
            f"{dates[0]} is a period, but an instant is needed: give {argument}='start', 'middle' "
            "or 'end'."
        )
    starts, ends = map(calendar.times, _period_ends(dates))
    return starts + _share(argument, calendar.dated) * (ends - starts)


def intervals(name: str, dates: Any, calendar: Calendar) -> tuple[Floats, Calendar]:
    """The (start, end) that each date's count covers, and the calendar with its blanks filled."""
    if are_periods(dates):
        if calendar.period is not None or calendar.dated is not None:
            raise InputError(
                f"{name} is indexed by periods, which say what each count covers: leave out "
                "period= and dated=."
            )
        return calendar.times(np.stack(_period_ends(dates), axis=1)), calendar
    moments = _clock(dates)
    days = moments.astype("datetime64[D]")
    # Where clocks go forward at midnight, a day starts at one o'clock.
    eve = _clock(dates - np.timedelta64(1, "s")).astype("datetime64[D]")
    for row in np.flatnonzero((moments != days) & (eve == days))[:1]:
        raise InputError(
            f"{name}, row {row}: {dates[row]} has a time of day, so the day that it stands for is "
            "unclear. Use tz_convert if it is midnight elsewhere, or else index.normalize()."
        )
    period = _evident_period(days) if calendar.period is None else calendar.period
    if period is None:
        raise InputError(
            f"{name}: the dates do not show how long each count's period is. Give period='day', "
            "'week', 'month', 'quarter', 'year' or a number of days; or give edges=."
        )
    if isinstance(period, str) and period not in _DAYS | _MONTHS:
        raise unknown_name("choice", period, _DAYS | _MONTHS, "period")
    months = _MONTHS.get(period, 0) if isinstance(period, str) else 0
    length = _DAYS.get(period, 0) if isinstance(period, str) else _whole_days(period)
    dated = calendar.dated or ("start" if length == 1 else _evident_position(days, months))
    if dated is None:
        raise InputError(
            f"{name}: say which days the count dated {days[0]} covers. Give dated='start' if that "
            f"is the first day of its {period if isinstance(period, str) else 'period'}, "
            "dated='end' if the last, or dated='middle'."
        )
    share = _share("dated", dated)
    if months:
        starts, ends = _month_ends(days, months, dated)
    else:
        starts = days - np.timedelta64(round(24 * share * (length - 1)), "h")
        ends = starts + length * _DAY
    found = calendar._replace(period=period, dated=dated)
    return calendar.times(np.stack([starts, ends], axis=1)), found


def check_spacing(dates: Any, period: str | float | None) -> None:
    """Refuse to read dates as counts of the data's `period` if they show another."""
    evident = _evident_period(_clock(dates).astype("datetime64[D]"))
    if evident and period and period not in (evident, _DAYS.get(evident)):
        fitted = f"a {period}" if isinstance(period, str) else f"{period} days"
        raise InputError(
            f"These dates are a {evident} apart, but each of the fit's counts covers {fitted}. Say "
            "which interval each date stands for: give periods, as from index.to_period(), or "
            "edges=, or in predict period= and dated=."
        )


def _evident_period(days: Any) -> str | None:
    """The period that most rows are apart, if the other gaps are whole numbers of it."""
    days = np.unique(days)
    months = days.astype("datetime64[M]")
    same_day = len(np.unique(days - months)) == 1 or _begin(days + _DAY, 1)
    for steps, lengths in ((days, _DAYS), (months, _MONTHS if same_day else {})):
        gaps = np.diff(steps).astype(int)
        for period, length in lengths.items():
            if 2 * np.count_nonzero(gaps == length) > len(gaps) and not (gaps % length).any():
                return period
    return None


def _evident_position(days: Any, months: int) -> str | None:
    if months and _begin(days, months):
        return "start"
    return "end" if months and _begin(days + _DAY, months) else None


def _begin(days: Any, months: int) -> bool:
    """Whether all days are the first of a calendar period of this many months."""
    month = days.astype("datetime64[M]")
    return bool((days == month).all() and not (month.astype(int) % months).any())


def _month_ends(days: Any, months: int, dated: str) -> tuple[Any, Any]:
    import pandas as pd

    if dated == "middle":
        month = days.astype("datetime64[M]")
        days = (month - month.astype(int) % months).astype("datetime64[D]")
    known = pd.DatetimeIndex((days + _DAY * (dated == "end")).astype("datetime64[us]"))
    other = known + pd.DateOffset(months=-months if dated == "end" else months)
    return (_clock(other), _clock(known)) if dated == "end" else (_clock(known), _clock(other))


def _whole_days(period: Any) -> int:
    days = as_number("period", period)
    if days < 1 or not days.is_integer():
        raise InputError(f"period = {period!r}: give a whole number of days, or a name ('week').")
    return int(days)


def _share(argument: str, position: str) -> float:
    if position not in _SHARES:
        raise unknown_name("choice", position, _SHARES, argument)
    return _SHARES[position]


def _days_a_unit(unit: str) -> float:
    if unit_name(unit) not in DAYS_A_UNIT:
        raise unknown_name("unit", unit, DAYS_A_UNIT, "time_unit")
    return DAYS_A_UNIT[unit_name(unit)]


def are_periods(dates: Any) -> bool:
    return hasattr(dates, "start_time")


def _period_ends(periods: Any) -> tuple[Any, Any]:
    # Not end_time, which is one tick early, and whose tick differs between versions of pandas.
    return _clock(periods.start_time), _clock((periods + 1).start_time)


def _clock(dates: Any) -> Any:
    return dates.tz_localize(None).to_numpy().astype("datetime64[us]")


def _timestamp(name: str, value: Any) -> Any:
    import pandas as pd

    stamp = pd.NaT
    if isinstance(value, pd.Period) and name == "origin":
        stamp = value.start_time
    elif isinstance(value, datetime.date | np.datetime64):
        stamp = pd.Timestamp(value)
    elif isinstance(value, str) and YEAR_FIRST.fullmatch(value.strip()):
        stamp = pd.to_datetime(str(value).strip(), format="ISO8601", errors="coerce")
    if stamp is pd.NaT:
        raise InputError(
            f"{name}: {value!r} is not a date that can be read one way only. Write it as "
            "YYYY-MM-DD, or convert it with pandas.to_datetime(..., format=...)."
        )
    return stamp
