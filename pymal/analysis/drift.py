"""A model's equations without noise, evaluated and linearised where the states are constant."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pymal.analysis.evaluator import Evaluator
from pymal.analysis.leaving import Waits, beside_waits, left_at_rates
from pymal.analysis.linear import Linear, Mask, linear_of
from pymal.analysis.look_ups import LookUps
from pymal.analysis.matrices import Matrix
from pymal.analysis.progress import advance
from pymal.analysis.transits import Transit, transit_of
from pymal.analysis.vanishing import TRACE, limit
from pymal.caching import kept
from pymal.errors import AnalysisError, InputError, InputTypeError, LimitError, unknown_name
from pymal.language.model import Model
from pymal.language.stages import Stage, drained_by_infection, stages_of, with_contents
from pymal.language.system import System
from pymal.language.tracing import trace
from pymal.language.values import delay_of, mortality_of
from pymal.limits import MAX_ANALYSIS_VARIABLES
from pymal.parameters import as_numbers
from pymal.parameters.fields import Floats
from pymal.symbolic import graph
from pymal.symbolic.graph import DelayTerm, Node
from pymal.symbolic.scalars import uncollected


class Point(NamedTuple):
    """The equations at a constant state. `rounding` is the size of the terms in each rate."""

    state: Floats
    rates: Floats
    rounding: Floats
    linear: Linear
    expressions: Floats

    @property
    def jacobian(self) -> Matrix:
        return self.linear.jacobian(self.linear.survival)

    @property
    def imbalance(self) -> Floats:
        """Each rate relative to its terms: rounding error at an equilibrium, inf if undefined."""
        with np.errstate(all="ignore"):
            # Far down a chain of patches, infection is too slight to have digits of its own.
            least = max(1e-95 * self.rounding[np.isfinite(self.rounding)].max(initial=0.0), 1e-300)
            relative = np.abs(self.rates) / np.maximum(self.rounding, least)
        return np.where(np.isfinite(self.rates), relative, np.inf)


class Drift:
    """The deterministic part of a model, with the values of its parameters.

    Attributes
    ----------
    system
        The equations as written.
    stages, timed
        The states that count those inside a delay: by default all that need it. `written` has none.
    equations
        What is evaluated: `system`, with each stage given by its content. A timed state of a
        transition is no stage: it is left at the rate that holds while nothing changes.
    waits, instant
        The laws of the timed states' waits, and the states whose wait is 0.
    """

    @uncollected()
    def __init__(
        self, model: Model, system: System, stages: Mapping[int, Stage] | None = None
    ) -> None:
        self.title = type(model).__name__
        self._require_room(system.size)
        system = system.scalar
        if system.recipe:
            system.recipe.values(model)  # refuses a model that has other equations
        self.model, self.system, self.size = model, system, system.size
        if stages is None:
            stages = stages_of(beside_waits(system), model, uninfected=not self.varies)
        self.stages, self.waits = stages, Waits(model)
        self.instant = self.waits.instant(system)
        self.equations = with_contents(self.growing(graph.ZERO), stages)
        self.evaluator = _evaluator(self.equations)
        self._require_room(len(self.evaluator.variables))
        self.sparse = self.evaluator.sparse
        self.leaves = self.evaluator.load(model)
        self.time = 0.0
        self.infected: Mask = np.isin(np.arange(self.size), system.infected)
        self.nonnegative: Mask = np.isin(np.arange(self.size), system.nonnegative)
        self.timed: Mask = np.isin(np.arange(self.size), list(stages))

    def _require_room(self, count: int) -> None:
        if count > MAX_ANALYSIS_VARIABLES:
            raise LimitError(
                f"{self.title} has {count:,} scalar states and delayed terms, "
                f"but the analysis takes at most {MAX_ANALYSIS_VARIABLES:,}. Use fewer groups."
            )

    def growing(self, growth: Node) -> System:
        """`system` without timed states, where the infected have always grown at this rate."""
        system = self.system
        return left_at_rates(system, self.instant, growth) if system.timed else system

    @cached_property
    def written(self) -> "Drift":
        """These equations as a simulation follows them, with every root that they have."""
        return Drift(self.model, self.system, {}) if self.stages else self

    @property
    def varies(self) -> bool:
        """Whether the equations depend on time explicitly."""
        return self.system.varies

    def frozen(self, time: float) -> "Drift":
        """These equations with every forcing held at its value at `time`."""
        frozen = Drift(self.model, self.system, self.stages)
        frozen.time = frozen.leaves[self.evaluator.clocks] = time
        return frozen

    def require_constant(self) -> None:
        if self.varies:
            raise AnalysisError(
                f"{self.title} depends on time explicitly, through a forcing or t, so it has no "
                "equilibria. Replace each forcing by a number, or use pm.r0 and "
                "pm.extinction_rate, which take periodic models."
            )

    def require_infected(self) -> None:
        if not self.system.infected:
            raise AnalysisError(
                f"{self.title} does not say which states are infected: set `infected` in its "
                "class, as in `infected = ('E', 'I')`."
            )

    def stage_mismatch(self, among: Mask | None = None) -> str:
        """What to say of infected states that a delay drains, but not by what came in; or ""."""
        drained = drained_by_infection(beside_waits(self.system))
        unmatched = [i for i in drained if i not in self.stages]
        if not (unmatched := [i for i in unmatched if among is None or among[i]]):
            return ""
        return (
            f"a delayed flow of infections is subtracted from {self.names(unmatched)}, but it is "
            "not exactly that state's inflow, less its losses on the way, so a remainder stays "
            "behind. Pass all of the state's other losses to pm.delayed as mortality=, and let "
            "nobody move between states while they wait."
        )

    @cached_property
    def transits(self) -> tuple[Transit, ...]:
        """A look-up has its longest lag here: only at a state is its lag known."""
        return transits_of(self.model, self.evaluator.delayed, self.time, any_lag=True)

    @cached_property
    def look_ups(self) -> LookUps:
        return LookUps(self.model, self.evaluator.delayed)

    def _with_lags_at(self, state: Floats, linear: Linear) -> Linear:
        if not self.look_ups:
            return linear

        def rests() -> bool:
            return not self.varies and bool(self._at(state).imbalance.max() <= 1e-9)

        above = np.where(self.infected & (state == 0), TRACE, state)
        transits = self.look_ups.transits_at(linear.transits, above, self.time, rests)
        return replace(linear, transits=transits)

    @cached_property
    def survival(self) -> Floats:
        return np.array([transit.survival for transit in self.transits])

    def values(self, state: Floats) -> Floats:
        """The value of each of ``evaluator.nodes``, if the states have always been `state`."""
        values: Floats = self.leaves.copy()
        values[: self.size] = state
        self.evaluator.run(
            self.model, values, lambda terms, given: self.survival[terms] * given, self.waits
        )
        return values

    def values_over(
        self, times: Floats, states: Floats, delayed: Callable[[slice, Floats], Floats]
    ) -> Floats:
        """The value of every node at each of `times`, with `delayed` as for `Evaluator.run`."""
        values = np.repeat(self.leaves[:, None], len(times), axis=1)
        values[: self.size], values[self.evaluator.clocks] = states, times
        self.evaluator.run(self.model, values, delayed, self.waits)
        return values

    def at(self, state: Floats) -> Point:
        point = self._at(state)
        return point._replace(linear=self._with_lags_at(state, point.linear))

    def _at(self, state: Floats) -> Point:
        advance()
        values = self.values(state)
        slopes = self.evaluator.slopes(values, self.survival)
        rows, rounding = values[self.evaluator.rows], self.evaluator.rounding(values, slopes)
        linear = self._linear(self.evaluator.derivatives(self.evaluator.tamed(values, slopes)))
        return Point(state, rows[: self.size], rounding[: self.size], linear, rows[self.size :])

    def gross(self, state: Floats) -> Matrix:
        """The Jacobian if no terms cancelled: the size against which its rounding is judged."""
        nudged = np.where(self.infected & (state == 0), TRACE, state)
        values = self.values(nudged)
        slopes = np.abs(self.evaluator.tamed(values, self.evaluator.slopes(values)))
        with np.errstate(all="ignore"):
            return self._linear(self.evaluator.derivatives(slopes)).jacobian(self.survival)

    def linearised(self, state: Floats, *, outbreak: bool = False) -> Linear:
        """The equations for small departures from the equilibrium `state`."""
        linear = self._linear(self.from_above(self.values, state, outbreak=outbreak))
        return self._with_lags_at(state, linear)

    def from_above(
        self, values: Callable[[Floats], Floats], state: Floats, *, outbreak: bool = False
    ) -> Floats:
        """The limit of the derivatives as the infected states that are 0 fall to 0.

        At 0 itself, ``np.where(I > 0, ...)`` or ``np.maximum(0, I)`` would give the wrong slope.
        An `outbreak` needs to know of an uninfected state only whether it has any effect.
        """
        pattern, empty = self.evaluator.pattern, (state == 0).T
        found = self._limit(values, state, 1.0 * (empty & self.infected).T)
        if (broken := ~np.isfinite(found)).any():
            # In I / (1 + immunity**0.5) the slope by immunity falls to 0 as I does, if faster.
            limits = self._limit(values, state, (empty * np.where(self.infected, 1.0, 0.5)).T)
            found[broken] = limits[broken]
            if outbreak:
                uninfected = np.isin(pattern.columns, np.flatnonzero(~self.infected))
                found[((~np.isfinite(found)).T & uninfected).T] = 1.0
        if len(entries := np.nonzero(~np.isfinite(found))[0]):
            row = pattern.rows[entries[0]]
            where = f"the equation of {self.names([row])}" if row < self.size else "a delayed term"
            raise AnalysisError(
                f"{self.title}: {where} has no finite derivative at this state, as with sqrt(I) "
                "or 0 / 0, so it cannot be linearised there."
            )
        return found

    def _limit(self, values: Callable[[Floats], Floats], state: Floats, pace: Floats) -> Floats:
        """The derivatives as each state with a `pace` falls to 0, as that power of the others."""
        evaluator, absent = self.evaluator, pace > 0

        def slopes_at(amount: float) -> Floats:
            return evaluator.slopes(values(np.where(absent, amount**pace, state)))

        slopes = slopes_at(TRACE)
        # Judged by the size of their terms, since what is left when those cancel is only noise.
        found, gross = evaluator.derivatives(slopes), evaluator.derivatives(np.abs(slopes))
        found[np.abs(found) < 1e-15 * gross] = 0.0
        if not absent.any():
            return found
        return limit(found, gross, lambda amount: evaluator.derivatives(np.abs(slopes_at(amount))))

    def _linear(self, derivatives: Floats) -> Linear:
        pattern = self.evaluator.pattern
        entries = pattern.rows, pattern.columns, pattern.marked, derivatives
        return linear_of(*entries, self.transits, self.timed, self.sparse)

    def names(self, indices: Any) -> str:
        """The first few of some scalar states, for a message."""
        shown = [self.system.labels[index] for index in indices]
        return ", ".join(shown[:6]) + (", ..." if len(shown) > 6 else "")

    def flat(self, named: Mapping[str, Floats], where: str) -> Floats:
        """The flat state vector from the arrays that `as_state` gives."""
        if missing := [name for name in self.system.states if name not in named]:
            raise InputError(f"{where} has no value for {', '.join(missing)}: give every state.")
        layout = self.system.states.items()
        return np.concatenate([np.broadcast_to(named[n], v.shape).ravel() for n, v in layout])

    def require_rest(self, point: Point, where: str, remedy: str, tolerance: float) -> None:
        worst = int(np.argmax(point.imbalance))
        if not point.imbalance[worst] <= tolerance:
            raise AnalysisError(
                f"{where} is not an equilibrium: {self.names([worst])} changes there at the rate "
                f"{point.rates[worst]:.6g}. {remedy}"
            )


@kept
def _evaluator(system: System) -> Evaluator:
    return Evaluator(system.drift, len(system.rates))


def transits_of(
    model: Model, terms: Sequence[DelayTerm], time: float = 0.0, *, any_lag: bool = False
) -> tuple[Transit, ...]:
    """Each term's delay, with the mortality that it has at `time`.

    A look-up is refused, unless `any_lag` will do for it.
    """
    now = dict.fromkeys(graph.CLOCKS, graph.constant(time))
    found = {}
    for delay, mortality in dict.fromkeys(term.timing for term in terms):
        (steady,) = graph.substitute([mortality], now) if mortality.depends else [mortality]
        law = delay_of(model, graph.fixed_part(delay) if any_lag else delay)
        found[delay, mortality] = transit_of(law, mortality_of(model, steady))
    return tuple(found[term.timing] for term in terms)


def as_state(model: Model, given: Any, where: str) -> dict[str, Floats]:
    """A number or an array for each state in `given`, or in what it returns for `model`."""
    if callable(given):
        given = given(model)
    if not hasattr(given, "items"):
        hint = " pm.endemic gives None where there is no endemic state." if given is None else ""
        raise InputTypeError(
            f"{where} = {given!r} is not a state: give a dict from state names to values.{hint}"
        )
    named = {}
    for name, value in given.items():
        if name not in model.states:
            raise unknown_name("state", name, model.states, where)
        named[name] = as_numbers(f"{where}[{name!r}]", value)
    return named


def system_for(model: Model, named: Mapping[str, Any]) -> System:
    """The equations of `model`, whose vector states have the shapes of the values in `named`."""
    return trace(model, {name: np.shape(value) for name, value in named.items()})


def drift_for(model: Model, named: Mapping[str, Any]) -> Drift:
    return Drift(model, system_for(model, named))
