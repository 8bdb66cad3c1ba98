"""Whether a run's step was too long. Cheap signs raise a suspicion, and a finer run settles it."""

import math
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np

from malcore.worker import failed
from pymal.caching import kept, kept_by_arguments
from pymal.errors import InputError, collecting_warnings
from pymal.language.system import System
from pymal.simulation.methods import METHODS
from pymal.simulation.plan import Job, prepare
from pymal.simulation.request import Resumed
from pymal.simulation.sampling import Miss, Sampling, sampling_of
from pymal.simulation.scheduler import Batch, execute

# A result is off if it errs by this share of itself, plus the second of its largest size.
_TOLERANCE, _FLOOR = 0.01, 1e-6
_MOST_SECONDS = 2.0  # by the estimate of a step's cost, so that timing decides no warning
_MOST_VALUES = 20_000_000
_MOST_EXTRA_PROBES = 8
_LEAST_NOTED = 0.5  # the core notes no rate below this over dt


class _CannotRepeatError(Exception):
    """The run cannot be made again, or not cheaply."""


def rate_advice(job: Job, fastest: float) -> str:
    """What to say, without a finer run, if the step is long for this rate; otherwise nothing."""
    if not _too_fast(job, fastest):
        return ""
    return _message(job, fastest, None, "so the results may be far off")


def step_warning(job: Job, fastest: float) -> str:
    """What to say of the step of a finished run, given the fastest rate probed; often nothing."""
    sampling = sampling_of(job)
    steps = _steps_to_probe(job, fastest, sampling) if sampling else []
    miss = sampling.miss if sampling else None
    if not (miss or steps or (fastest and _too_fast(job, fastest))):
        return ""
    return _verdict(job.system, job, fastest, miss, steps)[0]


def _all_that_matters(job: Job, fastest: float, miss: Miss | None, steps: list[int]) -> Hashable:
    inputs, past = job.inputs, job.past
    arrays: tuple[Any, ...] = inputs.parameters, inputs.delays.choices, job.t
    arrays += past.initial, past.past, past.samples
    arrays += inputs.varied or ()
    return (
        (job.grid, job.first_step, job.method, job.noises, job.request.on_negative, fastest),
        (*job.variables, *inputs.delays.weights, *map(id, inputs.tables.values())),
        *(hash(array.tobytes()) for array in arrays),
    )


@kept_by_arguments(1, _all_that_matters)
def _verdict(
    system: System, job: Job, fastest: float, miss: Miss | None, steps: list[int]
) -> tuple[str, object]:
    # The tables are kept, so that no others take their ids.
    return _judged(job, fastest, miss, steps), job.inputs.tables


def _too_fast(job: Job, fastest: float) -> bool:
    return job.method.bounds.suspect < job.grid.dt * fastest < math.inf


def _unstable(job: Job, fastest: float) -> bool:
    return job.method.bounds.stable < job.grid.dt * fastest < math.inf


def _steps_to_probe(job: Job, fastest: float, sampling: Sampling) -> list[int]:
    """Extremes of the drivers at which a rate could be too fast, unseen by the core's probes."""
    if not sampling.extremes:
        return []
    room = job.method.bounds.suspect / max(job.grid.dt * fastest, _LEAST_NOTED)
    steps = [step for factor, step in sampling.extremes if factor > room and step > 0]
    return steps and sorted(set(steps[:_MOST_EXTRA_PROBES]))


def _judged(job: Job, fastest: float, miss: Miss | None, steps: list[int]) -> str:
    if not _too_fast(job, fastest):
        fastest = max(fastest, _rate_at(job, steps))
    fast = _too_fast(job, fastest)
    if not (fast or miss):
        return ""
    division = math.ceil(job.grid.dt * fastest / job.method.bounds.advised) if fast else 1
    if miss:
        division = miss.division * math.ceil(division / miss.division)
    try:
        if fast and job.noises:  # noise never lets a fast state settle
            raise _CannotRepeatError
        outcome = _worst_error(job, division)
    except _CannotRepeatError:
        outcome = "so the results may be far off"
    if not outcome and _unstable(job, fastest):
        outcome = "though that does not show in these results"
    return outcome and _message(job, fastest, miss, outcome)


def _rate_at(job: Job, steps: list[int]) -> float:
    """The fastest rate in runs that end at these steps, since the core probes every run's end."""
    fastest = 0.0
    for end in map(job.grid.time, steps):
        try:
            batch = _repeated(job, 1, end, end)[1]
        except _CannotRepeatError:
            break
        fastest = max(fastest, float(batch.fastest.max()))
        if _too_fast(job, fastest):
            break
    return fastest


def _worst_error(job: Job, division: int) -> str:
    """The result that is furthest from that of a finer run, in words, if any is off."""
    system = job.system
    if system.rescaling or system.until is not None:
        raise _CannotRepeatError  # its results depend on the steps by design
    finer, fine = _repeated(job, division, job.grid.t1, job.t)
    coarse = _repeated(job, 1, job.grid.t1, job.t)[1]
    if failed(fine.incidents).any() or failed(coarse.incidents).any():
        raise _CannotRepeatError
    got, right = (finer.named(batch.values, (job.rows.count,)) for batch in (coarse, fine))
    worst, text = 0.0, ""
    for name, variable in job.variables.items():
        label = name
        if system.after_step and name in system.added:
            # A running count, which is read by its differences. Its times ascend.
            label = "the last interval's count"
            for values in (got, right):
                values[name] = np.diff(values[name], prepend=values[name][..., :1])
        sizes = np.abs(right[name])
        largest = np.fmax.reduce(sizes, axis=-1, keepdims=True)
        if name in system.states:
            start = job.past.initial[:, system.states[name].indices]
            largest = np.fmax(largest, np.abs(start).reshape(-1, *variable.shape, 1))
        with np.errstate(all="ignore"):
            errors = np.abs(got[name] - right[name])
            off = errors > _TOLERANCE * sizes + _FLOOR * largest + 1e-300
            excess = np.where(off, errors / (largest + 1e-300), 0.0)
        at = np.unravel_index(excess.argmax(), excess.shape)
        if excess[at] > worst:
            row, *group, time = map(int, at)
            worst = excess[at]
            text = (
                f"and{' without noise' if job.noises else ''} {label}{group or ''} is "
                f"{got[name][at]:.4g} at t = {job.t[time]:.10g}"
                f"{f' in row {row} of vary' if job.rows.given else ''}, where a finer step gives "
                f"{right[name][at]:.4g}"
            )
    return text


def _repeated(job: Job, division: int, end: float, times: Any) -> tuple[Job, Batch]:
    """One path of each row, without noise, at dt / division."""
    blocks = math.ceil(job.rows.count / job.plan.kernel.lanes)
    seconds = job.step_seconds * blocks * division * (end - job.grid.t0) / job.grid.dt
    values = job.plan.kept * job.rows.count * np.size(times)
    too_dear = (division > 1 and seconds > _MOST_SECONDS) or values > _MOST_VALUES
    if too_dear or isinstance(job.request.history, Resumed):
        raise _CannotRepeatError
    # Only the very kernel of the run is sure to need no compiling.
    system = _plain(job.system) if job.noises or job.system.after_step else job.system
    compiled = job.plan.kernel.native and system is job.system and job.paths_a_row == 1
    try:
        with collecting_warnings():
            request = job.request.over(end, job.grid.dt / division)._replace(
                t_eval=times,
                method=METHODS[job.method.scheme],
                paths=None,
                on_negative="clip" if job.request.on_negative == "clip" else "ignore",
                backend="native" if compiled else "tape",
                transform=lambda _: system,
                holds_paths=True,
                stop_on_failure=False,
                substeps=1,
            )
            again = prepare(request)
        return again, execute(again, workers=1)
    except InputError as error:  # a limit that only the finer run meets
        raise _CannotRepeatError from error


@kept
def _plain(system: System) -> System:
    """Without noise, and without the changes after each step, which only keep records."""
    return replace(system, rates=system.drift, after_step={})


def _message(job: Job, fastest: float, miss: Miss | None, outcome: str) -> str:
    dt, bounds = job.grid.dt, job.method.bounds
    causes, better = [], dt
    if _too_fast(job, fastest):
        unstable = ", at which the steps are unstable" if _unstable(job, fastest) else ""
        causes.append(f"the model's fastest rate, about {fastest:.3g}{unstable}")
        most = bounds.advised / fastest
        decade = 10.0 ** math.floor(math.log10(most))
        better = decade * max(d for d in (1, 2, 5) if d * decade <= 1.001 * most)
    if miss:
        causes.append(f"{miss.name}, which changes within a step near t = {miss.time:.10g}")
        better = min(better, dt / miss.division)
    return (
        f"dt = {dt!r} is too large for {', and for '.join(causes)}, {outcome}: use dt = "
        f"{better:.12g} or less{', with any switches on its grid' if miss else ''}, and check it "
        "with pm.step_error."
    )
