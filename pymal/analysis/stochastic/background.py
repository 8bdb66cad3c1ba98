"""What a small outbreak sees of the disease-free state: which noise acts, and how fast."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pymal.analysis.arguments import as_period
from pymal.analysis.drift import Drift
from pymal.analysis.linear import Mask
from pymal.analysis.matrices import require_dense
from pymal.analysis.motion import in_motion, why_no_delay, with_delays
from pymal.analysis.periodic.floquet import Periodic
from pymal.analysis.periodic.season import Calendar
from pymal.analysis.steady.uninfected import outbreak, uninfected
from pymal.analysis.vanishing import TRACE, limit, vanishes
from pymal.errors import AnalysisError, warn
from pymal.language.noise import active_noises, diffusion
from pymal.language.values import delay_of, leaf_value, valuation
from pymal.parameters.fields import Floats
from pymal.symbolic import graph
from pymal.symbolic.calculus import Valuation
from pymal.symbolic.graph import DelayTerm, Node
from pymal.transforms.tangent import irregular, tangent_of

_TIMES_A_PERIOD = 512
_MOST_ENTRIES = 1 << 23


class Background(NamedTuple):
    """The disease-free state, shaped (states, times): at one time, or over one period.

    A perturbation is taken to grow at the rate `growth`, which discounts its delayed terms.
    """

    drift: Drift
    times: Floats
    states: Floats
    period: float | None = None
    growth: float = 0.0

    def values(self, roots: Sequence[Node], infection: float = 0.0, past: bool = True) -> Floats:
        """Shaped (roots, infected states, times), for a perturbation of each infected state.

        A delayed term is taken as its survival times its present value, which keeps its size and
        whether it is zero. Without `past`, the perturbation's own delayed terms are left out.
        """
        model = self.drift.model
        states = np.where(self.drift.infected[:, None], infection, self.states)
        directions = np.eye(len(self.drift.system.infected))[:, :, None]
        terms = list(filter(graph.is_delayed, graph.ordered(roots)))
        # Uneven weights keep x(t - 1) - x(t - 2) from cancelling.
        uneven = dict(zip(terms, irregular(len(terms)), strict=True))

        def delayed(term: DelayTerm, values: Valuation) -> Any:
            value, mortality = values([term.expression, term.mortality])
            perturbed = np.ndim(value) == 2
            loss = np.mean(mortality) + (self.growth if perturbed else 0.0)
            passed_on = value * delay_of(model, term.delay).laplace(loss)
            if not perturbed:
                return passed_on
            return passed_on * (uneven[term] ** 0.25 if past else 0.0)

        values = valuation(model, states=[*states, *directions], time=self.times, delayed=delayed)
        values(terms)  # innermost first, so that nested terms need no recursion
        return values.rows(roots, (len(directions), len(self.times)))

    def slopes(self, roots: Sequence[Node], infection: float = TRACE) -> Floats:
        """The largest size of each root's derivative by each infected state, now or delayed."""
        linear = tangent_of(self.drift.system, roots, np.flatnonzero(self.drift.infected).tolist())
        largest: Floats = np.zeros((len(roots), len(self.drift.system.infected)))
        for part in self._parts(linear):
            with np.errstate(invalid="ignore"):
                present = part.values(linear, infection, past=False)
                sizes = np.abs(present) + np.abs(part.values(linear, infection) - present)
            largest = np.maximum(largest, sizes.max(axis=2))
        return largest

    def limit(self, roots: Sequence[Node]) -> Floats:
        """`slopes` as infection falls to 0: infinite where they grow without bound."""
        near = self.slopes(roots)
        return limit(near, near, partial(self.slopes, roots))

    def drift_slopes(self, states: list[int]) -> Floats:
        """The `limit` of the drift of some infected states."""
        return self.limit([self.drift.system.drift[index] for index in states])

    def variance(self, states: list[int]) -> Floats:
        """The variance per unit of time that each infected state (column) gives to these (rows)."""
        row_of = {state: row for row, state in enumerate(states)}
        terms = [(row_of[state], c) for _, state, c in noise_terms(self.drift) if state in row_of]
        variance = np.zeros((len(states), len(self.drift.system.infected)))
        if terms:
            rows, coefficients = zip(*terms, strict=True)
            np.add.at(variance, list(rows), self.limit(coefficients) ** 2)
        return variance

    def vanish(self, roots: Sequence[Node]) -> Mask:
        """Whether each root falls to 0 with the infection."""

        def sizes_at(infection: float) -> Floats:
            parts = [
                np.abs(part.values(roots, infection)).max(axis=(1, 2))
                for part in self._parts(roots)
            ]
            largest: Floats = np.max(parts, axis=0)
            return largest

        return vanishes(sizes_at)

    def _parts(self, roots: Sequence[Node]) -> Iterator["Background"]:
        """Stretches of the times, short enough to hold every node's values at once."""
        entries = len(graph.ordered(roots)) * len(self.drift.system.infected)
        length = max(1, _MOST_ENTRIES // entries)
        for start in range(0, len(self.times), length):
            part = slice(start, start + length)
            yield self._replace(times=self.times[part], states=self.states[:, part])


def background_of(drift: Drift, named: Mapping[str, Any] | None, period: Any) -> Background:
    """The disease-free state of a model whose drift, or noise, may be periodic."""
    period = as_period(period)
    require_dense(
        len(drift.system.infected), "With noise, the extinction rate needs a dense matrix"
    )
    whole = Drift(drift.model, replace(drift.system, rates=numbered(drift, drift.system.rates)))
    if whole.varies:
        period = Calendar(whole).period(period)
    # Each `outbreak` refuses what cannot be linearised, and an `infected` that leaves out a stage.
    if drift.varies:
        drift = _with_delays(drift)
        periodic = Periodic(drift, named, period)
        periodic.outbreak(1)
        equations, states = periodic.disease_free(1)
        return Background(drift, equations.mesh.times, states, period)
    found = uninfected(drift, named)
    outbreak(found)
    motion = in_motion(drift, found.state, outbreak=True, contents=True)
    drift, state = motion.drift, motion.state
    if not (whole.varies and period):
        return Background(drift, np.zeros(1), state[:, None])
    times = period * (np.arange(_TIMES_A_PERIOD) + 0.5) / _TIMES_A_PERIOD
    return Background(drift, times, np.outer(state, np.ones(len(times))), period)


def _with_delays(drift: Drift) -> Drift:
    if not drift.system.timed:
        return drift
    if (plain := with_delays(drift, contents=True)) is None:
        raise AnalysisError(
            f"{drift.title} has both noise and seasons, and {why_no_delay(drift.system)}, so its "
            "extinction rate cannot be found. Set the intensities to 0 for the rate without "
            "noise, or simulate and use pm.fit_extinction_rate."
        )
    return plain


def numbered(drift: Drift, rates: Sequence[Node]) -> tuple[Node, ...]:
    """`rates` with a different number in place of each noise, which keeps every coefficient."""
    noises = drift.system.noises
    numbers = map(graph.constant, irregular(len(noises)))
    return tuple(graph.substitute(rates, dict(zip(map(graph.noise, noises), numbers, strict=True))))


def noise_terms(drift: Drift) -> list[tuple[str, int, Node]]:
    """(noise, state, coefficient) wherever a noise that is on enters an equation."""
    active = active_noises(drift.system, partial(leaf_value, drift.model))
    return [(name, *entry) for name in active for entry in diffusion(drift.system)[name].items()]


def noise_matters(background: Background) -> bool:
    """Whether noise enters the linearised equations of the infected states.

    Refuses noise that cannot be linearised, and warns of noise that moves the other states.
    """
    drift = background.drift
    terms = noise_terms(drift)
    vanishing = background.vanish([coefficient for *_, coefficient in terms])
    moved: list[int] = []
    for name, state, _ in itertools.compress(terms, ~vanishing):
        if drift.infected[state]:
            raise AnalysisError(
                f"{drift.title}: the noise {name!r} on {drift.names([state])} does not vanish at "
                "the disease-free state, so infection never dies out and has no extinction rate. "
                "Use pm.extinction_times, or set that intensity to 0."
            )
        if state not in moved:
            moved.append(state)
    infected = np.flatnonzero(drift.infected)
    variance = background.variance(infected.tolist())
    if len(rough := infected[~np.isfinite(variance).all(axis=1)]):
        raise AnalysisError(
            f"{drift.title}: the noise on {drift.names(rough)} has no finite derivative at the "
            "disease-free state, as with sqrt(I): infection then ends in a finite time, not at a "
            "rate. Use pm.extinction_times."
        )
    if moved:
        warn(
            f"{drift.title}: noise keeps {drift.names(moved)} moving without infection, but "
            "this rate holds the uninfected states at the disease-free state. For the exponent "
            "along their noisy path, use pm.lyapunov_exponent(model, pm.disease_free, "
            "states=model.infected, dt=..., t_end=...)."
        )
    return bool(variance.any())
