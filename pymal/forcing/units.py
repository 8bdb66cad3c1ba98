"""Noticing a forcing whose times are not in the model's unit."""

from typing import Any, TypeGuard

import numpy as np

from pymal.forcing.fourier import Fourier
from pymal.forcing.seasonal import Seasonal
from pymal.forcing.table import Table
from pymal.forcing.times import DAYS_A_UNIT, unit_name

# The rows in a year of a monthly or weekly table, and the unit in which they are 1 apart.
_ROWS_A_YEAR = {12: "months", 52: "weeks"}
# A table is squeezed if it has this many rows, this close, in this small a share of the run.
_SQUEEZED_ROWS, _SQUEEZED_SPACING, _SQUEEZED_SHARE = 6, 0.3, 0.02


def wrong_unit(name: str, forcing: Any, time_unit: str) -> str:
    """A warning if the period or the times of `forcing` look wrong for a model in `time_unit`."""
    unit = unit_name(time_unit)
    if unit not in DAYS_A_UNIT or not isinstance(forcing, Fourier | Seasonal | Table):
        return ""
    period = forcing.period
    if isinstance(period, float | np.ndarray):
        meant = _unit_of_period(forcing)
        if meant not in (None, unit):
            length = float(np.max(period))
            year = 365 if unit == "days" else DAYS_A_UNIT["years"] / DAYS_A_UNIT[unit]
            times = "peak" if isinstance(forcing, Seasonal) else "times"
            also = "" if isinstance(forcing, Fourier) else f", with its {times} in {unit}"
            return (
                f"{name} has period = {length:g}, as for a year in {meant}, but the model's "
                f"time_unit is {time_unit!r}, so it repeats every {length:g} {unit}. For a yearly "
                f"cycle give period={year:.6g}{also}."
            )
    elif unit != "years" and _holds(forcing) and _in_calendar_years(forcing):
        return _of_years(name, forcing, f"the model's time_unit is {time_unit!r}")
    return ""


def wrong_for_run(name: str, forcing: Any, time_unit: str, t0: float, t1: float) -> str:
    """A warning of a table in years whose end values would be held for nearly all of the run."""
    if not _holds(forcing):
        return ""
    unit, times = unit_name(time_unit), forcing.times
    run = f"the run is from t = {t0:g} to {t1:g}"
    if _in_calendar_years(forcing):
        # With any other stated unit, `wrong_unit` has said it.
        if (unit == "years" and t1 < times[0] / 2) or (
            unit not in DAYS_A_UNIT and t0 < times[0] / 2
        ):
            return _of_years(name, forcing, run)
    elif (
        unit != "years"
        and len(times) >= _SQUEEZED_ROWS
        and times[-1] - times[0] < _SQUEEZED_SHARE * (t1 - t0)
        and np.diff(times).max() < _SQUEEZED_SPACING
        and times[0] < t0 + 1
    ):
        return _of_years(name, forcing, run)
    return ""


def _unit_of_period(forcing: Fourier | Seasonal | Table) -> str | None:
    """The unit in which its period is a year, if it looks like one."""
    period: Any = forcing.period
    if 364 <= (period if isinstance(period, float) else period.max()) <= 366:
        return "days"
    if isinstance(forcing, Table) and len(forcing.values) == period:
        return _ROWS_A_YEAR.get(len(forcing.values))
    return None


def _holds(forcing: Any) -> TypeGuard[Table]:
    return isinstance(forcing, Table) and forcing.period is None and forcing.outside == "hold"


def _in_calendar_years(table: Table) -> bool:
    times = table.times
    if len(times) < 2 or times[0] < 1900 or times[-1] > 2101:
        return False
    # Days 1900 to 2100 are ordinary too: a ramp between two of them, or weekly rows.
    gaps = np.diff(times)
    return bool(gaps.min() < 1 or (len(times) > 2 and np.median(gaps) <= 5 and times[-1] < 2051))


def _of_years(name: str, table: Table, against: str) -> str:
    return (
        f"{name} is a table from t = {table.times[0]:g} to {table.times[-1]:g}, which look like "
        f"years, but {against}. With outside='hold', it keeps its first or last value at all other "
        "times. Give its times on the model's clock: in days, (years - first_year) * 365.25, or "
        "pm.model_time(dates, origin). If they are right, repeat its end values in rows at the "
        "ends of the run."
    )
