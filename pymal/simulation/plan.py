"""From a request to a plan for the core. All checks happen here, before any work."""

import operator
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from malcore import simd_level
from malcore.kernel import Kernel
from malcore.plan import Plan
from malcore.targets import BLOCK_LANES
from pymal import limits
from pymal.caching import kept_by_arguments
from pymal.errors import LimitError, unknown_name
from pymal.language.axes import shared_axes
from pymal.language.system import System, Variable, lay_out
from pymal.language.tracing import trace
from pymal.lowering.backend import kernels_of, prefers_blocks
from pymal.lowering.program import Lowered, lower, lower_apart
from pymal.parameters.fields import Floats
from pymal.results.base import Provenance
from pymal.simulation.grid import Grid, output_times
from pymal.simulation.history import Past, Start, no_past
from pymal.simulation.inputs import Inputs, check_tables, inputs_for
from pymal.simulation.methods import Method
from pymal.simulation.readings import reading_of
from pymal.simulation.request import GUARDS, Request, Resumed
from pymal.simulation.resources import check_memory
from pymal.simulation.rows import Rows
from pymal.simulation.streams import fresh_seed, stream_keys
from pymal.simulation.weights import terms_to_split
from pymal.transforms.schedule import with_events

# A block of lanes costs about as much as this many runs taken singly.
_FEWEST_RUNS_A_BLOCK = 4
# Beyond this many stored values per run, a block's rings would crowd out everything else.
_MOST_VALUES_A_LANE = 2_000_000
_VALUES_A_STATE = 18
_VALUES_A_COHORT = 8
_ONE_PATH = range(1)


class Written(NamedTuple):
    """Where each kept state or output lies among the values, and the core's index of each entry."""

    variables: dict[str, Variable]
    indices: NDArray[np.int64]
    states: tuple[str, ...]
    scalars: bool


@dataclass(eq=False, slots=True)
class Job:
    """Runs that are ready to be stepped. Run r is path r % paths of row r // paths.

    Attributes
    ----------
    traced, system
        The model's own equations, and those that are stepped.
    t
        Output times, as given. The core takes them sorted; `order` undoes that, if need be.
    step_seconds
        A rough cost of one step of one block.
    """

    request: Request
    rows: Rows
    traced: System
    system: System
    lowered: Lowered
    inputs: Inputs
    past: Past
    written: Written
    first_step: int
    t: Floats
    order: NDArray[np.intp] | None
    plan: Plan
    provenance: Provenance
    step_seconds: float

    @property
    def grid(self) -> Grid:
        return self.request.grid

    @property
    def method(self) -> Method:
        return self.inputs.method

    @property
    def noises(self) -> tuple[str, ...]:
        """The noises that are on."""
        return tuple(self.inputs.noises)

    @property
    def variables(self) -> Mapping[str, Variable]:
        return self.written.variables

    @property
    def paths(self) -> range | None:
        """Path numbers, or None if no axis of paths was asked for."""
        return self.request.paths

    @property
    def paths_a_row(self) -> int:
        return len(self.request.paths or _ONE_PATH)

    @property
    def axes(self) -> tuple[int, ...]:
        """Lengths of the axes of sets and of paths, where they were asked for."""
        sets = (self.rows.count,) if self.rows.given else ()
        return (*sets, len(self.request.paths)) if self.request.paths else sets

    def named(self, values: NDArray[Any], axes: tuple[int, ...]) -> dict[str, NDArray[Any]]:
        """Split (kept variables, runs, times) by name, each as ``(*axes, [group,] time)``."""
        if self.order is not None:
            values = values[:, :, self.order]
        if not axes and self.written.scalars:
            return {name: values[i, 0] for i, name in enumerate(self.written.variables)}
        times = values.shape[2]
        by_run = values.reshape(len(values), *axes, times)
        return {
            name: values[v.indices.start : v.indices.stop]
            .swapaxes(0, 1)
            .reshape(*axes, *v.shape, times)
            if v.shape
            else by_run[v.start]
            for name, v in self.written.variables.items()
        }


def prepare(request: Request) -> Job:
    """Check a request against its model's equations, and plan its runs."""
    grid, paths = request.grid, request.paths or _ONE_PATH
    rows = Rows(request.model, request.schedule, request.vary)
    if (runs := rows.count * len(paths)) > limits.MAX_RUNS:
        raise _too_many(paths, rows)
    if isinstance(request.history, Resumed):
        start, first_step, shapes = None, request.history.step, request.history.shapes
    else:
        start = Start(rows, request.history, request.initial, grid.t0)
        first_step, shapes = 0, start.shapes()
    traced, system = _systems(request, rows, shapes)
    reading = reading_of(system, rows, request, start) if system.transitions else None
    if reading:
        system, rows.supplied = reading.system, reading.supplied
    if request.transform:
        system = request.transform(system)
    if start:
        start.check_names(system.states)
    lowered = lower(system)
    if lowered.divisible and (terms := terms_to_split(lowered, rows)):
        lowered = lower_apart(system, terms)
    written = _written(system, lowered.program.states, request.keep)
    held = len(written.indices) * (runs if request.holds_paths else 1)
    t, ascending = output_times(grid, request.t_eval, first_step, held)

    inputs = inputs_for(system, lowered, rows, request)
    if inputs.tables:
        check_tables(lowered, inputs, rows, grid)
    method = inputs.method
    seed = fresh_seed() if inputs.noises and request.seed is None else request.seed
    past = start.past(system, lowered, inputs, grid) if start else no_past(lowered, method.storage)
    if reading:
        reading.check_history(past.past, request.on_negative)
    steps = grid.steps - first_step
    kernel, step_seconds = _kernel(lowered, inputs, runs, steps, request.backend)
    delays, noises = inputs.delays, inputs.noises
    jumps = [grid.step_of(jump.time, "An event") for jump in system.jumps]
    # By position, since so many keywords cost as much as the rest of a short call's planning.
    plan = Plan(
        kernel, method.scheme,
        grid.t0, grid.dt, first_step, grid.steps,
        t if ascending is None else t[ascending], written.indices,
        rows.count, paths, inputs.parameters,
        past.initial, past.past, past.sampled_states, past.samples,
        inputs.tables.values(), delays.weights, delays.choices, lowered.settings,
        list(noises.values()), stream_keys(seed, noises), request.substeps,
        system.nonnegative, GUARDS[request.on_negative], request.stop_on_failure,
        jumps, -1 if system.until is None else system.until, system.rescaling, grid.whole,
        inputs.varied, inputs.waits,
    )  # fmt: skip
    check_memory(plan.worker_bytes, lambda: "The past that the delays reach", "Use a larger dt.")
    order = None if ascending is None else np.argsort(ascending)
    origin = Provenance.of(request.model, seed, grid.dt, method.name, simd_level())
    if origin.axes and rows.changes:
        origin = replace(origin, axes=shared_axes(rows.changes, rows.model_at, rows.count))
    return Job(
        request, rows, traced, system, lowered, inputs, past, written, first_step, t, order, plan,
        origin, step_seconds,
    )  # fmt: skip


def _too_many(paths: range, rows: Rows) -> LimitError:
    return LimitError(
        f"paths = {len(paths)} in {rows.count:,} rows makes more than {limits.MAX_RUNS:.0e} runs: "
        "ask for fewer, or split the ensemble with paths=range(...)."
    )


def _systems(
    request: Request, rows: Rows, shapes: Mapping[str, tuple[int, ...]]
) -> tuple[System, System]:
    """The model's own equations, and those with the events."""
    if shapes:
        shapes = {name: shape for name, shape in shapes.items() if name in rows.model.states}
    system = traced = trace(rows.model, shapes, of_history=True)
    if rows.schedule:
        for event in rows.schedule.events:
            for time in event._times():
                request.grid.step_of(time, type(event).__name__)
        system = with_events(system, rows.model, rows.schedule)
        rows.check_events()
    if system.recipe:
        rows.check_recipe(system.recipe)
    return traced, system


@kept_by_arguments(8)
def _written(system: System, offset: int, keep: tuple[str, ...] | None) -> Written:
    """The core numbers the outputs from `offset` on."""
    shifted = {name: Variable(offset + v.start, v.shape) for name, v in system.outputs.items()}
    everything = {**system.states, **shifted}
    for name in keep or ():
        if name not in everything:
            raise unknown_name("state or output", name, everything, "The result")
    chosen = everything if keep is None else {name: everything[name] for name in keep}
    return Written(
        lay_out({name: variable.shape for name, variable in chosen.items()}),
        np.array([index for v in chosen.values() for index in v.indices], dtype=np.int64),
        tuple(name for name in chosen if name in system.states),
        not any(variable.shape for variable in chosen.values()),
    )


def _kernel(
    lowered: Lowered, inputs: Inputs, runs: int, steps: int, backend: str
) -> tuple[Kernel, float]:
    """What steps the runs, in blocks or singly, and roughly the seconds of one of its steps."""
    lanes, method = 1, inputs.method
    if runs >= _FEWEST_RUNS_A_BLOCK * inputs.delays.tree_groups:
        program = lowered.program
        past = sum(map(operator.mul, inputs.delays.lookback_steps, program.widths))
        stored = method.storage.phases * past + _VALUES_A_STATE * program.states
        if inputs.waits:
            stored += _VALUES_A_COHORT * inputs.waits.resolution * program.timed
        if stored <= _MOST_VALUES_A_LANE and (
            not lowered.looped or prefers_blocks(lowered, method.work, runs)
        ):
            lanes = BLOCK_LANES
    kernels = kernels_of(lowered, lanes)
    cost = kernels.cost(method.work)
    kernel = kernels.choose(
        backend, cost.tape * steps * max(runs / lanes, inputs.delays.tree_groups)
    )
    seconds = cost.step + 1e-9 * inputs.delays.terms * (1 + lanes / 8)
    if inputs.waits:
        cohorts = inputs.waits.resolution if inputs.waits.laws else 1
        seconds += 2e-8 * lanes * lowered.program.timed * cohorts
    return kernel, seconds
