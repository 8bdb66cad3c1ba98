"""Dates as model times, and the interval that a dated count covers."""

import datetime
from typing import Any, Literal, NamedTuple

import numpy as np

from pymal.errors import InputError, InputTypeError, unknown_name, warn
from pymal.fitting.spacing import (
    DAY,
    DAYS,
    MONTHS,
    day_in,
    day_of_month,
    evident_period,
    evident_position,
    how_to_make_periods,
    seem_swapped,
    shared_day,
)
from pymal.forcing.times import DAYS_A_UNIT, YEAR_FIRST, from_columnar, unit_name
from pymal.parameters.fields import Floats, as_number

Position = Literal["start", "middle", "end"]

_SHARES = {"start": 0.0, "middle": 0.5, "end": 1.0}


class Calendar(NamedTuple):
    """How dates are read: the arguments of `pymal.fit` with these names.

    `day` is the day of the month that the data's dates share, which 28 February alone cannot show.
    """

    origin: Any
    time_unit: str
    period: str | float | None = None
    dated: str | None = None
    day: int | None = None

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
        return np.asarray((moments - self.origin) / DAY / _days_a_unit(self.time_unit))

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
        One date or many: pandas, polars, Arrow, NumPy or `datetime` dates, periods, or text such
        as ``"2020-03-01"``. A date without a time of day stands for the midnight that begins it.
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
    dates = from_columnar(dates)
    single = np.ndim(dates) == 0
    index = as_dates("dates", [dates] if single else dates)
    calendar = Calendar(origin, time_unit, dated=at).anchored(index)
    warn_if_swapped("dates", index, calendar)
    times = instants(index, calendar, "at")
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

    given = from_columnar(given)
    if np.ndim(given) != 1 or not len(given):
        raise InputError(f"{name} has shape {np.shape(given)}: give a list of at least one date.")
    # xarray keeps its time zone only by this route.
    index = given.to_index() if hasattr(given, "to_index") else pd.Index(given)
    for row in np.flatnonzero(pd.isna(index.to_flat_index()))[:1]:
        raise InputError(f"{name}, row {row}: the date is missing. Give it, or drop the row.")
    if all(isinstance(entry, pd.Period) and entry.freq == index[0].freq for entry in index):
        return pd.PeriodIndex(index)
    if isinstance(index, pd.DatetimeIndex):
        return index
    stamps = [_timestamp(f"{name}, row {row}", entry) for row, entry in enumerate(index)]
    if len({str(stamp.tz) for stamp in stamps}) == 1:
        # The zone is kept, so that an origin in another can be converted.
        return pd.DatetimeIndex(stamps)
    return pd.DatetimeIndex([stamp.tz_localize(None) for stamp in stamps])


def instants(dates: Any, calendar: Calendar, argument: str) -> Floats:
    """The time of each date, or of the chosen point of each period."""
    if not are_periods(dates):
        if calendar.dated is not None:
            raise InputError(
                f"{argument} = {calendar.dated!r} picks a point of a period, but these dates are "
                f"instants: leave it out, or give periods. {how_to_make_periods(_days(dates))}"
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
    eve = _days(dates - np.timedelta64(1, "s"))
    for row in np.flatnonzero((moments != days) & (eve == days))[:1]:
        raise InputError(
            f"{name}, row {row}: {dates[row]} has a time of day, so the day that it stands for is "
            "unclear. Use tz_convert if it is midnight elsewhere, or else index.normalize()."
        )
    period = evident_period(days) if calendar.period is None else calendar.period
    if period is None:
        raise InputError(
            f"{name}: the dates do not show how long each count's period is. Give period='day', "
            "'week', 'month', 'quarter', 'year' or a number of days; or give edges=."
        )
    if isinstance(period, str) and period not in DAYS | MONTHS:
        raise unknown_name("choice", period, DAYS | MONTHS, "period")
    months = MONTHS.get(period, 0) if isinstance(period, str) else 0
    length = DAYS.get(period, 0) if isinstance(period, str) else _whole_days(period)
    dated = calendar.dated or ("start" if length == 1 else evident_position(days, months))
    if dated is None:
        raise InputError(
            f"{name}: say which days the count dated {days[0]} covers. Give dated='start' if that "
            f"is the first day of its {period if isinstance(period, str) else 'period'}, "
            "dated='end' if the last, or dated='middle'."
        )
    share = _share("dated", dated)
    day = shared_day(days, calendar.day) if months else None
    if months:
        starts, ends = _month_ends(days, months, dated, day)
    else:
        starts = days - np.timedelta64(round(24 * share * (length - 1)), "h")
        ends = starts + length * DAY
    found = calendar._replace(period=period, dated=dated, day=day)
    return calendar.times(np.stack([starts, ends], axis=1)), found


def check_spacing(dates: Any, period: str | float | None) -> None:
    """Refuse to read dates as counts of the data's `period` if they show another."""
    evident = evident_period(_days(dates))
    if evident and period and period not in (evident, DAYS.get(evident)):
        fitted = f"a {period}" if isinstance(period, str) else f"{period} days"
        raise InputError(
            f"These dates are a {evident} apart, but each of the fit's counts covers {fitted}. Say "
            "which interval each date stands for: give periods, as from index.to_period(), or "
            "edges=, or in predict period= and dated=."
        )


def warn_if_swapped(name: str, dates: Any, calendar: Calendar) -> tuple[str, ...]:
    """Warn of dates that seem to have been written day first and read month first."""
    # Periods and ranges were made, not read; and whoever says that counts are daily knows.
    if are_periods(dates) or dates.freq is not None or calendar.period in ("day", 1):
        return ()
    if not (reason := seem_swapped(_days(dates))):
        return ()
    message = (
        f"{name}: {reason}. If they were written day first, read them with "
        "pandas.to_datetime(..., dayfirst=True) or format=. If they are right, give them as "
        "periods, or give daily counts period='day'."
    )
    warn(message)
    return (message,)


def _month_ends(days: Any, months: int, dated: str, shared: int | None) -> tuple[Any, Any]:
    month, length = days.astype("datetime64[M]"), np.timedelta64(months, "M")
    if dated == "middle":
        first = month - (month.astype(int) % months).astype("timedelta64[M]")
        return day_in(first, 1), day_in(first + length, 1)
    day = shared or day_of_month(days)
    if dated == "start":
        return days, day_in(month + length, day)
    if not shared:
        day = np.where(days == day_in(month, 31), 31, day)
    return day_in(month - length, day) + DAY, days + DAY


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


def _days(dates: Any) -> Any:
    return _clock(dates).astype("datetime64[D]")


def _timestamp(name: str, value: Any) -> Any:
    import pandas as pd

    stamp, value = pd.NaT, from_columnar(value)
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
