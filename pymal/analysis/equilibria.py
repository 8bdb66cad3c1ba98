"""Equilibria: the disease-free one, the endemic one, and any others."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np

from pymal.analysis.drift import Drift, as_state, drift_for
from pymal.analysis.periodic.baseline import constant_state
from pymal.analysis.periodic.season import Calendar
from pymal.analysis.progress import showing
from pymal.analysis.steady.invasion import balance_near, endemic_state
from pymal.analysis.steady.neighbours import Neighbours
from pymal.analysis.steady.solving import equilibrium_near
from pymal.analysis.steady.uninfected import ASK, Uninfected, bind, uninfected, uninfected_at_rest
from pymal.errors import AnalysisError, InputError, InputTypeError, warn
from pymal.language.model import Model
from pymal.language.tracing import check_model
from pymal.parameters.fields import Floats
from pymal.simulation.history import IN_TURN


def disease_free(model: Model) -> dict[str, Any]:
    """The equilibrium without infection.

    It is the model's own ``disease_free()``, checked against the equations, or else the state on
    which the uninfected states settle.

    Returns
    -------
    dict
        A float or an array for each state, usable as a history.

    Raises
    ------
    AnalysisError
        If there is no such equilibrium, if the equations leave it open (a population without
        births, say) and the model does not give it, or if a forcing makes it vary in time.
    """
    drift, named = bind(model)
    if not drift.varies:
        return drift.system.named(uninfected(drift, named).state)
    state = constant_state(drift, named, Calendar(drift).probes())
    if state is None:
        raise AnalysisError(
            f"{drift.title} depends on time, and no constant disease-free state was found. If the "
            "state varies with the seasons, simulate without infection to get it: pm.r0 and "
            f"pm.extinction_rate find it themselves. If it is constant: {ASK}"
        )
    return drift.system.named(state)


def endemic(model: Model, *, progress: bool = False) -> dict[str, Any] | None:
    """The equilibrium with infection, or None where there is none.

    Totals that the equations conserve keep their disease-free values. Under a backward bifurcation
    this is the upper equilibrium, which exists also for some R0 < 1. Where strains compete, it is
    the one that no absent strain can invade, and with imported infections the one that they lead
    to. Delays may make it unstable: see `stability`.

    Parameters
    ----------
    model
        It must list its `infected` states.
    progress
        Whether to show a count of the steps taken.

    Returns
    -------
    dict or None
        A float or an array for each state, usable as a history.

    See Also
    --------
    equilibria : Every equilibrium that some guesses lead to.
    """
    with showing(progress, "endemic"):
        return _endemic(model, endemic_state)


def _endemic(model: Model, search: Callable[[Uninfected], Floats | None]) -> dict[str, Any] | None:
    free = uninfected_at_rest(model, imports=True)
    state = search(free)
    if state is None and (mismatch := free.drift.stage_mismatch()):
        warn(f"No endemic state of {free.drift.title} was found, perhaps because {mismatch}")
    return None if state is None else free.drift.system.named(state)


def _endemic_in_turn() -> Any:
    function: Any = partial(_endemic, search=Neighbours())
    function.__name__ = endemic.__name__
    return function


IN_TURN.append((endemic, _endemic_in_turn))


def equilibria(
    model: Model, guesses: Iterable[Mapping[str, Any]], *, progress: bool = False
) -> list[dict[str, Any]]:
    """The distinct equilibria, stable or not, that Newton's method reaches from `guesses`.

    Parameters
    ----------
    model
        Any model that does not depend on time. It needs no infected states.
    guesses
        Dicts with a value for every state, or a DataFrame with one guess a row. Infected states
        that a guess makes positive are kept positive if possible, and conserved totals keep the
        values that the guess gives them.
    progress
        Whether to show a count of the steps taken.

    Returns
    -------
    list of dict
        In order of rising infection. It warns if no guess leads to an equilibrium.
    """
    with showing(progress, "equilibria"):
        drift, starts = as_guesses(model, guesses)
        found = distinct(equilibrium_near(balance_near(drift, start), start) for start in starts)
        if not found:
            warn(f"None of the {len(starts)} guesses led to an equilibrium of {drift.title}.")
        found.sort(key=lambda state: (state[drift.infected].sum(), *state))
        return [drift.system.named(state) for state in found]


def as_guesses(model: Model, guesses: Any) -> tuple[Drift, list[Floats]]:
    """The drift of `model`, and one guess or several as flat vectors."""
    check_model(model)
    if hasattr(guesses, "columns"):
        guesses = guesses.to_dict("records")
    elif hasattr(guesses, "items"):
        guesses = [guesses]
    if not isinstance(guesses, Iterable):
        raise InputTypeError(f"guesses = {guesses!r} is not a list: give a list of states.")
    given = [as_state(model, guess, f"guesses[{i}]") for i, guess in enumerate(guesses)]
    if not given:
        raise InputError("guesses is empty: give at least one dict from state names to values.")
    drift = drift_for(model, {n: v for guess in given for n, v in guess.items() if v.ndim})
    drift.require_constant()
    return drift, [drift.flat(guess, f"guesses[{i}]") for i, guess in enumerate(given)]


def distinct(states: Iterable[Floats | None]) -> list[Floats]:
    kept: list[Floats] = []
    for state in states:
        if state is not None and not any(np.allclose(state, k, rtol=1e-7, atol=0) for k in kept):
            kept.append(state)
    return kept
