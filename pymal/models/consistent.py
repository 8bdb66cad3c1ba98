"""The numbers incubating and immune at the start of a run, which the past determines."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from pymal.errors import InputError, warn
from pymal.forcing import Forcing
from pymal.language.model import Model
from pymal.models.formulas import law, scalars
from pymal.parameters import Range, as_number, lookup
from pymal.parameters.fields import Floats

Past: TypeAlias = float | Callable[[Any], Any]
"""A constant, or a function of time."""


def as_past(name: str, value: Any) -> Past:
    """A checked number, or a checked function that takes arrays whether or not `value` does."""
    if not callable(value):
        number = as_number(name, value)
        Range(0.0).check(name, number)
        return number

    def checked(t: Floats) -> Floats:
        if isinstance(value, Forcing):
            value.check_span(name, float(t.min()), float(t.max()))
        try:
            values = np.asarray(value(t), dtype=np.float64)
        except (TypeError, ValueError):
            values = np.empty(0)
        if values.shape != t.shape:
            values = np.reshape(
                [as_number(name, value(time)) for time in t.ravel().tolist()], t.shape
            )
        wrong = ~(np.isfinite(values) & (values >= 0))
        if wrong.any():
            raise InputError(
                f"{name} is {values[wrong][0]} at t = {t[wrong][0]:g}: give a function that is "
                "finite and not negative as far back as the delays reach."
            )
        return values

    return checked


def _at(past: Past, t: Floats) -> Any:
    return past(t) if callable(past) else past


def mapped(function: Callable[..., Any], *pasts: Past) -> Past:
    """`function` of some pasts. It is a constant if they all are."""
    if not any(map(callable, pasts)):
        return float(function(*pasts))
    return lambda t: function(*(_at(past, t) for past in pasts))


def lagged(model: Model, past: Past, delay: str, mortality: float) -> Past:
    """E[exp(-mortality T) past(t - T)], where T is the parameter `delay`."""
    T = law(model, delay)
    if not callable(past):
        return past * float(T.laplace(mortality, cut=True))
    lags, masses = T.quadrature(max(T.expectation / 4, T.reach / 200) or None)
    weights = masses * np.exp(-mortality * lags)
    return lambda t: past(t[:, None] - lags) @ weights


def exposed_and_immune(model: Model, contact: Past, I: Past, t0: float) -> dict[str, float]:
    """E and R at `t0` of an SEIRS model in which people are infected at beta times `contact`."""
    t0 = as_number("t0", t0)
    beta, alpha = (as_past(name, lookup(model, name)) for name in ("beta", "alpha"))
    return {
        "E": _waiting(model, mapped(np.multiply, beta, contact), "T2", t0),
        "R": _waiting(model, mapped(np.multiply, alpha, I), "T3", t0),
    }


def _waiting(model: Model, inflow: Past, delay: str, t0: float) -> float:
    """How many of those who entered before `t0` are alive, and still short of their `delay`."""
    (mu,) = scalars(model, "mu")
    T = law(model, delay)
    if not callable(inflow):
        lags, masses = T.quadrature()
        return inflow * float(masses @ (-np.expm1(-mu * lags) / mu if mu else lags))
    if T.reach == 0:
        return 0.0
    from scipy.integrate import quad

    def remaining(age: float) -> float:
        return float(inflow(np.array([t0 - age]))[0] * np.exp(-mu * age) * (1 - T.cdf(age)))

    # Pieces short enough for the adaptive rule to notice a brief outbreak, or a recent one.
    recent = T.expectation * 2.0 ** np.arange(-10, 20, 0.5)
    breaks = np.concatenate([np.linspace(0, T.reach, 65), recent, T.atoms()[0]])
    breaks = np.unique(breaks[(breaks > 0) & (breaks < T.reach)])
    total, error, *_ = quad(
        remaining,
        0,
        T.reach,
        points=breaks,
        epsabs=0,
        epsrel=1e-10,
        limit=breaks.size + 500,
        full_output=True,
    )
    if error > 1e-4 * total:
        warn(
            f"The history is too rough to integrate over {delay}: the number still waiting, "
            f"{total:.6g}, may be off by {error:.2g}. Give smoother functions."
        )
    return float(total)
