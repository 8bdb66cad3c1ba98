"""What nets, spraying and treatment act on: what they are told, or else what the model says."""

from collections.abc import Mapping

from pymal.errors import InputError, ModelError, unknown_name
from pymal.events.fields import listed
from pymal.language.model import Model

_USUAL_STATES = {"source": "I", "target": "S"}
_MEANINGS = {
    "transmission": "parameter is the biting or transmission rate",
    "mortality": "parameter is the death rate of mosquitoes",
    "source": "state holds the people to treat",
    "target": "state cured people go to (for none, use Move with target=None)",
}


def names_for(event: object, role: str, model: Model) -> tuple[str, ...]:
    """The names that the argument `role` of `event` holds, or else the model's."""
    if (given := getattr(event, role)) is not None:
        return listed(given)
    for cls in type(model).__mro__:
        if names := _declared(cls, role):
            return names
    if _USUAL_STATES.get(role) in model.states:
        return (_USUAL_STATES[role],)
    choices = model.states if role in _USUAL_STATES else model._fields
    raise InputError(
        f"{type(event).__name__} on {type(model).__name__} needs {role}=, to say which "
        f"{_MEANINGS[role]}. Choose from: {', '.join(choices)}."
    )


def _declared(cls: type, role: str) -> tuple[str, ...]:
    """The names that the body of `cls` gives for `role`, if any."""
    where = f"{cls.__name__}.intervention_targets"
    targets = vars(cls).get("intervention_targets", {})
    if not isinstance(targets, Mapping):
        raise ModelError(f"{where} = {targets!r}: give a dict, such as {{'mortality': 'g'}}.")
    for key in targets:
        if key not in _MEANINGS:
            raise unknown_name("argument", key, _MEANINGS, where)
    if role not in targets:
        return ()
    given = targets[role]
    names = tuple(given) if isinstance(given, list | tuple) else (given,)
    if not (names and all(isinstance(n, str) for n in names) and len(set(names)) == len(names)):
        raise ModelError(f"{where} has {role} = {given!r}: give a name, or several, each once.")
    if role == "target" and len(names) > 1:
        raise ModelError(f"{where} has target = {given!r}: give the name of one state.")
    return names
