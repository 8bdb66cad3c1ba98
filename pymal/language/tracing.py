"""Running a model's equations on symbols, once for each structure."""

import contextlib
import math
import traceback
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pymal import limits
from pymal.caching import Cache, kept
from pymal.errors import InputTypeError, LimitError, ModelError, unknown_name, warn
from pymal.forcing.base import Forcing
from pymal.forcing.units import wrong_unit
from pymal.language.axes import check_others, state_shapes
from pymal.language.captured import Captured
from pymal.language.conditions import check_model_conditions
from pymal.language.draws import frozen_draws, global_generators
from pymal.language.flows import Flows, wider_states
from pymal.language.groups import unasked_groups
from pymal.language.model import Model, State
from pymal.language.recipes import Retracing
from pymal.language.system import System, Variable, flatten, lay_out
from pymal.language.terms import Marks
from pymal.language.transitions import Written, holds_transitions, listed_transitions
from pymal.parameters import Component, lookup
from pymal.parameters.component import hashable, values_of, walk
from pymal.symbolic import graph
from pymal.symbolic.computed import present_lending, varying_operand
from pymal.symbolic.notes import note, taking_notes
from pymal.symbolic.scalars import plainly
from pymal.symbolic.sparse import SPARSE_USES
from pymal.symbolic.symbol import LOOKUP_ADVICE, Symbol, as_symbol, check_size, counting_nodes

Shapes = Mapping[str, tuple[int, ...]]


class _Traced(NamedTuple):
    """A system, with the warnings that its structure earns and the forcings to check by value."""

    system: System
    captured: Captured
    warnings: list[str]
    forcings: list[str]
    groups_warning: str
    vectors_agree: bool


_systems = Cache[_Traced](64)
_SIGNS_OF_OBJECTS = ("not supported for the input types", "from dtype('O')")
# What NumPy, pandas, polars and dicts say of an index that is a symbol.
_SIGNS_OF_LOOKUP = (
    "only integers, slices", "arrays used as indices", "unhashable type: 'Symbol'", "<symbol of",
    "Cannot index by location", "cannot select elements",
)  # fmt: skip


def trace(model: Model, shapes: Shapes | None = None, *, of_history: bool = False) -> System:
    """The system of `model`, shared by all models of its structure.

    `shapes` gives the shapes of any states known to be vectors, and `of_history` says that
    the user gave them for a run.
    """
    check_model(model)
    known = state_shapes(model, shapes)
    key = (structure(model), tuple(model.states), frozenset(known.items()))
    entry = _systems.get(key)
    if entry is None or entry.captured.changed() or not _fits(entry.system, model):
        entry = _systems.put(key, _examined(model, known))
    if entry.system.conditions:
        check_model_conditions(model, entry.system)
    for message in entry.warnings:
        warn(message)
    # Vectors of one length in both a parameter and the history are no accident.
    if entry.groups_warning and not (of_history and entry.vectors_agree):
        warn(entry.groups_warning)
    for name in entry.forcings:
        if message := wrong_unit(name, lookup(model, name), model.time_unit):
            warn(message)
    return entry.system


def _fits(system: System, model: Model) -> bool:
    return system.recipe is None or system.recipe.fits(model)


def _examined(model: Model, known: Shapes) -> _Traced:
    title = type(model).__name__
    before = global_generators()
    system, called = _trace(model, known)
    check_others(model, system)
    captured = Captured(model)
    parts = [part for forcing in called for part in (forcing, *dict(walk(forcing)).values())]
    warnings = [
        *(wrong_unit(f"A forcing in {title}'s equations", p, model.time_unit) for p in parts),
        frozen_draws(title, system, captured, before, lambda: trace_afresh(model, known)),
    ]
    groups = unasked_groups(model, system, known, _stated_shapes)
    forcings = [name for name, v in walk(model) if model.time_unit and isinstance(v, Forcing)]
    distinct = list(dict.fromkeys(filter(None, warnings)))
    return _Traced(system, captured, distinct, forcings, *groups)


def check_model(model: object) -> None:
    if not isinstance(model, Model):
        uncalled = isinstance(model, type) and issubclass(model, Model)
        remedy = "call the class to make one" if uncalled else "subclass pm.Model and call it"
        raise InputTypeError(f"model = {model!r} is not a pm.Model instance: {remedy}.")


def structure(value: Any) -> Hashable:
    """What a parameter's value contributes to the form of the equations."""
    if isinstance(value, float):
        return float
    if isinstance(value, np.ndarray):
        return tuple(value.shape)
    if isinstance(value, tuple):
        return tuple(map(structure, value))
    if not isinstance(value, Component):
        return type(value).__name__, hashable(value)
    return float if value._opaque else _structure_of(value)


@kept
def _structure_of(component: Component) -> Hashable:
    fields, values = component._fields, values_of(component).items()
    parts = [float if type(v) is float else fields[n].data or structure(v) for n, v in values]
    return type(component), *parts


def symbolic(value: Any, path: str = "") -> Any:
    """`value` with a symbol for each number in it. For a model: the ``self`` of its equations."""
    if isinstance(value, float) or (isinstance(value, Component) and value._opaque):
        return Symbol(graph.parameter(path))
    if isinstance(value, np.ndarray):
        check_size(value.size)
        return Symbol(graph.array_parameter(path, value.size), value.shape)
    prefix = f"{path}." if path else ""
    if isinstance(value, tuple):
        entries = tuple(symbolic(entry, f"{prefix}{i}") for i, entry in enumerate(value))
        return as_symbol(entries) if all(isinstance(e, Symbol) for e in entries) else entries
    if not isinstance(value, Component):
        return value
    symbols = {
        name: Symbol(graph.table(prefix + name))
        if value._fields[name].data
        else symbolic(entry, prefix + name)
        for name, entry in values_of(value).items()
    }
    twin = object.__new__(type(value))
    twin.__dict__.update(symbols, _values=symbols)
    return twin._in_equations(Symbol(graph.TIME))


def symbolic_state(layout: Mapping[str, Variable]) -> State:
    return State({name: variable.symbol() for name, variable in layout.items()})


def trace_afresh(model: Model, known: Shapes) -> System:
    """The system of `model`, without the cache. Its parameters may hold symbols."""
    return _trace(model, known)[0]


def _trace(model: Model, known: Shapes) -> tuple[System, list[Forcing]]:
    """Also gives the forcings that the equations call themselves."""
    _check_names(model, known)
    stated = _stated_shapes(model)
    shapes = {name: known.get(name, stated.get(name, ())) for name in model.states}
    recipe = Retracing(model, partial(_system, shapes, frozenset(known)))
    with taking_notes() as called:
        system = recipe.first(model)
    return system, [forcing for forcing in called if isinstance(forcing, Forcing)]


def _system(shapes: Shapes, settled: Collection[str], model: Model) -> System:
    """Transitions do not widen the `settled` states."""
    title = type(model).__name__
    while True:
        with taking_notes() as notes:
            layout, rates, written = _rates(model, shapes)
        # A scalar state whose rate is a vector is a vector: widen it and trace again.
        wider = {n: r.shape for n, r in rates.items() if r.shape and not shapes[n]}
        if not (wider := wider | wider_states(written, shapes, settled)):
            break
        shapes = {**shapes, **wider}
        if record := present_lending():
            record.restart()
    with taking_notes() as more, counting_nodes():
        flows = Flows(model, layout, written)
    rates |= flows.rates
    notes += more
    for name, rate in rates.items():
        if rate.shape not in ((), shapes[name]):
            raise ModelError(
                f"{title}: the state {name} has shape {shapes[name]} but its equation has shape "
                f"{rate.shape}. Give the state and the parameters one value a group."
            )
    with taking_notes() as more:
        outputs = _run(symbolic(model).outputs, layout, f"{title}.outputs")
    notes += more
    for name, value in outputs.items():
        if name in layout:
            raise ModelError(f"{title}: the output {name!r} is also a state. Rename the output.")
        outputs[name] = Symbol(plainly(value.node, graph.ON_NOISE), value.shape)
        if outputs[name].node.depends & graph.ON_NOISE:
            raise ModelError(
                f"{title}: the output {name!r} holds pm.noise, which has no value at an instant. "
                "Leave the noise out."
            )
    flat_rates = tuple(rates[name].spread(shapes[name]) for name in layout)
    system = System(
        states=layout,
        rates=flat_rates,
        outputs=lay_out({name: value.shape for name, value in outputs.items()}),
        output_values=flatten(outputs.values()),
        flows=tuple(dict.fromkeys(n for n in notes if isinstance(n, Marks) and n)),
        infected=tuple(index for name in model.infected for index in layout[name].indices),
        nonnegative=tuple(range(sum(rate.size for rate in flat_rates)))
        if model.nonnegative
        else (),
        transitions=tuple(flows.transitions),
        conditions=tuple(flows.conditions),
        timed=flows.timed,
    )
    for subject in notes:
        note(subject)
    return linear_in_noise(system, title)


def _stated_shapes(model: Model) -> Shapes:
    """The shapes of the values in ``disease_free()``, which may work only on numbers or symbols."""
    for subject in (model, symbolic(model)):
        # A model without that state can still be simulated, and the analysis reports its faults.
        with contextlib.suppress(Exception), np.errstate(all="ignore"):
            return {name: np.shape(v) for name, v in (subject.disease_free() or {}).items()}
    return {}


def _check_names(model: Model, known: Shapes) -> None:
    title = type(model).__name__
    for setting in ("states", "infected"):
        names = getattr(model, setting)
        if not isinstance(names, tuple | list) or not all(isinstance(n, str) for n in names):
            raise ModelError(
                f"{title}.{setting} = {names!r}: give a tuple of names, such as ('I',) with its "
                "comma."
            )
        if len(set(names)) < len(names):
            raise ModelError(f"{title}.{setting} = {names!r} repeats a name: list each once.")
    if not model.states:
        raise ModelError(f"{title} has no states: name them, as in `states = ('S', 'I')`.")
    for name in (*model.infected, *known):
        if name not in model.states:
            raise unknown_name("state", name, model.states, title)


def _rates(
    model: Model, shapes: Shapes
) -> tuple[dict[str, Variable], dict[str, Symbol], list[Written]]:
    """The layout, the rates that ``equations`` gives, and the transitions of the other states."""
    where = f"{type(model).__name__}.equations"
    count = sum(map(math.prod, shapes.values()))
    if count > limits.MAX_STATES or not all(map(math.prod, shapes.values())):
        raise LimitError(
            f"{type(model).__name__} has {count:,} scalar states, with shapes {dict(shapes)}: give "
            f"each state at least one group, and keep the total within {limits.MAX_STATES:,}."
        )
    layout = lay_out(shapes)
    moves = "transitions" not in model._fields and type(model).transitions is not Model.transitions
    alone = moves and type(model).equations is Model.equations
    rates = {} if alone else _run(symbolic(model).equations, layout, where)
    for name in rates:
        if name not in layout:
            raise unknown_name("state", name, layout, where)
    written = _transitions(model, layout, len(rates) < len(layout)) if moves else []
    touched = {name: each.title for each in reversed(written) for name in each.states}
    for name in filter(touched.__contains__, rates):
        raise ModelError(
            f"{where} gives a rate for {name}, which {touched[name]} changes too. Leave {name} out "
            "of the equations, and write all that enters or leaves it as transitions."
        )
    if missing := ", ".join(name for name in layout if name not in rates and name not in touched):
        if moves:
            raise ModelError(
                f"{type(model).__name__} has no transition into or out of {missing}: add one, or "
                "give the rate of change in `equations`, 0 if constant."
            )
        raise ModelError(f"{where} gives no rate for {missing}: add it, 0 if constant.")
    return layout, rates, written


def _transitions(model: Model, layout: Mapping[str, Variable], needed: bool) -> list[Written]:
    """Beside complete equations, ``transitions`` may be a helper of the user's own."""
    where = f"{type(model).__name__}.transitions"
    if holds_transitions(model.transitions):
        raise ModelError(
            f"{where} is a list: make it a method, `def transitions(self, t, state)`, that returns "
            "the list."
        )
    try:
        with taking_notes() as notes, explaining_errors(where), counting_nodes():
            returned = symbolic(model).transitions(Symbol(graph.TIME), symbolic_state(layout))
            returned = list(returned) if isinstance(returned, Iterator) else returned
    except Exception:
        if needed or holds_transitions(notes):
            raise
        return []
    if not (needed or holds_transitions(notes) or holds_transitions(returned)):
        return []
    for subject in notes:
        note(subject)
    return listed_transitions(returned, layout, where)


@contextlib.contextmanager
def explaining_errors(where: str) -> Iterator[None]:
    """Reword what other libraries raise when the user's function `where` gives them a symbol."""
    try:
        yield
    except ValueError as error:
        _refuse_varying_operand(error)
        frames = traceback.walk_tb(error.__traceback__)
        modules = [frame.f_globals.get("__name__", "") for frame, _ in frames]
        if isinstance(error, ModelError) and any(m.startswith("scipy.stats") for m in modules):
            raise ModelError(
                f"{where} gives a state or parameter to scipy.stats, which needs numbers. For a "
                "delay, use a family of pm.delays, or make the whole distribution a parameter."
            ) from error
        if not isinstance(error, ModelError) and any(m.startswith("scipy.sparse") for m in modules):
            raise ModelError(
                f"{where} fails in scipy.sparse. If it builds a matrix from states or parameters, "
                f"write `v * x` for `sparse.diags(v) @ x`, or use a dense one. SciPy says: {error}"
            ) from error
        if "object arrays are not supported" in str(error):
            raise _array_of_objects(where) from error
        if "setting an array element with a sequence" not in str(error):
            raise
        raise ModelError(
            f"{where} stores a state or parameter in an array of plain numbers, or nests vectors "
            "of different lengths. Start from np.zeros_like(state.x), or build it with np.stack."
        ) from error
    except Exception as error:  # pandas has a class of its own
        _refuse_varying_operand(error)
        if isinstance(error, TypeError) and any(sign in str(error) for sign in _SIGNS_OF_OBJECTS):
            raise _array_of_objects(where) from error
        if str(error).startswith("operand 'SparseSymbol'"):
            raise ModelError(f"{where} gives a sparse matrix to NumPy. {SPARSE_USES}") from error
        if not str(error).startswith(_SIGNS_OF_LOOKUP):
            raise
        raise ModelError(
            f"{where} looks up an entry by something that is not a whole number. {LOOKUP_ADVICE}"
        ) from error


def _array_of_objects(where: str) -> ModelError:
    return ModelError(
        f"{where} gives a function an array that it cannot take. Build a vector or matrix of "
        "states or parameters with np.stack or np.block, not np.array."
    )


def _refuse_varying_operand(error: Exception) -> None:
    """If SciPy failed on a symbol that it could not be given numbers for."""
    record, frames = present_lending(), traceback.walk_tb(error.__traceback__)
    modules = (frame.f_globals.get("__name__", "") for frame, _ in frames)
    if record and record.refused and any(module.startswith("scipy.") for module in modules):
        raise varying_operand(record.refused) from error


def _run(
    method: Callable[..., Any], layout: Mapping[str, Variable], where: str
) -> dict[str, Symbol]:
    with explaining_errors(where), counting_nodes():
        returned = method(Symbol(graph.TIME), symbolic_state(layout))
    if holds_transitions(returned):
        raise ModelError(f"{where} returned transitions: name that method `transitions`.")
    if not isinstance(returned, Mapping) or not all(isinstance(key, str) for key in returned):
        raise ModelError(
            f"{where} returned {type(returned).__name__}: return a dict from names to expressions."
        )
    return {name: as_symbol(value) for name, value in returned.items()}


def linear_in_noise(system: System, title: str) -> System:
    """`system`, checked. It is unrolled if only its single entries show how noise enters."""
    processes = sum(node.size for node in system.nodes if node.op == "noise")
    if not processes:
        return system
    fault = next((node for node in system.nodes if not _is_linear_in_noise(node)), None)
    if system.shaped and (fault or processes > len(system.noises)):
        with contextlib.suppress(*[LimitError] if fault else []):
            return linear_in_noise(system.scalar, title)
    if fault:
        raise ModelError(
            f"{title}.equations applies {fault.op} to pm.noise, but equations must be linear in "
            "the noise: write drift + intensity * pm.noise(name)."
        )
    return system


def _is_linear_in_noise(node: graph.Node) -> bool:
    noisy = [bool(arg.depends & graph.ON_NOISE) for arg in node.args]
    return (
        not any(noisy)
        or node.op in ("add", "subtract", "negative", "sum", *graph.MARKS, *graph.MOVES)
        or (node.op in ("multiply", *graph.PRODUCTS) and not all(noisy))
        or (node.op == "divide" and not noisy[1])
        or (node.op == "where" and not noisy[0])
    )
