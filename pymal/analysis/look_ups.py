"""Look-ups where the states are constant.

There u(t - lag) is u whatever the lag, and a change in the lag has no effect to first order. So a
look-up linearises to the constant lag that it has at that state.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pymal.analysis.transits import Transit, transit_of
from pymal.delays import Constant
from pymal.errors import AnalysisError
from pymal.language.model import Model
from pymal.language.resting import at_rest, factored
from pymal.language.values import delay_of, describe
from pymal.parameters.fields import Floats
from pymal.symbolic import graph
from pymal.symbolic.graph import DelayTerm

_ROUNDING = 1e-12


class LookUps:
    """Those of the scalar `terms` whose lag varies."""

    def __init__(self, model: Model, terms: Sequence[DelayTerm]) -> None:
        self._model = model
        self._delays = {k: t.delay for k, t in enumerate(terms) if graph.is_varying_lag(t.delay)}
        self._lags = factored([delay.lag for delay in self._delays.values()])
        self._longest = [delay_of(model, delay.longest).reach for delay in self._delays.values()]

    def __bool__(self) -> bool:
        return bool(self._delays)

    def transits_at(
        self, transits: Sequence[Transit], state: Floats, time: float, rests: Callable[[], bool]
    ) -> tuple[Transit, ...]:
        """`transits` with each look-up's lag at `state`, which must be in range if that `rests`."""
        found = list(transits)
        lags = at_rest(self._model, self._lags, state[:, None], np.array([time]))[:, 0].tolist()
        for (k, delay), lag, longest in zip(self._delays.items(), lags, self._longest, strict=True):
            slack = _ROUNDING * longest
            if -slack <= lag <= longest + slack:
                found[k] = transit_of(Constant(lag if lag > slack else 0.0), 0.0)
            elif rests():
                raise AnalysisError(
                    f"At an equilibrium of {type(self._model).__name__}, "
                    f"{describe(delay.lag, 'lag')} of a pm.delayed is {lag:.10g}, outside "
                    f"[0, longest = {longest:.10g}]. Give a larger longest=, or bound the lag."
                )
        return tuple(found)

    def require_nobody_waiting(self, waiting: Any) -> None:
        """Refuse totals whose weights, a column for each term, count those inside a look-up."""
        for k in self._delays:
            if abs(waiting[:, [k]]).sum():
                raise AnalysisError(
                    f"{type(self._model).__name__} passes a flow through pm.delayed(..., "
                    "longest=). A lag that varies does not conserve it, so the equilibria depend "
                    "on the whole past. For individuals who wait, use "
                    "pm.transition(after=, speed=)."
                )
