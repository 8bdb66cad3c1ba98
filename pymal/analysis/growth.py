"""The rate at which the solutions of a linear delay equation grow."""

from collections.abc import Mapping
from typing import Any

from pymal.analysis.arguments import as_period
from pymal.analysis.drift import Drift
from pymal.analysis.motion import tail_growth
from pymal.analysis.periodic.floquet import Periodic
from pymal.analysis.steady.small_outbreak import rightmost_with_waits, with_waits
from pymal.analysis.steady.uninfected import outbreak, uninfected
from pymal.errors import warn


def growth_rate(
    drift: Drift, named: Mapping[str, Any] | None, period: float | None
) -> tuple[float, float]:
    """The exponent of a small outbreak without noise, and what it would be with no tail cut."""
    period = as_period(period)
    if drift.varies:
        value, _, system = Periodic(drift, named, period).growth()
        transits = system.transits
    else:
        found = uninfected(drift, named)
        linear = with_waits(found, outbreak(found))
        value, transits = rightmost_with_waits(found, linear).real, linear.transits
        value = max(value, tail_growth(drift, found.state))
    if value <= 1e-12 / max((t.mean for t in transits if t.mean), default=1.0) and (
        mismatch := drift.stage_mismatch()
    ):
        warn(f"{drift.title}: the rate may be that of a remainder, not of infection: {mismatch}")
    return value, max([value, *(transit.abscissa for transit in transits)])
