"""Moving people between states."""

from typing import Annotated, Any

from pymal.errors import InputError, InputTypeError, unknown_name
from pymal.events.drains import is_drained
from pymal.events.fields import Names, OptionalNames, Rounds, TimedEvent, listed
from pymal.events.targets import names_for
from pymal.language.axes import arriving, axis_names, broadcasts, check_fit
from pymal.language.model import Model
from pymal.language.system import Jump, System
from pymal.parameters import Convert, Probability
from pymal.symbolic.graph import Node
from pymal.symbolic.symbol import Symbol


def _target(name: str, given: Any) -> str | None:
    if given is not None and not isinstance(given, str):
        raise InputTypeError(f"{name} = {given!r}: give the name of one state.")
    return given


class _Transfer(TimedEvent):
    time: Rounds

    def _moves(
        self, model: Model, system: System, sources: tuple[str, ...], target: str | None, share: Any
    ) -> list[Jump]:
        title = type(self).__name__
        if target in sources:
            raise InputError(f"{title} has {target} as source and as target: give two states.")
        for name in sources if target is None else (*sources, target):
            if name not in system.states:
                raise unknown_name("state", name, system.states, title)
        new: dict[str, Symbol] = {}
        for name in sources:
            _check_share(f"{title} has shares of", share, model, system, name)
            present = system.states[name].symbol()
            moved = share * present
            new[name] = present - moved
            if target is not None:
                into = new.get(target, system.states[target].symbol())
                new[target] = into + arriving(title, moved, model, name, target, into.shape)
        values: dict[int, Node] = {}
        for name, value in new.items():
            indices = system.states[name].indices
            if name not in system.in_transitions and is_drained(system, indices):
                raise InputError(
                    f"{title} moves people {'into' if name == target else 'out of'} {name}, which "
                    "a delay drains: people leave it according to when they entered, so any moved "
                    "out would leave a second time, and any moved in would never leave. Move "
                    "people between other states, or write this stage with an exit rate, or as a "
                    "pm.transition with after=."
                )
            values[indices.start] = value.node
        return [Jump(time, values) for time in self._starts]


def _check_share(subject: str, share: Symbol, model: Model, system: System, name: str) -> None:
    shape = system.states[name].shape
    check_fit(subject, share.shape, name, shape, axis_names(model, name, shape))


class Move(_Transfer):
    """Move a fraction of the people in one state to another, at once.

    The value reported at that very time is the one after the move. Delayed terms go on reading the
    past as it was. A state that a delay drains, such as E or R of `DelayedSEIRS`, is refused.

    Parameters
    ----------
    time
        One time, or a list of times.
    source
        The state to take from, or a list of states.
    target
        The state to add to, group by group. It gets the sum over any axes that it lacks. With None
        they leave the states, as in a model that does not write out its susceptibles.
    fraction
        The share moved: a number, or an array that broadcasts over the source.
    """

    source: Names
    target: Annotated[Any, Convert(_target)]
    fraction: Probability

    def _jumps(self, model: Model, system: System, symbols: Any) -> list[Jump]:
        return self._moves(model, system, listed(self.source), self.target, symbols.fraction)


class MassTreatment(_Transfer):
    """A round of drugs that cures a share ``coverage * efficacy`` of the infectious, at once.

    The cured join `target`: with no protection from the drug, unless that state has it. People who
    are still incubating, and infected mosquitoes, are untouched, so cases go on appearing. Each
    round reaches people independently of the last.

    Parameters
    ----------
    time
        One time, or a list for repeated rounds.
    coverage
        Share of people who take the drug: a number, or an array that broadcasts over the source.
    efficacy
        Probability that it clears an infection.
    source, target
        The state or states treated, and the one that the cured join. By default those in the
        model's ``intervention_targets``, or else ``"I"`` and ``"S"``.
    """

    coverage: Probability
    efficacy: Probability = 1.0
    source: OptionalNames = None
    target: Annotated[Any, Convert(_target)] = None

    def _jumps(self, model: Model, system: System, symbols: Any) -> list[Jump]:
        sources, (target,) = names_for(self, "source", model), names_for(self, "target", model)
        coverage, efficacy = symbols.coverage, symbols.efficacy
        for name in sources:  # before their product can fail for a reason that is harder to see
            for role, share in (("coverage", coverage), ("efficacy", efficacy)):
                if name in system.states and not broadcasts(share.shape, system.states[name].shape):
                    _check_share(f"MassTreatment has {role} of", share, model, system, name)
        return self._moves(model, system, sources, target, coverage * efficacy)
