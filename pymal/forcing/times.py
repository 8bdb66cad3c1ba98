"""Model time: its units, and telling it from dates."""

import datetime
import re
from typing import Any

import numpy as np

from pymal.errors import InputTypeError

DAYS_A_UNIT = {"hours": 1 / 24, "days": 1.0, "weeks": 7.0, "months": 365.25 / 12, "years": 365.25}
YEAR_FIRST = re.compile(r"\d{4}-\d\d(-\d\d([T ].+)?)?")


def unit_name(unit: str) -> str:
    """``"Day"`` as ``"days"``."""
    return f"{unit}".lower().removesuffix("s") + "s"


def from_columnar(given: Any) -> Any:
    """Data from polars or Arrow as Python's own objects. NumPy would turn local times into UTC."""
    if type(given).__module__.partition(".")[0] not in ("polars", "pyarrow"):
        return given
    if hasattr(given, "columns"):
        return list(zip(*map(from_columnar, _columns(given)), strict=True))
    for method in ("to_list", "to_pylist", "as_py"):
        if hasattr(given, method):
            return getattr(given, method)()
    return given


def _columns(frame: Any) -> Any:
    return frame.get_columns() if hasattr(frame, "get_columns") else frame.columns


def undated(name: str, given: Any) -> Any:
    """`given`, unless it holds dates or durations where numbers are needed."""
    plain = from_columnar(given)
    listed = isinstance(plain, list | tuple) or getattr(plain, "ndim", 0) == 1
    first = next(iter(plain), None) if listed else plain
    if (
        isinstance(first, datetime.date | datetime.timedelta | np.datetime64 | np.timedelta64)
        or hasattr(first, "start_time")
        or (isinstance(first, str) and YEAR_FIRST.fullmatch(first))
    ):
        raise InputTypeError(
            f"{name} holds dates or durations, such as {first}: give numbers in the model's unit "
            "of time. pm.model_time(dates, origin) converts dates. For means over months or "
            "weeks, give it periods and at='middle'."
        )
    return given
