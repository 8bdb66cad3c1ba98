"""The top Lyapunov exponent of a small outbreak under noise, by simulation."""

import math
from dataclasses import replace
from fractions import Fraction
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pymal.analysis.arguments import as_positive
from pymal.analysis.drift import transits_of
from pymal.analysis.linear import classes, rightmost_eigenvalue
from pymal.analysis.progress import advance
from pymal.analysis.stochastic.background import Background, noise_terms, numbered
from pymal.analysis.stochastic.effort import effort_of_a_step
from pymal.analysis.stochastic.norms import log_norms, record_times, require_in_range, warn_if_brief
from pymal.analysis.stochastic.slopes import Slope, slope_of
from pymal.analysis.vanishing import TRACE
from pymal.delays import Distribution
from pymal.errors import InputError, NegativeStateWarning, StepSizeWarning, warn
from pymal.language.stages import shedding
from pymal.language.system import System
from pymal.language.values import delay_of
from pymal.parameters import lookup
from pymal.parameters.fields import Floats
from pymal.results.base import Provenance
from pymal.simulation.diagnostics import Findings, raise_if_halted
from pymal.simulation.grid import make_grid
from pymal.simulation.halving import halvings
from pymal.simulation.methods import FOR_NOISE
from pymal.simulation.plan import prepare
from pymal.simulation.request import Request
from pymal.simulation.streams import as_paths, as_seed, fresh_seed
from pymal.symbolic import graph
from pymal.transforms.tangent import LOG_NORM, PERTURBATION, with_perturbation

# Few, long paths: for the same work they leave the least of the transient.
_PATHS = 64
_STEP_TIMES_SPEED = 0.1
_HALVINGS = 2
_TRANSIENT_SHARE = 0.15
_FEWEST_STEPS = 100
# In the units of `effort_of_a_step`.
_WORK = 0.6


class Settings(NamedTuple):
    """What the caller chose. None leaves it to the model's own rates, lags and noise."""

    seed: Any = None
    dt: Any = None
    t_end: Any = None
    paths: Any = None
    workers: Any = None


class Growth(NamedTuple):
    """An exponent. With no tail cut, nothing could decay faster than `abscissa`."""

    slope: Slope
    provenance: Provenance
    paths: int
    negative_paths: int
    abscissa: float
    start: float
    end: float


def noisy_growth(background: Background, given: Settings) -> Growth:
    """The growth rate of the infected states."""
    drift = background.drift
    infected = np.flatnonzero(drift.infected)
    links = background.drift_slopes(infected.tolist()) + background.variance(infected.tolist())
    seed = as_seed(given.seed)
    given = given._replace(seed=fresh_seed() if seed is None else seed, paths=as_paths(given.paths))
    # Each irreducible part has an exponent of its own. In one norm, two parts that are nearly
    # level would take turns to lead, which biases the slope by several standard errors.
    runs = [_Run(background, infected[part].tolist(), given) for part in classes(links > 0)]
    found = [run.growth(_WORK * run.size / len(infected)) for run in runs if not run.only_tallies]
    top = max(found, key=lambda growth: growth.slope.value)
    if top.negative_paths:
        warn(
            f"{drift.title}: the linearised infection changed sign on {top.negative_paths:,} of "
            f"{top.paths:,} paths. The equations do not keep it positive if its noise acts through "
            "a delay or from another state, or if a delayed term drains it. The rate is that of "
            "its size, over the whole history.",
            NegativeStateWarning,
        )
    return top._replace(abscissa=max(growth.abscissa for growth in found))


def _speed_of(rates: Floats, variance: Floats) -> float:
    """The s at which the drift and the noise together change infection by its own size in 1 / s.

    Spectral radii keep it independent of the states' units.
    """
    # Counted twice, so that a step of the noise cannot change the sign of what it multiplies.
    spread = np.sqrt(2 * variance)
    speed = rightmost_eigenvalue(rates) + rightmost_eigenvalue(spread) ** 2
    for _ in range(12):
        speed = rightmost_eigenvalue(rates + math.sqrt(speed or 1.0) * spread)
    return speed


class _Run:
    """The simulation of one irreducible part of the infected states."""

    def __init__(self, background: Background, part: list[int], given: Settings) -> None:
        self._background, self._part, self._given = background, part, given
        self._model = background.drift.model
        self._paths = given.paths or _PATHS
        self._systems: dict[tuple[int, float | None], System] = {}
        self.size = len(part)
        drift = background.drift
        noisy = {state for _, state, _ in noise_terms(drift)}
        self._stages = {i: s for i, s in drift.stages.items() if i in part and i not in noisy}

    @property
    def only_tallies(self) -> bool:
        """Whether this is a stage that infects nobody, and so has no rate of its own."""
        if self.size > 1 or not self._stages:
            return False
        ((index, stage),) = self._stages.items()
        column = self._background.drift.infected[:index].sum()
        return not self._background.limit([stage.content])[0, column]

    def growth(self, work: float) -> Growth:
        given, period, speed = self._given, self._background.period, self._speed()
        terms = self._system(1).delayed_terms
        delays = [delay_of(self._model, node) for node in self._system(1).delays]
        dt = _step(speed, delays, period) if given.dt is None else as_positive("dt", given.dt)
        if given.t_end is None:
            finest = 1 << _HALVINGS
            request = self._request(dt, 1, dt * np.arange(2.0)).over(dt, dt / finest)
            sample = prepare(self._stepping(1, request, finest)._replace(backend="tape"))
            reach = max(sample.inputs.delays.lookback_time, default=0.0)
            slowest = max(period or 0.0, sum(delay.expectation for delay in delays))
            needed = max(1.5 * reach / _TRANSIENT_SHARE, 50 * slowest, 2000 * dt)
            counts = (
                sample.plan.runs,
                sum(sample.inputs.delays.lookback_steps),
                sample.inputs.delays.terms,
            )
            cost = effort_of_a_step(sample.system, *counts) * _PATHS * finest
            t_end = max(needed, dt * work / cost)
            if needed > 2 * dt * work / cost:
                self._paths = given.paths or _PATHS // 2
        else:
            t_end = as_positive("t_end", given.t_end)
        steps = make_grid(t_end, dt).whole
        if steps < _FEWEST_STEPS:
            raise InputError(
                f"t_end = {t_end!r} is only {steps} steps of dt = {dt!r}: give at least "
                f"{_FEWEST_STEPS}, or leave t_end out."
            )
        if dt * speed > 10 * _STEP_TIMES_SPEED:
            warn(
                f"dt = {dt!r} is too large for the model's rates and noise, about {speed:.3g}, so "
                "the rate may be far off: leave dt out.",
                StepSizeWarning,
            )
        every = max(1, min(steps // 512, int(100 / max(dt * speed, _STEP_TIMES_SPEED))))
        t = record_times(_TRANSIENT_SHARE * steps, steps, every, dt)
        logs = []
        request, stepping = self._request(dt, steps, t), partial(self._stepping, every)
        for job, batch in halvings(request, _HALVINGS, given.workers, stepping):
            found = Findings.of(batch)
            raise_if_halted(job, found)
            advance()
            logs.append(log_norms(job, batch)[0])
        warn_if_brief(job, t[0])
        # Richardson's extrapolation to second order. What that adds to the first order bounds
        # what is left.
        coarse, medium, fine = logs
        smooth = period is not None
        slope = slope_of(t, (8 * fine - 6 * medium + coarse) / 3, smooth)
        slope = slope.widened(slope.value - slope_of(t, 2 * fine - medium, smooth).value)
        require_in_range(job, slope.value)
        provenance = replace(job.provenance, dt=dt, seed=given.seed)
        transits = transits_of(self._model, list(terms))
        abscissa = max((transit.abscissa for transit in transits), default=-math.inf)
        return Growth(
            slope, provenance, found.runs, found.negative_runs, abscissa, float(t[0]), float(t[-1])
        )

    def _speed(self) -> float:
        """How fast infection can change. A delayed term, however strong, cannot make that much
        faster than its lag, since what it passes on is by then small beside the present."""
        columns = np.searchsorted(np.flatnonzero(self._background.drift.infected), self._part)

        def discounted(growth: float) -> float:
            seen = self._background._replace(growth=growth)
            rates, variance = seen.drift_slopes(self._part), seen.variance(self._part)
            return _speed_of(rates[:, columns], variance[:, columns])

        speed = discounted(0.0)
        while discounted(speed / 16) < speed / 2:
            speed /= 2
        return speed

    def _request(self, dt: float, steps: int, t: Floats) -> Request:
        return Request(
            self._model,
            make_grid(dt * steps, dt),
            self._history(),
            t_eval=t,
            method=FOR_NOISE,
            paths=as_paths(self._paths),
            seed=as_seed(self._given.seed),
            on_negative="ignore",
            keep=(LOG_NORM,),
        )

    def _stepping(self, every: int, request: Request, division: int) -> Request:
        return request._replace(transform=lambda _: self._system(every * division, request.grid.dt))

    def _history(self) -> dict[str, Any]:
        drift, times, states, period, _ = self._background

        def seasonal(name: str) -> Any:
            def at(t: float) -> Any:
                variable = drift.system.states[name]
                rows = states[variable.indices]
                values = [np.interp(t, times, row, period=period) for row in rows]
                return np.reshape(values, variable.shape)

            return at

        history = drift.system.named(states[:, 0])
        if period:
            history = {name: seasonal(name) for name in history}
        return history | {PERTURBATION: 1.0}

    def _is_zero(self, parameter: graph.Parameter) -> bool:
        value = lookup(self._model, parameter.name)
        return isinstance(value, float) and value == 0

    def _system(self, every: int, dt: float | None = None) -> System:
        """States that rest become constants. Any that follow a season are stepped, noise-free.

        With `dt`, each step sheds the surplus of the stages, which would outlast the infection.
        """
        key = every, dt if self._stages else None
        if key not in self._systems:
            drift, states = self._background.drift, self._background.states
            system = drift.system if dt is None else shedding(drift.system, self._stages, dt)
            rates = numbered(drift, [system.rates[index] for index in self._part])
            at_zero, above = (self._background.slopes(rates, at) for at in (0.0, TRACE))
            # Exact zeros let whole terms drop out, where they give the same slopes.
            same = np.allclose(at_zero, above, rtol=1e-9, atol=1e10 * TRACE)
            still = np.ptp(states, axis=1) <= 1e-12 * np.abs(states).max(axis=1)
            levels = np.where(drift.infected, 0.0 if same else TRACE, states[:, 0])
            held = {
                graph.state(i): graph.constant(levels[i]) for i in np.flatnonzero(still).tolist()
            }
            held |= {p: graph.ZERO for p in graph.parameters_under(rates) if self._is_zero(p)}
            quiet = graph.substitute(system.drift, held)
            mixed = tuple(system.rates[i] if i in self._part else r for i, r in enumerate(quiet))
            linear = with_perturbation(replace(system, rates=mixed), self._part, held, every)
            watched = tuple(linear.states[PERTURBATION].indices)
            self._systems[key] = replace(linear, nonnegative=watched)
        return self._systems[key]


def _step(speed: float, delays: list[Distribution], period: float | None) -> float:
    """A step that resolves the rates, lags and seasons, and divides the constant lags if it can."""
    means = [delay.expectation for delay in delays if delay.expectation > 0]
    dt = _STEP_TIMES_SPEED / speed if speed else min(means, default=1.0)
    dt = min(dt, (period or math.inf) / 64)
    dt = min(dt, max(min(means, default=math.inf) / 4, dt / 8))
    lags = [float(lag) for delay in delays for lag in delay.atoms()[0] if lag >= dt]
    if lags:
        ratios = [Fraction(lag / lags[0]).limit_denominator(1000) for lag in lags]
        parts = math.lcm(*(ratio.denominator for ratio in ratios))
        if parts <= 3 * lags[0] / dt:
            unit = lags[0] / parts
            return unit / math.ceil(unit / dt)
    return dt
