"""Reading SciPy's distribution objects: the frozen ones, and the newer kind."""

import copy
import copyreg
import functools
import inspect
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


def frozen(family: Any) -> Any:
    """`family`, which has no shape parameters, as a frozen distribution with all its attributes.

    SciPy's own ``freeze`` calls the class anew, with only the arguments that SciPy knows.
    """
    from scipy import stats

    law = stats.poisson(1) if hasattr(family, "pmf") else stats.expon()
    law.dist, law.args = copy.copy(family), ()
    law.a, law.b = family.support()
    return law


def lost_in_freezing(law: Any) -> list[str]:
    """The arguments of a user's class that went back to their defaults when `law` was frozen."""
    family: Any = getattr(law, "dist", None)
    if not is_family(family) or type(family).__init__.__module__.startswith("scipy."):
        return []
    _, *taken = inspect.signature(type(family).__init__).parameters.values()
    kept = family._updated_ctor_param()
    return [p.name for p in taken if p.default is not p.empty and p.name not in kept]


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
    """Teach pickle and copy the classes in `law` that they would refuse or get wrong.

    A model keeps the object that it was given, so it could not otherwise reach another process.
    """
    for part in (*getattr(law, "components", ()), getattr(law, "_dist", None)):
        if part is not None:
            allow_pickling(part)
    chooses_class = any("__new__" in vars(base) for base in type(law).__mro__[:-1])
    if chooses_class and hasattr(law, "_original_parameters"):
        copyreg.pickle(type(law), _with_its_class)
    # The classes that make_distribution makes are local ones.
    sources = (getattr(member, "__self__", None) for member in vars(type(law)).values())
    family = next(filter(is_family, sources), None)
    if family is not None and hasattr(law, "_original_parameters"):
        source = stock_name(family) or family
        copyreg.pickle(type(law), lambda made: (_remade, (source, made._original_parameters)))


def _with_its_class(law: Any) -> tuple[Any, ...]:
    """Pickle calls ``__new__`` with no arguments, and ``Normal``'s then gives a standard normal."""
    return _blank, (type(law),), vars(law)


def _blank(kind: type) -> Any:
    copyreg.pickle(kind, _with_its_class)  # this process may send it on
    return object.__new__(kind)


def _remade(source: Any, parameters: dict[str, Any]) -> Any:
    law = _made_class(source)(**parameters)
    allow_pickling(law)
    return law


@functools.lru_cache(maxsize=32)
def _made_class(source: Any) -> Any:
    from scipy import stats

    return stats.make_distribution(getattr(stats, source) if isinstance(source, str) else source)
