"""What the spacing of dates shows: their period, and whether they were misread."""

from typing import Any

import numpy as np

DAYS = {"day": 1, "week": 7}
MONTHS = {"month": 1, "quarter": 3, "year": 12}
DAY = np.timedelta64(1, "D")

_WEEKDAYS = ("THU", "FRI", "SAT", "SUN", "MON", "TUE", "WED")  # from 1 January 1970
# Fewer dates fall into a pattern by chance.
_FEWEST_FOR_A_PATTERN = 4


def evident_period(days: Any) -> str | None:
    """The period that most rows are apart, if the other gaps are whole numbers of it."""
    days = np.unique(days)
    months = days.astype("datetime64[M]")
    for steps, lengths in ((days, DAYS), (months, MONTHS if shared_day(days) else {})):
        gaps = np.diff(steps).astype(int)
        for period, length in lengths.items():
            if 2 * np.count_nonzero(gaps == length) > len(gaps) and not (gaps % length).any():
                return period
    return None


def evident_position(days: Any, months: int) -> str | None:
    if months and _begin(days, months):
        return "start"
    return "end" if months and _begin(days + DAY, months) else None


def _begin(days: Any, months: int) -> bool:
    """Whether all days are the first of a calendar period of this many months."""
    month = days.astype("datetime64[M]")
    return bool((days == month).all() and not (month.astype(int) % months).any())


def day_of_month(days: Any) -> Any:
    return (days - days.astype("datetime64[M]")).astype(int) + 1


def day_in(months: Any, day: Any) -> Any:
    """That day of each month, or the last of a month that is too short."""
    return np.minimum(months + (day - 1) * DAY, months + np.timedelta64(1, "M") - DAY)


def shared_day(days: Any, likely: int | None = None) -> int | None:
    """The day of the month on which all fall, as far as short months allow. 31 is the last."""
    for day in (likely, 31, int(day_of_month(days).max())):
        if day and (day_in(days.astype("datetime64[M]"), day) == days).all():
            return day
    return None


def how_to_make_periods(days: Any) -> str:
    """The conversion that keeps the length of time for which each date stands."""
    period = evident_period(days)
    if period == "week":
        first = int(days[0].astype(int))
        return (
            f"These are a week apart: use index.to_period('W-{_WEEKDAYS[(first - 1) % 7]}') if "
            f"each is its week's first day, or 'W-{_WEEKDAYS[first % 7]}' if the last."
        )
    if period == "day":
        return "These are a day apart: use index.to_period('D')."
    if period:
        return (
            f"These are a {period} apart: for the calendar {period}s that hold them, use "
            f"index.to_period('{period[0].upper()}')."
        )
    return "Use index.to_period with the length that each stands for, such as 'M' for a month."


def seem_swapped(days: Any) -> str | None:
    """Why the dates, in the order given, look as if day and month had changed places."""
    day, month = day_of_month(days), days.astype("datetime64[M]").astype(int) % 12 + 1
    ambiguous = day <= 12
    if len(np.unique(days[ambiguous])) < _FEWEST_FOR_A_PATTERN:
        return None
    months = days.astype("datetime64[Y]") + (day - 1).astype("timedelta64[M]")
    swapped = np.where(ambiguous, day_in(months, month), days)
    period = evident_period(swapped)
    one_month = ambiguous.all() and (month == month[0]).all()
    # Months are mostly dated the first, which lands in January. A few days elsewhere are just days.
    telling = month[0] == 1 or period == "quarter" or len(np.unique(days)) >= 6
    if one_month and telling and period in ("month", "quarter"):
        sign = f"all fall on days {day.min()} to {day.max()} of one month of the year"
    elif period and _in_order(swapped) and not _in_order(days):
        # Some readers go date by date, and swap only those that can be swapped.
        sign = "are out of order"
    else:
        return None
    row = int(np.argmax(swapped != days))
    return (
        f"the dates {sign}, but with day and month exchanged they are a {period} apart "
        f"({days[row]} would be {swapped[row]})"
    )


def _in_order(days: Any) -> bool:
    gaps = np.diff(days).astype(int)
    return bool((gaps >= 0).all() or (gaps <= 0).all())
