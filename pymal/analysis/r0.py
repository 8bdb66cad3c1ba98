"""The basic reproduction number."""

from typing import Literal

from pymal.analysis.arguments import as_per, as_period
from pymal.analysis.generations import cycle_length, steady_generations
from pymal.analysis.periodic.floquet import Periodic
from pymal.analysis.progress import showing
from pymal.analysis.steady.uninfected import bind, uninfected
from pymal.language.model import Model


def r0(
    model: Model,
    per: Literal["generation", "cycle"] = "generation",
    *,
    period: float | None = None,
    progress: bool = False,
) -> float:
    """The basic reproduction number: the spectral radius of the next-generation matrix.

    For a periodic model it is that of the next-generation operator. Noise is left out.

    Parameters
    ----------
    model
        It must list its `infected` states and mark new infections with `pymal.infection`.
    per
        ``"generation"`` counts each marked infection as a step. ``"cycle"`` goes from person to
        person: the square of that for a host and a vector. It is refused where infection returns
        by routes of different lengths.
    period
        Needed only if equations use ``t`` in a way whose period is not found. It is found for
        forcings, and for ``np.sin``, ``np.cos`` and ``%`` of a multiple of ``t``.
    progress
        Whether to show a count of the steps taken.
    """
    with showing(progress, "r0"):
        as_per(per)
        drift, named = bind(model)
        period = as_period(period)
        if drift.varies:
            (value, _, _), links = Periodic(drift, named, period).r0()
        else:
            value, links, _ = steady_generations(uninfected(drift, named))
        return value if per == "generation" else value ** cycle_length(drift, links)
