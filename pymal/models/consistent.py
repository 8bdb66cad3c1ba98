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

# Five-point Gauss-Lobatto on [0, 1]. The ends are moved inward, off any point mass at an edge.
_LOBATTO_NODES = 0.5 + 0.5 * np.array([-1 + 1e-11, -((3 / 7) ** 0.5), 0, (3 / 7) ** 0.5, 1 - 1e-11])
_LOBATTO_WEIGHTS = np.array([9, 49, 64, 49, 9]) / 180
_MOST_SPLITS = 50
_MOST_PIECES = 4096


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
            as_number(name, value(float(t.flat[0])))
            each = np.fromiter(map(value, t.ravel().tolist()), np.float64, t.size)
            values = each.reshape(t.shape)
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

    def remaining(age: Floats) -> Floats:
        return np.asarray(inflow(t0 - age) * np.exp(-mu * age) * (1 - T.cdf(age)))

    # Pieces short enough for the rule to notice a brief outbreak, or a recent one.
    recent = T.expectation * 2.0 ** np.arange(-10, 20, 0.5)
    edges = np.concatenate([np.linspace(0, T.reach, 65), recent, T.atoms()[0]])
    total, error = _integral(remaining, np.unique(edges[edges <= T.reach]))
    if error > 1e-6 * total:
        warn(
            f"The history is too rough to integrate over {delay}: the number still waiting, "
            f"{total:.6g}, may be off by {error:.2g}. Give smoother functions."
        )
    return total


def _integral(function: Callable[[Floats], Floats], edges: Floats) -> tuple[float, float]:
    """The integral from the first edge to the last, and the error left, by splitting pieces.

    SciPy's adaptive rules never look at a piece's ends, so they can miss a jump in a history.
    """

    def rule(low: Floats, high: Floats) -> Floats:
        ages = low[:, None] + (high - low)[:, None] * _LOBATTO_NODES
        values = function(ages.ravel()).reshape(ages.shape)
        return np.asarray((high - low) * (values @ _LOBATTO_WEIGHTS))

    low, high = edges[:-1], edges[1:]
    coarse, total = rule(low, high), 0.0
    for _ in range(_MOST_SPLITS):
        # Off centre, or jumps that lie symmetrically would cancel in the error.
        middle = low + (2**0.5 - 1) * (high - low)
        low, high = np.concatenate([low, middle]), np.concatenate([middle, high])
        fine = rule(low, high)
        errors = np.abs(fine.reshape(2, -1).sum(axis=0) - coarse)
        rough = np.tile(errors > 1e-12 * (total + fine.sum()), 2)
        total += fine[~rough].sum()
        low, high, coarse = low[rough], high[rough], fine[rough]
        if not 0 < low.size <= _MOST_PIECES:
            break
    return float(total + coarse.sum()), float(errors.sum())
