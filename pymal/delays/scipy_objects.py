"""Reading SciPy's distribution objects: the frozen ones, and the newer kind."""

import copyreg
import functools
import re
import sys
from typing import Any

import numpy as np

from pymal.fingerprint import digest


def is_scipy(value: Any) -> bool:
    return hasattr(value, "cdf") and hasattr(value, "support")


def is_family(law: Any) -> bool:
    """Whether `law` is like ``scipy.stats.gamma``, which freezing makes one distribution of."""
    return hasattr(law, "freeze")


def stock_name(family: Any) -> str | None:
    """The name of a family that SciPy itself defines."""
    name = getattr(family, "name", "")
    return name if type(getattr(sys.modules.get("scipy.stats"), name, 0)) is type(family) else None


def is_discrete(law: Any) -> bool:
    if hasattr(law, "dist"):
        return hasattr(law.dist, "pmf")
    return any(base.__name__ == "DiscreteDistribution" for base in type(law).__mro__)


def defines(law: Any, method: str) -> bool:
    """False if a frozen distribution leaves `method` to SciPy's slow, rough integration."""
    family = getattr(law, "dist", None)
    generic = getattr(sys.modules["scipy.stats"].rv_continuous, method)
    return getattr(type(family), method, None) is not generic


def arguments(frozen: Any) -> dict[str, float]:
    """A frozen distribution's shapes, loc and scale by name, however they were passed."""
    names = [*(frozen.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = {"loc": 0, "scale": 1} | dict(zip(names, frozen.args, strict=False)) | frozen.kwds
    return {name: np.asarray(given[name], dtype=float).tolist() for name in names}


def table(law: Any) -> tuple[Any, Any] | None:
    """The lags and weights of a distribution made from listed values or from a histogram."""
    family: Any = getattr(law, "dist", None)
    if hasattr(family, "xk"):
        return family.xk, family.pk
    if hasattr(family, "_hbins"):
        return family._hbins, family._hpdf[1:-1] * np.diff(family._hbins)
    return None


def describe(law: Any) -> str:
    """The family and its parameters in full, on one line."""
    if not hasattr(law, "dist"):
        with np.printoptions(floatmode="unique"):
            text = " ".join(repr(law).split())
        return re.sub(r"np\.float64\((.*?)\)| at 0x\w+|(?<=[(\[]) |,(?= ?[)\]]) ?", r"\1", text)
    shown = [
        f"{name}={value!r}"
        for name, value in arguments(law).items()
        if (name, value) not in (("loc", 0), ("scale", 1))
    ]
    if listed := table(law):
        shown.insert(0, f"<{len(listed[1])} weights, digest {digest(*listed)}>")
    return f"{stock_name(law.dist) or type(law.dist).__name__}({', '.join(shown)})"


def allow_pickling(law: Any) -> None:
    """Teach pickle the classes in `law` that ``make_distribution`` made, which are local ones.

    A model keeps the object that it was given, so it could not otherwise reach another process.
    """
    for part in (*getattr(law, "components", ()), getattr(law, "_dist", None)):
        if part is not None:
            allow_pickling(part)
    sources = (getattr(member, "__self__", None) for member in vars(type(law)).values())
    family = next(filter(is_family, sources), None)
    if family is not None and hasattr(law, "_original_parameters"):
        source = stock_name(family) or family
        copyreg.pickle(type(law), lambda made: (_remade, (source, made._original_parameters)))


def _remade(source: Any, parameters: dict[str, Any]) -> Any:
    law = _made_class(source)(**parameters)
    allow_pickling(law)
    return law


@functools.lru_cache(maxsize=32)
def _made_class(source: Any) -> Any:
    from scipy import stats

    return stats.make_distribution(getattr(stats, source) if isinstance(source, str) else source)
