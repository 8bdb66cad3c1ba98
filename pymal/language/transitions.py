"""A transition as the user writes it, and the checks that need no shapes."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from pymal.delays import Distribution
from pymal.errors import InputError, ModelError, unknown_name
from pymal.language.terms import as_delay
from pymal.symbolic import graph
from pymal.symbolic.notes import note
from pymal.symbolic.scalars import plainly
from pymal.symbolic.sparse import SparseSymbol, as_operand
from pymal.symbolic.symbol import Symbol, as_symbol

Kind = Literal["rate", "inflow", "after"]


@dataclass(frozen=True, eq=False, repr=False)
class Written:
    """What one call of `transition` said."""

    title: str
    name: str | None
    kind: Kind
    sources: tuple[str | None, ...]
    shares: Mapping[str | None, Symbol]
    value: Symbol
    speed: Symbol
    into: Symbol | SparseSymbol | None

    @property
    def states(self) -> list[str]:
        return [name for name in (*self.sources, *self.shares) if name is not None]

    def __repr__(self) -> str:
        return f"<{self.title}>"


class _Call:
    """Notes that `transition` was called, even if it then fails."""


def transition(
    source: str | Sequence[str] | None,
    target: str | Mapping[Any, Any] | None,
    *,
    rate: Any = None,
    inflow: Any = None,
    after: Any = None,
    speed: Any = None,
    into: Any = None,
    name: str | None = None,
) -> Written:
    """Who moves where: one entry of the list that a model's ``transitions`` returns.

    Give exactly one of `rate`, `inflow` and `after`.

    Parameters
    ----------
    source
        A state's name, or several that each get the transition. None is outside.
    target
        A state's name, None for outside, or shares that add to 1: ``{"I": p, "R": 1 - p}``.
    rate
        Per head and unit of time: any expression of time, states and delayed terms.
    inflow
        A total per unit of time, from outside. Each group of the target gets it.
    after
        A wait: a number or a delay distribution, or one for each group. The source's other exits
        compete with it.
    speed
        How fast the wait's clock runs, by default 1. One leaves when its integral since entry
        reaches one's wait. It may depend on time and states, and may be 0.
    into
        A dense or sparse matrix: ``into[j, i]`` is the chance of going to group j from group i,
        along the first axis. From a source without groups, a vector of chances.
    name
        Names the flow for counting, as `pymal.flow` does.
    """
    note(_Call())
    sources, shares = _sources(source), _shares(target)
    title = _title(sources, shares, name)
    start = capitalised(title)
    if name is not None and not isinstance(name, str):
        raise ModelError(f"{start} has name = {name!r}: give a string, such as 'cases'.")
    given: dict[Kind, Any] = {"rate": rate, "inflow": inflow, "after": after}
    kinds = [kind for kind, value in given.items() if value is not None]
    if len(kinds) != 1:
        raise ModelError(
            f"{start} has {' and '.join(f'{k}=' for k in kinds) or 'no rate'}: give exactly one of "
            "rate= (per head), inflow= (a total, from outside) and after= (a wait). For exits that "
            "compete, write one transition for each."
        )
    (kind,) = kinds
    _check_ends(start, kind, sources, shares)
    if speed is not None and kind != "after":
        raise ModelError(
            f"{start} has speed= but no wait: give after= too, or multiply the {kind} by the speed."
        )
    if into is not None and set(shares) == {None}:
        raise ModelError(f"{start} has into= but leads outside: give a state as its target.")
    return Written(
        title,
        name,
        kind,
        sources,
        {to: _expression(start, f"the share of {to}", share) for to, share in shares.items()},
        _wait(start, after) if kind == "after" else _expression(start, kind, given[kind]),
        _expression(start, "speed", 1.0 if speed is None else speed),
        None if into is None else _matrix(start, into),
    )


def capitalised(text: str) -> str:
    return text[0].upper() + text[1:]


def _is_end(value: Any) -> bool:
    return value is None or isinstance(value, str)


def _not_a_name(role: str, given: Any, advice: str) -> ModelError:
    if isinstance(given, Symbol):
        advice = "give the state's name, as in 'S', not state.S"
    return ModelError(f"pm.transition got the {role} {given!r}: {advice}.")


def _sources(source: Any) -> tuple[str | None, ...]:
    several = isinstance(source, Sequence | Iterator) and not isinstance(source, str)
    sources = tuple(source) if several else (source,)
    if not sources or not all(map(_is_end, sources)):
        raise _not_a_name("source", source, "give a state's name, a tuple of names, or None")
    if len(set(sources)) < len(sources):
        raise _not_a_name("source", sources, "list each state once")
    return sources


def _shares(target: Any) -> dict[str | None, Any]:
    if _is_end(target):
        return {target: 1.0}
    if not (isinstance(target, Mapping) and target and all(map(_is_end, target))):
        raise _not_a_name(
            "target",
            target,
            "give a state's name, None, or shares such as {'I': p, 'R': 1 - p}. For several pairs "
            "of states, write one transition for each",
        )
    return dict(target)


def _title(sources: Collection[str | None], targets: Collection[str | None], name: Any) -> str:
    ends = (", ".join(end or "outside" for end in side) for side in (sources, targets))
    route = " -> ".join(ends)
    return f"the transition {name!r} ({route})" if name else f"the transition {route}"


def _check_ends(
    start: str, kind: Kind, sources: Collection[str | None], targets: Collection[str | None]
) -> None:
    if None in sources and None in targets and len(targets) == 1:
        raise ModelError(f"{start} touches no state: give a source or a target.")
    if kind == "inflow" and set(sources) != {None}:
        raise ModelError(
            f"{start} has inflow=, which comes from outside: give None as its source, or rate= "
            "per head of the source."
        )
    if kind != "inflow" and None in sources:
        raise ModelError(
            f"{start} has {kind}=, but there is nobody outside to count: give inflow=, a total "
            "per unit of time, such as births * state.N."
        )


def _converted(start: str, role: str, convert: Callable[[Any], Any], value: Any) -> Any:
    try:
        return convert(value)
    except (ModelError, InputError) as error:
        raise type(error)(f"{start} cannot use its value for {role}. {error}") from None


def _expression(start: str, role: str, value: Any) -> Symbol:
    if isinstance(value, Distribution) or hasattr(value, "cdf"):
        raise ModelError(f"{start} has a distribution for {role}: a random wait goes in after=.")
    symbol = _converted(start, role, as_symbol, value)
    node = plainly(symbol.node, graph.ON_NOISE)
    if node.depends & graph.ON_NOISE:
        raise ModelError(
            f"{start} has pm.noise in {role}. Put the noise in `equations`, on a state of its own "
            "such as the log of transmission, and let the transition read that state."
        )
    return Symbol(node, symbol.shape)


def _wait(start: str, after: Any) -> Symbol:
    symbol = _converted(start, "after", lambda value: as_symbol(as_delay(value)), after)
    node = plainly(symbol.node, ~0)
    if node.depends:
        raise ModelError(
            f"{start} has a wait that varies with time or the state. Keep after= fixed and let "
            "its clock vary: for a duration D(t), write after=1, speed=1 / D(t)."
        )
    if any(map(graph.is_infection, graph.ordered([node]))):
        raise ModelError(f"{start} has pm.infection on its wait: mark the rate of infection.")
    return Symbol(node, symbol.shape)


def _matrix(start: str, into: Any) -> Symbol | SparseSymbol:
    matrix = _converted(start, "into", as_operand, into)
    if isinstance(matrix, SparseSymbol):
        _expression(start, "into", matrix.data)
        return matrix
    if matrix.ndim not in (1, 2):
        raise ModelError(
            f"{start} has into= of shape {matrix.shape}: give a matrix, in which into[j, i] is the "
            "chance of going to group j from group i."
        )
    return _expression(start, "into", matrix).reshape(len(matrix), -1)


def holds_transitions(values: Any) -> bool:
    return isinstance(values, list | tuple) and any(isinstance(v, Written | _Call) for v in values)


def listed_transitions(returned: Any, states: Collection[str], where: str) -> list[Written]:
    """What the method `where` returned, checked against the model's states."""
    if not isinstance(returned, list | tuple):
        what = "one transition" if isinstance(returned, Written) else type(returned).__name__
        raise ModelError(f"{where} returned {what}: return a list of pm.transition(...).")
    waits: dict[str | None, Written] = {}
    for each in returned:
        if not isinstance(each, Written):
            raise ModelError(
                f"{where} returned a list that holds {each!r:.200}: give only pm.transition(...), "
                "and unpack an inner list with *."
            )
        for state in each.states:
            if state not in states:
                raise unknown_name("state", state, states, f"{where}, in {each.title}")
        for name in each.sources if each.kind == "after" else ():
            if name in waits:
                raise ModelError(
                    f"{where} gives {name} two waits, in {waits[name].title} and {each.title}. "
                    "Give it one, with shares as its target, or make a state for each wait."
                )
            waits[name] = each
    for each in returned:
        for name in each.sources:
            if name in waits and name in each.shares:
                raise ModelError(
                    f"{where}: {each.title} leads from the timed state {name} to itself, which "
                    f"would restart the wait. Let people change group as they leave {name}, or "
                    "write the stage with rates."
                )
    return list(returned)
