"""The state without infection, and the equations of a small outbreak in it."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from pymal.analysis.drift import Drift, as_state, drift_for
from pymal.analysis.linear import Linear, reached
from pymal.analysis.matrices import alike, among
from pymal.analysis.motion import require_clocks, require_signs
from pymal.analysis.steady.solving import Balance, isolated, newton, relax
from pymal.errors import AnalysisError, ModelError, warn
from pymal.forcing import Forcing
from pymal.language.model import Model
from pymal.language.tracing import check_model, symbolic
from pymal.language.values import valuation
from pymal.parameters.component import walk
from pymal.parameters.fields import Floats
from pymal.symbolic.symbol import Symbol, as_symbol

ASK = "Define `disease_free(self)` in the class, returning each state's value by name."


class Uninfected(NamedTuple):
    """A model with its disease-free state. `given` says that the model itself supplied it.

    Where infection is `imported`, the state is only the one that it first arrives in.
    """

    drift: Drift
    state: Floats
    given: bool
    imported: bool = False


def stated(model: Model) -> dict[str, Any] | None:
    """What ``model.disease_free()`` returns: arrays, or symbols if it computes with a forcing."""
    check_model(model)
    where = f"{type(model).__name__}.disease_free()"
    try:
        with np.errstate(divide="raise", invalid="raise"):
            returned = model.disease_free()
        return None if returned is None else as_state(model, returned, where)
    except ArithmeticError as error:
        raise AnalysisError(
            f"{where} failed ({error}): with these parameters there is no disease-free state."
        ) from error
    except (TypeError, ValueError):
        if not any(isinstance(value, Forcing) for _, value in walk(model)):
            raise
    try:
        returned = symbolic(model).disease_free()
    except ModelError:
        # It works neither on forcings nor on symbols, so the state is solved for.
        return None
    return None if returned is None else {n: as_symbol(value) for n, value in returned.items()}


def with_infected(model: Model, named: Mapping[str, Any]) -> dict[str, Any]:
    """A stated disease-free state may leave out the infected states."""
    return {**dict.fromkeys(model.infected, 0.0), **named}


def bind(model: Model) -> tuple[Drift, dict[str, Any] | None]:
    """The drift of `model`, and its own disease-free state, which may reveal vector states."""
    named = stated(model)
    return drift_for(model, named or {}), named


def stated_state(
    drift: Drift, named: Mapping[str, Any], time: float = 0.0, model: Model | None = None
) -> Floats:
    """The flat vector of a state that `stated` gave, for `model` if it is not the drift's own."""
    values = valuation(drift.model if model is None else model, time=time)
    numbers = {
        name: np.reshape(values([value.node])[0], value.shape)
        if isinstance(value, Symbol)
        else value
        for name, value in with_infected(drift.model, named).items()
    }
    where = f"{drift.title}.disease_free()"
    state = drift.flat(as_state(drift.model, numbers, where), where)
    if len(present := np.flatnonzero(drift.infected & (state != 0))):
        raise AnalysisError(
            f"{where} gives the infected {drift.names(present)} a value that is not 0. Correct it, "
            "or correct `infected`."
        )
    return state


def before_infection(drift: Drift, named: Mapping[str, Any] | None) -> Uninfected:
    """The state without infection, of equations that do not depend on time."""
    if named is None:
        drift.require_infected()
        state = solved(Balance(drift, ~drift.infected))
        where, remedy = f"{drift.title} without infection", "Check its infected states' equations."
    else:
        state = stated_state(drift, named)
        where = f"{drift.title}.disease_free()"
        remedy = "Correct it, or remove the method to have the state solved for."
    require_signs(drift, state)
    point = drift.at(state)
    moving = ~(point.imbalance <= 1e-10)
    if (moving & drift.infected & (point.rates > 0)).any():
        return Uninfected(drift, state, named is not None, imported=True)
    if len(misfits := np.flatnonzero(moving & drift.timed & ~drift.infected)):
        drift.written.require_rest(drift.written.at(state), where, remedy, 1e-10)
        first = misfits[0]
        warn(
            f"{where} gives {drift.names([first])} = {state[first]:.6g}, but the flow into that "
            f"stage fills it with {state[first] + point.rates[first]:.6g}. The difference is taken "
            "to stay for ever: correct the value if that is not meant."
        )
        infected = {i: stage for i, stage in drift.stages.items() if drift.infected[i]}
        drift = Drift(drift.model, drift.system, infected)
    else:
        drift.require_rest(point, where, remedy, 1e-10)
    return Uninfected(drift, state, named is not None)


def uninfected(drift: Drift, named: Mapping[str, Any] | None) -> Uninfected:
    """The disease-free equilibrium of equations that do not depend on time."""
    found = before_infection(drift, named)
    if found.imported:
        where = f"{drift.title}{' without infection' if named is None else '.disease_free()'}"
        remedy = (
            "Infection that arrives from outside leaves no disease-free state. Set the imports to "
            "0, or use pm.endemic or pm.equilibria."
        )
        drift.written.require_rest(drift.written.at(found.state), where, remedy, 1e-10)
        drift.require_rest(drift.at(found.state), where, remedy, 1e-10)
    return found


def uninfected_at_rest(model: Model, *, imports: bool = False) -> Uninfected:
    """The same from a model, which is refused if it depends on time, or has unwanted `imports`."""
    drift, named = bind(model)
    drift.require_constant()
    return (before_infection if imports else uninfected)(drift, named)


def solved(balance: Balance) -> Floats:
    """The isolated equilibrium on which the uninfected states settle.

    If that depends on the start, as under an Allee effect, it is the one with the fewest empty.
    """
    drift = balance.drift
    if not balance.free.any():
        return np.zeros(drift.size)
    found = []
    for size in (1.0, 1e6, 1e-3):
        near, settled = relax(balance, np.where(balance.free, size, 0.0))
        state = newton(balance, near) if settled else None
        if state is None:
            continue
        if not isolated(balance, state):
            raise AnalysisError(
                f"The equations of {drift.title} do not fix its disease-free state: it is not "
                f"isolated, as when births only replace deaths or there are none. {ASK}"
            )
        found.append(state)
        if _empty_from_any_start(balance, state):
            break
    if found:
        return max(found, key=np.count_nonzero)
    raise AnalysisError(
        f"No disease-free equilibrium of {drift.title} was found: without infection its states "
        f"grow or dwindle for ever, or do not settle. If there is one: {ASK}"
    )


def _empty_from_any_start(balance: Balance, state: Floats) -> bool:
    """Whether the equations of the uninfected states that are 0 are linear in those states."""
    empty = balance.free & (state == 0)
    if not empty.any():
        return True
    here, filled = (among(balance.drift.at(x).jacobian, empty) for x in (state, state + empty))
    return alike(here, filled)


def require_closed(drift: Drift, links: Any) -> None:
    """Refuse an `infected` that leaves out a stage through which infection passes."""
    infected = np.zeros(links.shape[0], dtype=bool)
    infected[: drift.size] = drift.infected
    on_the_way = reached(links, infected) & reached(links.T, infected) & ~infected
    if len(missing := np.flatnonzero(on_the_way[: drift.size])):
        raise AnalysisError(
            f"{drift.title}: infection passes through {drift.names(missing)} on its way back to "
            f"the infected states, but infected = {tuple(drift.model.infected)!r}. Add it there."
        )


def outbreak(found: Uninfected) -> Linear:
    """The linearised equations of the infected states, the others being held where they are."""
    drift = found.drift
    drift.require_infected()
    require_clocks(drift, found.state, outbreak=True)
    linear = drift.linearised(found.state, outbreak=True)
    require_closed(drift, linear.matrix != 0)
    return linear.among(np.flatnonzero(drift.infected))
