"""Warning of cases that start in a timed stage without having flowed into it."""

from dataclasses import replace

import numpy as np

from pymal.caching import kept, kept_by_arguments
from pymal.errors import InputError, collecting_warnings, warn
from pymal.language.stages import Stage, is_sampled, readings_of_infected, stages_of
from pymal.language.system import System, lay_out
from pymal.simulation.plan import Job, prepare
from pymal.simulation.request import Resumed
from pymal.simulation.scheduler import execute
from pymal.symbolic import graph

# Wide enough for a history rounded to four digits, and for the error of a coarse step.
_TOLERANCE = 1e-3
_COMPARED = "states and contents"


def warn_of_surplus(job: Job) -> None:
    """Compare each infected stage at t0 with what the history has put into it."""
    if not _may_have_stages(job.traced) or isinstance(job.request.history, Resumed):
        return
    system = _by_equations(job.traced) if job.traced.transitions else job.traced
    if not (stages := stages_of(system, job.rows.model, suspects=_suspects(job))):
        return
    grid, showing = job.grid, _showing_contents(system, tuple(stages.values()))
    request = job.request.over(min(grid.t0 + grid.dt, grid.t1), grid.dt)._replace(
        t_eval=grid.t0,
        method=None,
        paths=None,
        on_negative="ignore",
        backend="tape",
        transform=lambda _: showing,
        keep=(_COMPARED,),
        stop_on_failure=False,
    )
    try:
        with collecting_warnings():
            probe = prepare(request)
    except InputError:  # a limit that only the contents meet
        return
    indices = [i for s in stages.values() for i in range(s.index, s.index + s.content.size)]
    given, content = execute(probe, workers=1).values.reshape(2, len(indices), -1)
    sizes = np.maximum(np.abs(given), np.abs(content))
    for row, k in np.argwhere((np.abs(given - content) > _TOLERANCE * sizes).T)[:1]:
        name = job.system.label(indices[k])
        surplus = given[k, row] - content[k, row]
        effect = (
            f"The other {surplus:.6g} came in by no flow, so they never leave, except by death"
            if surplus > 0
            else f"So {-surplus:.6g} more will leave it than it holds"
        )
        where = f" in row {row} of vary" if job.rows.given else ""
        warn(
            f"{name} counts those inside a delay. It starts at {given[k, row]:.6g}{where}, but the "
            f"history has put {content[k, row]:.6g} into it. {effect}. Give the first cases a "
            f"past in the history, and with initial= start {name} at what that past puts into it."
        )


@kept
def _by_equations(system: System) -> System:
    """With only the rates that ``equations`` gives, since transitions allow any history."""
    moved = system.in_transitions
    names = list(system.states)
    return replace(
        system,
        rates=tuple(
            graph.spread(graph.ZERO, rate.size) if name in moved else rate
            for name, rate in zip(names, system.rates, strict=True)
        ),
        infected=tuple(i for i in system.infected if names[system.owners[i]] not in moved),
        timed=(),
    )


@kept
def _may_have_stages(system: System) -> bool:
    system = _by_equations(system) if system.transitions else system
    return bool(system.infected and (not system.small or readings_of_infected(system.scalar, ())))


def _suspects(job: Job) -> tuple[int, ...]:
    """The groups of each state that start fullest, and furthest from their history."""
    if not is_sampled(job.traced):
        return ()
    initial, past = job.past.initial, job.past.past
    return tuple(
        variable.start + int(np.abs(values[:, variable.indices]).max(axis=0).argmax())
        for variable in job.traced.states.values()
        for values in (initial, initial - past)
    )


@kept_by_arguments(4)
def _showing_contents(system: System, stages: tuple[Stage, ...]) -> System:
    states = [graph.state(stage.index, stage.content.size) for stage in stages]
    return replace(
        system,
        rates=(graph.spread(graph.ZERO, system.size),),
        outputs=lay_out({_COMPARED: (2, sum(state.size for state in states))}),
        output_values=(*states, *(stage.content for stage in stages)),
    )
