"""What the helpers act on in the built-in models, unless they are told otherwise."""

from typing import NamedTuple

from pymal.errors import InputError
from pymal.events.fields import listed
from pymal.language.model import Model


class _Roles(NamedTuple):
    transmission: tuple[str, ...]
    mortality: tuple[str, ...]
    source: tuple[str, ...]
    target: tuple[str, ...]


# By class name, since the models are built on this layer.
_BUILT_IN = {
    "DelayedSEIRS": _Roles(("beta",), ("mu_v",), ("I",), ("S",)),
    "DelayedStandardIncidence": _Roles(("C_vh", "C_hv"), ("mu_v",), ("I_h",), ("S_h",)),
    "RossMacdonald": _Roles(("a",), ("g",), ("I_h",), ("S_h",)),
    "TemporaryImmunity": _Roles(("a",), ("lambda_v",), ("i_h",), ("s_h",)),
    # Births rise with deaths: otherwise the mosquitoes would dwindle for good.
    "TemporaryImmunityCounts": _Roles(("a",), ("mu_v", "lambda_v"), ("I_H",), ("S_H",)),
    "VectorHostSEIRS": _Roles(("beta", "Lambda"), ("mu_v",), ("I",), ("S",)),
    "Vigilant": _Roles(("b",), ("mu_m",), ("I_h",), ("S_h",)),
}
_USUAL_STATES = {"source": "I", "target": "S"}
_MEANINGS = {
    "transmission": "parameter is the biting or transmission rate",
    "mortality": "parameter is the death rate of mosquitoes",
    "source": "state holds the people to treat",
    "target": "state cured people go to (for none, use Move with target=None)",
}


def names_for(event: object, role: str, model: Model) -> tuple[str, ...]:
    """The names that the argument `role` of `event` holds, or else the usual ones."""
    if (given := getattr(event, role)) is not None:
        return listed(given)
    for cls in type(model).__mro__:
        if cls.__module__.startswith("pymal.models.") and cls.__name__ in _BUILT_IN:
            names: tuple[str, ...] = getattr(_BUILT_IN[cls.__name__], role)
            return names
    if _USUAL_STATES.get(role) in model.states:
        return (_USUAL_STATES[role],)
    choices = model.states if role in _USUAL_STATES else model._fields
    raise InputError(
        f"{type(event).__name__} on {type(model).__name__} needs {role}=, to say which "
        f"{_MEANINGS[role]}. Choose from: {', '.join(choices)}."
    )
