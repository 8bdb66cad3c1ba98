"""Whether a run's step was too long. Cheap signs raise a suspicion, and a finer run settles it."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pymal.errors import InputError, collecting_warnings
from pymal.language.system import System
from pymal.simulation.execution import Batch, execute
from pymal.simulation.job import Job, Resumed, prepare
from pymal.simulation.sampling import Miss, Sampling, sampling_of


class _Bounds(NamedTuple):
    """For dt times the fastest rate."""

    advised: float
    suspect: float
    stable: float


# Past 1 an Euler step overshoots zero, and at 1.5 an RK4 step is wrong by a fifth.
_EULER = _Bounds(0.1, 1.001, 2.0)
_BOUNDS = {"rk4": _Bounds(0.5, 1.5, 2.785), "euler": _EULER, "euler-maruyama": _EULER}

# A result is off if it errs by this share of itself, plus the second of its largest size.
_TOLERANCE, _FLOOR = 0.01, 1e-6
_MOST_SECONDS = 2.0  # by the estimate of a step's cost, so that timing decides no warning
_MOST_VALUES = 20_000_000
_MOST_EXTRA_PROBES = 8
_UNREPORTED = 0.5  # the core reports no rate below this over dt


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
    binding, cache = job.binding, job.system.cache
    past = job.past
    arrays = (
        binding.parameters,
        binding.filter_index,
        job.t,
        past.initial,
        past.past,
        past.samples,
    )
    key = (
        (job.grid, job.first_step, job.phases, job.noises, job.on_negative, fastest),
        (job.variables, binding.filters, list(map(id, binding.tables.values()))),
        [hash(array.tobytes()) for array in arrays],
    )
    latest: tuple[Any, str, Any] = cache.get("latest step warning", (None, "", None))
    if latest[0] != key:
        # The tables are kept, so that no others take their ids.
        latest = key, _judged(job, fastest, miss, steps), binding.tables
        cache["latest step warning"] = latest
    return latest[1]


def _too_fast(job: Job, fastest: float) -> bool:
    return _bounds(job).suspect < job.grid.dt * fastest < math.inf


def _unstable(job: Job, fastest: float) -> bool:
    return _bounds(job).stable < job.grid.dt * fastest < math.inf


def _bounds(job: Job) -> _Bounds:
    return _BOUNDS[job.provenance.method or "rk4"]


def _steps_to_probe(job: Job, fastest: float, sampling: Sampling) -> list[int]:
    """Extremes of the drivers at which a rate could be too fast, unseen by the core's probes."""
    if not sampling.extremes:
        return []
    room = _bounds(job).suspect / max(job.grid.dt * fastest, _UNREPORTED)
    steps = [step for factor, step in sampling.extremes if factor > room and step > 0]
    return steps and sorted(set(steps[:_MOST_EXTRA_PROBES]))


def _judged(job: Job, fastest: float, miss: Miss | None, steps: list[int]) -> str:
    if not _too_fast(job, fastest):
        fastest = max(fastest, _rate_at(job, steps))
    fast = _too_fast(job, fastest)
    if not (fast or miss):
        return ""
    division = math.ceil(job.grid.dt * fastest / _bounds(job).advised) if fast else 1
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
    if max(fine.incidents[:, 2].max(), coarse.incidents[:, 2].max()) >= 0:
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
    model, history, initial, vary, events = job.given
    blocks = math.ceil(job.rows.count / job.plan.kernel.lanes)
    seconds = job.step_seconds * blocks * division * (end - job.grid.t0) / job.grid.dt
    values = job.plan.kept * job.rows.count * np.size(times)
    too_dear = (division > 1 and seconds > _MOST_SECONDS) or values > _MOST_VALUES
    if too_dear or isinstance(history, Resumed):
        raise _CannotRepeatError
    # Only the very kernel of the run is sure to need no compiling.
    system = _plain(job.system) if job.noises or job.system.after_step else job.system
    compiled = job.plan.kernel.native and system is job.system and job.paths_a_row == 1
    try:
        with collecting_warnings():
            again = prepare(
                model,
                (job.grid.t0, end),
                history,
                dt=job.grid.dt / division,
                t_eval=times,
                method="rk4" if job.phases == 3 else "euler",
                initial=initial,
                vary=vary,
                events=events,
                on_negative="clip" if job.on_negative == "clip" else "ignore",
                backend="native" if compiled else "tape",
                transform=lambda _: system,
                keep=list(job.variables),
                stop_on_failure=False,
            )
        return again, execute(again, workers=1)
    except InputError as error:  # a limit that only the finer run meets
        raise _CannotRepeatError from error


def _plain(system: System) -> System:
    """Without noise, and without the changes after each step, which only keep records."""
    if "plain" not in system.cache:
        system.cache["plain"] = replace(system, rates=system.drift, after_step={})
    plain: System = system.cache["plain"]
    return plain


def _message(job: Job, fastest: float, miss: Miss | None, outcome: str) -> str:
    dt, bounds = job.grid.dt, _bounds(job)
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
