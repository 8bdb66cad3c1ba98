"""Turning what went wrong in a run into errors and warnings that say why."""

from collections.abc import Mapping
from typing import NamedTuple

from malcore.worker import FIRST_SIGN_STATE, stray_lag, survey
from pymal.errors import NegativeStateWarning, SimulationError, StepSizeWarning, warn
from pymal.language.noise import noise_part
from pymal.parameters.fields import Floats
from pymal.simulation.plan import Job
from pymal.simulation.scheduler import Batch
from pymal.simulation.step_check import rate_advice, step_warning
from pymal.symbolic import graph
from pymal.symbolic.scalars import Unrolling

_MOST_TERMS_UNROLLED = 1_000


class Incident(NamedTuple):
    run: int
    step: int
    state: int


class StrayLag(NamedTuple):
    """A look-up's lag that left its range, or as `lag` the negative value of a guard."""

    run: int
    time: float
    lag: float
    longest: float


class Findings(NamedTuple):
    """The incidents of some runs, in a form that adds up over batches."""

    runs: int = 0
    negative_runs: int = 0
    negative: Incident | None = None
    failure: Incident | None = None
    fastest: float = 0.0
    stray: StrayLag | None = None

    @classmethod
    def of(cls, batch: Batch) -> "Findings":
        count, negative, failure, fastest = survey(batch.first, batch.incidents, batch.fastest)
        first_negative = Incident(*negative) if negative else None
        first_failure = Incident(*failure) if failure else None
        stray = stray_lag(batch.first, batch.incidents) if failure else None
        first_stray = StrayLag(*stray) if stray else None
        return cls(len(batch.fastest), count, first_negative, first_failure, fastest, first_stray)

    def merged(self, other: "Findings") -> "Findings":
        return Findings(
            self.runs + other.runs,
            self.negative_runs + other.negative_runs,
            min(filter(None, (self.negative, other.negative)), default=None),
            min(filter(None, (self.failure, other.failure)), default=None),
            max(self.fastest, other.fastest),
            min(filter(None, (self.stray, other.stray)), default=None),
        )


def raise_if_halted(job: Job, found: Findings) -> None:
    if found.negative and job.request.on_negative == "raise":
        raise SimulationError(
            f"{_name(job, found.negative)} went negative {_where(job, found.negative)}. "
            f"{_cause(job, found, found.negative)}"
        )
    if found.failure and found.stray and found.stray.run == found.failure.run:
        raise SimulationError(_stray_message(job, found.failure, found.stray))
    if found.failure:
        step = rate_advice(job, found.fastest) or "Try a smaller dt."
        advice = (
            f"{step} If it then fails at the same time, look for a division by zero, a log, root "
            "or power of a negative state, or unbounded growth."
        )
        raise SimulationError(
            f"{_name(job, found.failure)} became NaN or infinite {_where(job, found.failure)}. "
            f"{advice}"
        )


def diagnose(job: Job, found: Findings, values: Mapping[str, Floats] | None = None) -> None:
    """Raise if the work was halted; otherwise give each warning once, informed by any `values`."""
    raise_if_halted(job, found)
    if advice := step_warning(job, found.fastest):
        warn(advice, StepSizeWarning)
    if found.negative and job.request.on_negative == "warn":
        counts = f"{found.negative_runs:,} of {found.runs:,}"
        share = f"{counts} paths went negative. " if found.runs > 1 else ""
        name = _name(job, found.negative)
        lowest = float(values[name].min()) if values and name in values else 0.0
        depth = f" Its lowest output is {lowest:.2g}." if lowest < 0 else ""
        warn(
            f"{share}{name} first went negative {_where(job, found.negative)}.{depth} "
            f"{_cause(job, found, found.negative)} Values are kept as computed; on_negative "
            "chooses otherwise.",
            NegativeStateWarning,
        )


def _name(job: Job, incident: Incident) -> str:
    if incident.state < job.system.size:
        return job.system.label(incident.state)
    return "A delayed term's mortality"


def _stray_message(job: Job, incident: Incident, stray: StrayLag) -> str:
    if incident.state <= FIRST_SIGN_STATE:
        guard = job.system.guards[FIRST_SIGN_STATE - incident.state]
        text = guard.message.format(value=stray.lag, time=stray.time)
        run = _which_run(job, incident)
        return f"{text} That was{run}." if run else text
    if stray.lag < 0:
        remedy = "A look-up cannot see the future: bound the lag, as with np.maximum(lag, 0)."
    elif stray.lag < float("inf"):
        remedy = "Give a larger longest=, or bound the lag."
    else:
        remedy = "Look for a division by zero, a log or root of a negative, or unbounded growth."
    if stray.time < job.grid.t0:
        remedy += " Inside another delayed term, a lag is needed over the history too."
    return (
        f"The lag of a pm.delayed is {stray.lag:.13g} {_where(job, incident, stray.time)}, outside "
        f"[0, longest = {stray.longest:.13g}]. {remedy} If it should stay inside, try a smaller dt."
    )


def _where(job: Job, incident: Incident, time: float | None = None) -> str:
    when = job.grid.time(incident.step) if time is None else time
    return f"at t = {when:.10g}{_which_run(job, incident)}"


def _which_run(job: Job, incident: Incident) -> str:
    row, position = divmod(incident.run, job.paths_a_row)
    text = ""
    if job.paths or job.noises:
        text += f" on path {job.paths[position] if job.paths else 0}"
    if job.noises:
        text += f" (seed {getattr(job.provenance.seed, 'entropy', job.provenance.seed)})"
    return f"{text} in row {row} of vary" if job.rows.given else text


def _is_quiet_sum(node: graph.Node) -> bool:
    large = node.op in ("sum", *graph.PRODUCTS) and node.args[0].size > _MOST_TERMS_UNROLLED
    return large and not node.depends & graph.ON_NOISE


def _silence(rate: graph.Node) -> dict[graph.Node, graph.Node]:
    return {node: graph.ZERO for node in graph.ordered([rate]) if node.op == "noise"}


def _cause(job: Job, found: Findings, incident: Incident) -> str:
    if incident.step == 0:
        return "It starts negative: check history and initial."
    if advice := step_warning(job, found.fastest):
        return advice
    if list(job.system.states)[job.system.owners[incident.state]] in job.system.in_transitions:
        return "Transitions cannot overdraw a state, so this is the error of dt: use a smaller one."
    causes = []
    state = graph.state(incident.state)
    # Sums over groups stay whole, so that one equation costs little in any model.
    rate = Unrolling(job.system.rates, _is_quiet_sum)[incident.state]
    if graph.substitute([rate], _silence(rate))[0].depends & graph.ON_PAST:
        causes.append("a delayed term drains more than the history put in")
        if hasattr(job.rows.model, "consistent_history"):
            causes[-1] += " (model.consistent_history gives a history that agrees)"
        if incident.step > max(job.inputs.delays.lookback_steps):
            causes.append("if it is tiny, the error of dt has outlived a state that died out")
    (at_zero,) = graph.substitute(
        [noise_part(rate, job.noises)], {state: graph.ZERO}, into_delays=False
    )
    if at_zero is not graph.ZERO:
        causes.append("its noise does not vanish at zero, so the equations themselves allow it")
    if job.noises and not causes:
        causes.append("dt is too large for the intensity of its noise")
    causes = causes or ["its equation takes from it even when it is empty", "dt is too large"]
    return f"Likely cause: {', or '.join(causes)}."
