"""How fast a small amount of infection dies out."""

from dataclasses import dataclass

from pymal.analysis.growth import growth_rate
from pymal.analysis.uninfected import bind
from pymal.errors import AnalysisError
from pymal.language.model import Model
from pymal.results.base import Provenance, Result, Seed


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class ExtinctionRate(Result):
    """The rate at which a small amount of infection decays. ``float()`` gives `value`.

    Attributes
    ----------
    value
        Positive if infection dies out, negative if it grows.
    stderr
        The standard error of `value`: 0 without noise.
    strict_limit
        The rate as time goes to infinity if no delay's tail were cut, where that is below `value`:
        a heavy tail lets nothing decay faster than its mortality. Otherwise None.
    """

    value: float
    stderr: float = 0.0
    strict_limit: float | None = None

    def __float__(self) -> float:
        return self.value

    def __repr__(self) -> str:
        shown = f"{self.value:.4g} +- {self.stderr:.2g}" if self.stderr else f"{self.value:.10g}"
        verdict = "dies out" if self.value > 0 else "grows" if self.value < 0 else "at threshold"
        tail = "" if self.strict_limit is None else f"; {self.strict_limit:.6g} with no tail cut"
        return f"ExtinctionRate({shown}: {verdict}{tail})"


def extinction_rate(
    model: Model, seed: Seed | None = None, *, period: float | None = None
) -> ExtinctionRate:
    """The decay rate of the `infected` states, with the others held at the disease-free state.

    Without noise it is minus the real part of the rightmost characteristic root, or minus the
    Floquet exponent of a periodic model.

    Parameters
    ----------
    model
        It must list its `infected` states.
    seed
        Not used without noise.
    period
        The period of equations that use ``t`` directly. Forcings state their own.
    """
    drift, named = bind(model)
    drift.require_infected()
    if drift.noisy:
        raise AnalysisError(
            f"{drift.title} has noise in the equations of its infected states, which changes the "
            "rate. Set the intensities to 0 for the rate without noise."
        )
    growth, strict = growth_rate(drift, named, period)
    return ExtinctionRate(
        provenance=Provenance.of(model),
        value=0.0 - growth,
        strict_limit=0.0 - strict if strict > growth else None,
    )
