"""How fast a small amount of infection dies out."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pymal.analysis.growth import growth_rate
from pymal.analysis.motion import on_a_cycle, tail_growth
from pymal.analysis.progress import showing
from pymal.analysis.steady.uninfected import bind
from pymal.analysis.stochastic.background import background_of, noise_matters, noise_terms
from pymal.analysis.stochastic.estimate import Estimate
from pymal.analysis.stochastic.outbreak import Settings, noisy_growth
from pymal.errors import AnalysisError
from pymal.language.model import Model
from pymal.results.base import Provenance, SeedLike


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class ExtinctionRate(Estimate):
    """The rate at which a small amount of infection decays. ``float()`` gives `value`.

    Fitted to a solution with ``vary``, each number is an array with one entry a row.

    Attributes
    ----------
    value
        Positive if infection dies out, negative if it grows.
    stderr
        The standard error of `value`: 0 where it is exact.
    degrees_of_freedom
        Of `stderr`, for `interval`.
    vary
        The columns that were varied; empty if none.
    strict_limit
        The rate as time goes to infinity if no delay's tail were cut, where that is below `value`:
        a heavy tail lets nothing decay faster than its mortality. Otherwise None.
    start, end
        The times between which paths were measured; None where the rate is exact.
    negative_paths
        The paths on which infection changed sign.
    zero_paths
        The paths on which it underflowed or was exactly zero.
    """

    strict_limit: float | None = None
    start: Any = None
    end: Any = None
    negative_paths: Any = 0
    zero_paths: Any = 0

    def __repr__(self) -> str:
        if self.vary:
            return f"ExtinctionRate({self._shown()})"
        low, high = self.interval() if self.stderr else (self.value, self.value)
        level = "cannot be told from 0" if self.stderr else "at threshold"
        verdict = "dies out" if low > 0 else "grows" if high < 0 else level
        tail = "" if self.strict_limit is None else f"; {self.strict_limit:.6g} with no tail cut"
        return f"ExtinctionRate({self._shown()}: {verdict}{tail})"


def extinction_rate(
    model: Model,
    seed: SeedLike | None = None,
    *,
    period: float | None = None,
    dt: float | None = None,
    t_end: float | None = None,
    paths: int | range | None = None,
    workers: int | None = None,
    progress: bool = False,
) -> ExtinctionRate:
    """The decay rate of the `infected` states, with the others held at the disease-free state.

    Without noise it is minus the real part of the rightmost characteristic root, or minus the
    Floquet exponent of a periodic model.

    With noise it is minus the top Lyapunov exponent of the linearised equations: the rate of almost
    every path, not of the mean. It is simulated at `dt`, ``dt / 2`` and ``dt / 4`` on the same
    Brownian paths and extrapolated to a step of 0. The standard error includes what may be left of
    the step's bias and of the transient.

    Parameters
    ----------
    model
        It must list its `infected` states.
    seed
        As in `pymal.simulate`. One that is drawn is kept in ``provenance``.
        Like `dt`, `t_end`, `paths` and `workers`, it is used only with noise.
    period
        Needed only if equations use ``t`` in a way whose period is not found. It is found for
        forcings, and for ``np.sin``, ``np.cos`` and ``%`` of a multiple of ``t``.
    dt, t_end
        The step and the length of each path; by default from the model's rates, lags and noise.
    paths
        Independent paths: by default 64, or 32 where each must be long. Four times as many halve
        the standard error.
    workers
        Threads. The result does not depend on it.
    progress
        Whether to show a count of the steps taken.

    Returns
    -------
    ExtinctionRate

    Raises
    ------
    AnalysisError
        If noise on an infected state does not vanish in proportion to the infection.

    Warns
    -----
    NegativeStateWarning
        If the linearised infection changes sign.
    ModelWarning
        If noise moves the uninfected states. `pymal.lyapunov_exponent` can follow them.
    """
    with showing(progress, "extinction_rate"):
        drift, named = bind(model)
        drift.require_infected()
        if noise_terms(drift):
            background = background_of(drift, named, period)
            if noise_matters(background):
                if background.drift.infected[drift.size :].any():
                    raise AnalysisError(
                        f"{drift.title} has noise, and {on_a_cycle(drift.system)}, so its "
                        "extinction rate cannot be found. Set the intensities to 0 for the rate "
                        "without noise, or simulate and use pm.fit_extinction_rate."
                    )
                found = noisy_growth(background, Settings(seed, dt, t_end, paths, workers))
                tail = (
                    -np.inf
                    if drift.varies
                    else tail_growth(drift, background.states[: drift.size, 0])
                )
                if tail > found.slope.value:
                    return ExtinctionRate(provenance=found.provenance, value=-tail)
                return ExtinctionRate(
                    provenance=found.provenance,
                    value=0.0 - found.slope.value,
                    stderr=found.slope.stderr,
                    degrees_of_freedom=found.slope.degrees_of_freedom,
                    strict_limit=0.0 - found.abscissa
                    if found.abscissa > found.slope.value
                    else None,
                    start=found.start,
                    end=found.end,
                    negative_paths=found.negative_paths,
                )
        growth, strict = growth_rate(drift, named, period)
        return ExtinctionRate(
            provenance=Provenance.of(model),
            value=0.0 - growth,
            strict_limit=0.0 - strict if strict > growth else None,
        )
