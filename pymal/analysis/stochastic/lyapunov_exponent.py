"""The top Lyapunov exponent along a trajectory."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from pymal.analysis.arguments import as_names, as_positive
from pymal.analysis.leaving import Waits, beside_waits
from pymal.analysis.motion import as_stages, why_no_delay
from pymal.analysis.stochastic.estimate import Estimate, by_row
from pymal.analysis.stochastic.norms import log_norms, record_times, require_in_range, warn_if_brief
from pymal.analysis.stochastic.slopes import Slope, slope_of
from pymal.analysis.vanishing import TRACE
from pymal.caching import kept_by_arguments
from pymal.errors import AnalysisError, InputError, unknown_name
from pymal.language.model import Model
from pymal.language.noise import diffusion
from pymal.language.stages import Stage, shedding, stages_of
from pymal.language.system import System
from pymal.language.tracing import check_model
from pymal.parameters.fields import Floats, as_number
from pymal.results.base import SeedLike
from pymal.simulation.diagnostics import Findings, diagnose, raise_if_halted
from pymal.simulation.halving import halvings
from pymal.simulation.plan import Job, prepare
from pymal.simulation.request import Backend, History, OnNegative, Request, as_request
from pymal.simulation.simulate import described_rows
from pymal.symbolic import graph
from pymal.transforms.tangent import LOG_NORM, with_perturbation

_PATHS_WITH_NOISE = 32
_FEWEST_STEPS = 48
# Renormalising costs a pass over the stored past, so it is done as rarely as is safe. A stable
# step changes the norm by a few e-folds at most, which `_OFTEN` steps cannot make overflow.
_RARELY, _OFTEN = 1024, 16
# A timed state sheds its surplus as fast as it can without the step seeming too long.
_SHEDDING_STEPS = 2.5


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class LyapunovExponent(Estimate):
    """The rate at which nearby trajectories separate. ``float()`` gives `value`.

    With ``vary``, each number is an array with one entry a row.

    Attributes
    ----------
    value
        Negative if they converge, 0 on a cycle, positive if they diverge.
    stderr
        Its standard error, from the noise, the finite run and, without noise, the step.
    degrees_of_freedom
        Of `stderr`, for `interval`.
    vary
        The columns that were varied; empty if none.
    negative_paths
        How many runs had a state below zero at some step.
    """

    negative_paths: int = 0

    def __repr__(self) -> str:
        return f"LyapunovExponent({self._shown()})"


def lyapunov_exponent(
    model: Model,
    history: History,
    *,
    dt: float,
    t_end: float,
    seed: SeedLike | None = None,
    states: str | Sequence[str] | None = None,
    transient: float | None = None,
    paths: int | range | None = None,
    initial: Mapping[str, Any] | None = None,
    vary: Mapping[str, Any] | None = None,
    on_negative: OnNegative = "warn",
    workers: int | None = None,
    backend: Backend = "auto",
) -> LyapunovExponent:
    """The top Lyapunov exponent along the trajectory that starts from `history` at time 0.

    The exact linearisation is stepped beside the model, and its growth is measured in a norm of
    its whole stored past. The run is made at `dt` and at ``dt / 2``. With noise both follow the
    same Brownian paths, and the step's first-order bias is extrapolated away. Without, their
    difference is counted in the error.

    Parameters
    ----------
    model, history, dt, seed, initial, vary, on_negative, workers, backend
        As in `pymal.simulate`.
    t_end
        The length of the run. The error shrinks as it grows.
    states
        The states to perturb; by default all. ``states=model.infected``, with
        ``history=pm.disease_free``, gives the growth of a small outbreak while noise moves the
        other states.
    transient
        The time that is dropped at the start: by default a fifth of the run with noise, and half
        of it without.
    paths
        Independent paths to average over, where there is noise; by default 32.

    Returns
    -------
    LyapunovExponent
    """
    options = locals()
    check_model(model)
    names = _perturbed(model, states)
    history = functools.cache(history) if callable(history) else history
    request = as_request(model, as_positive("t_end", t_end), history, options)
    grid = request.grid
    refusing = functools.partial(_without_queues, model)
    asked = prepare(request._replace(t_eval=0, backend="tape", transform=refusing))
    of_infection = states is not None and set(names) <= set(model.infected)
    written, stages = _with_delays(asked)
    if of_infection:
        stages = stages | _quiet_stages(asked)
    dropped = grid.t1 / (5 if asked.noises else 2) if transient is None else transient
    first = as_number("transient", dropped) / grid.dt
    if not 0 <= first <= grid.whole - _FEWEST_STEPS:
        raise InputError(
            f"transient = {dropped!r} with t_end = {t_end!r} and dt = {dt!r}: give a transient "
            f"that is not negative and leaves at least {_FEWEST_STEPS} steps."
        )
    numbers = (asked.paths or range(_PATHS_WITH_NOISE)) if asked.noises else None
    request = request._replace(paths=numbers, seed=asked.provenance.seed, keep=(LOG_NORM,))

    def linearised(finer: Request, division: int) -> Request:
        settings = written, names, every * division, tuple(stages.values()), finer.grid.dt
        return finer._replace(transform=lambda system: _linearised(system, *settings))

    most = 1 << max(0, int((grid.whole - first) / 512).bit_length() - 1)
    for every in dict.fromkeys((min(most, _RARELY), min(most, _OFTEN))):
        t = record_times(first, grid.whole, every, grid.dt)
        halved = halvings(request._replace(t_eval=t), 1, workers, linearised)
        runs = [(job, Findings.of(batch), log_norms(job, batch)) for job, batch in halved]
        if not any(found.failure for _, found, _ in runs):
            break
    (job, found, coarse), (finer, found_finer, fine) = runs
    raise_if_halted(job, found)
    raise_if_halted(finer, found_finer)
    diagnose(job, found)
    warn_if_brief(job, t[0])
    slopes = [_slope(t, *pair, bool(job.noises)) for pair in zip(coarse, fine, strict=True)]
    require_in_range(job, min(slope.value for slope in slopes))
    return LyapunovExponent(
        provenance=job.provenance,
        vary=described_rows(job),
        negative_paths=found.negative_runs,
        **by_row(Slope._fields, list(slopes), bool(job.rows.given)),
    )


def _perturbed(model: Model, states: Any) -> tuple[str, ...]:
    if states is None:
        return tuple(model.states)
    names = as_names("states", states)
    for name in names:
        if name not in model.states:
            raise unknown_name("state", name, model.states, "states")
    return tuple(name for name in model.states if name in names)


def _without_queues(model: Model, system: System) -> System:
    if system.timed:
        reason = why_no_delay(system.scalar) or (
            f"{system.timed[0].title} or another wait has a speed of 0, passes people between its "
            "own groups, or gets some from initial= or a history that is a function"
        )
        raise AnalysisError(
            f"{type(model).__name__} has no Lyapunov exponent here: {reason}, and only waits that "
            "are plain delays can be linearised along a path. At an equilibrium, use pm.stability "
            "or pm.extinction_rate."
        )
    return system


def _with_delays(job: Job) -> tuple[System | None, dict[int, Stage]]:
    """For a model with timed states: equations to linearise, and those states as stages."""
    if not job.traced.timed:
        return None, {}
    system = job.traced.scalar
    return as_stages(system, Waits(job.rows.model).spread(system))


def _quiet_stages(job: Job) -> dict[int, Stage]:
    """The infected states that are stages in every row, with no noise of their own."""
    system = beside_waits(job.traced.scalar) if job.traced.timed else job.system.scalar
    stages = stages_of(system, job.rows.model)
    for row in range(1, job.rows.count if stages and job.rows.changes else 0):
        others = stages_of(system, job.rows.model_at(row))
        stages = {index: stage for index, stage in stages.items() if others.get(index) is stage}
    noisy = {state for name in job.noises for state in diffusion(job.system)[name]}
    return {index: stage for index, stage in stages.items() if index not in noisy}


@kept_by_arguments(
    8, lambda written, names, every, stages, dt: (written, names, every, stages and (stages, dt))
)
def _linearised(
    system: System,
    written: System | None,
    names: tuple[str, ...],
    every: int,
    stages: tuple[Stage, ...],
    dt: float,
) -> System:
    perturbed = [index for name in names for index in system.states[name].indices]
    infected = map(graph.state, system.infected)
    above = {node: graph.apply("add", node, graph.constant(TRACE)) for node in infected}
    within = _SHEDDING_STEPS * dt if written else dt
    kept_to_content = shedding(written or system, {stage.index: stage for stage in stages}, within)
    return with_perturbation(system, perturbed, above, every, kept_to_content)


def _slope(t: Floats, coarse: Floats, fine: Floats, noisy: bool) -> Slope:
    if noisy:
        return slope_of(t, 2 * fine - coarse, smooth=False)
    found = slope_of(t, fine, smooth=True)
    return found.widened(found.value - slope_of(t, coarse, smooth=True).value)
