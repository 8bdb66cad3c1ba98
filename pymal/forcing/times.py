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


def undated(name: str, given: Any) -> Any:
    """`given`, unless it holds dates or durations where numbers are needed."""
    listed = isinstance(given, list | tuple) or getattr(given, "ndim", 0) == 1
    first = next(iter(given), None) if listed else given
    if (
        isinstance(first, datetime.date | datetime.timedelta | np.datetime64 | np.timedelta64)
        or hasattr(first, "start_time")
        or (isinstance(first, str) and YEAR_FIRST.fullmatch(first))
    ):
        raise InputTypeError(
            f"{name} holds dates or durations, such as {first}: give numbers in the model's unit "
            "of time. pm.model_time(dates, origin) converts dates."
        )
    return given
