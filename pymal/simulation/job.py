"""From the arguments of a run to a plan for the core. All checks happen here, before any work."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from malcore._core import Plan, simd_level
from malcore.targets import BLOCK_LANES
from pymal import limits
from pymal.errors import InputError, LimitError, unknown_name
from pymal.language.model import Model
from pymal.language.noise import active_noises
from pymal.language.system import System, Variable, lay_out
from pymal.language.tracing import check_model, trace
from pymal.lowering.program import Lowered, lower
from pymal.parameters.fields import Floats
from pymal.results.base import Provenance
from pymal.simulation.backend import BACKENDS, kernels_of
from pymal.simulation.binding import Binding, bind, check_tables, leaves
from pymal.simulation.events import apply_schedule, as_schedule
from pymal.simulation.grid import Grid, make_grid, output_times
from pymal.simulation.history import History, Past, Start
from pymal.simulation.resources import check_memory
from pymal.simulation.rows import Rows
from pymal.simulation.streams import as_paths, as_seed, fresh_seed, stream_keys

# Each method, and the values that it stores of a delayed expression a step.
_PHASES = {"rk4": 3, "euler": 1, "euler-maruyama": 1}
_ON_NEGATIVE = {"warn": "record", "raise": "stop", "clip": "clip", "ignore": "record"}

# A block of lanes costs about as much as this many runs taken singly.
_FEWEST_RUNS_A_BLOCK = 4
# Beyond this many stored values a run, a block's rings would crowd out everything else.
_MOST_VALUES_A_LANE = 2_000_000


class Resumed(NamedTuple):
    """Stands in for the history of runs that carry on from snapshots taken at `step`."""

    step: int
    shapes: Mapping[str, tuple[int, ...]]


@dataclass(eq=False, slots=True)
class Job:
    """Runs that are ready to be stepped. Run r is path r % paths of row r // paths.

    Attributes
    ----------
    traced, system
        The model's own equations, and those that are stepped.
    t
        Output times, as given. The core takes them sorted; `order` undoes that, if need be.
    variables
        Where each kept state or output lies along the first axis of the values.
    paths
        Path numbers, or None if no axis of paths was asked for.
    noises
        The noises that are on.
    step_seconds
        A rough cost of one step of one block.
    given
        The model, history, initial, vary and events of the call, from which to run it again.
    """

    plan: Plan
    traced: System
    system: System
    lowered: Lowered
    binding: Binding
    past: Past
    rows: Rows
    grid: Grid
    first_step: int
    t: Floats
    order: NDArray[np.intp] | None
    variables: Mapping[str, Variable]
    paths: range | None
    noises: tuple[str, ...]
    on_negative: str
    provenance: Provenance
    step_seconds: float
    given: tuple[Model, History | Resumed, Any, Any, Any]

    @property
    def phases(self) -> int:
        return _PHASES[str(self.provenance.method)]

    @property
    def paths_a_row(self) -> int:
        return len(self.paths) if self.paths else 1

    @property
    def axes(self) -> tuple[int, ...]:
        """Lengths of the axes of sets and of paths, where they were asked for."""
        return (self.rows.count,) * bool(self.rows.given) + (self.paths_a_row,) * bool(self.paths)

    def named(self, values: NDArray[Any], axes: tuple[int, ...]) -> dict[str, NDArray[Any]]:
        """Split (kept variables, runs, times) by name, each as ``(*axes, [group,] time)``."""
        if self.order is not None:
            values = values[:, :, self.order]
        times = values.shape[2]
        by_run = values.reshape(len(values), *axes, times)
        return {
            name: values[v.indices.start : v.indices.stop]
            .swapaxes(0, 1)
            .reshape(*axes, *v.shape, times)
            if v.shape
            else by_run[v.start]
            for name, v in self.variables.items()
        }


def prepare(
    model: Model,
    t_span: Any,
    history: History | Resumed,
    *,
    dt: Any,
    t_eval: Any = None,
    method: str | None = None,
    initial: Mapping[str, Any] | None = None,
    paths: Any = None,
    seed: Any = None,
    vary: Any = None,
    events: Any = (),
    on_negative: str = "warn",
    backend: str = "auto",
    transform: Callable[[System], System] | None = None,
    keep: Sequence[str] | None = None,
    holds_paths: bool = True,
    stop_on_failure: bool = True,
    substeps: int = 1,
    direct: bool = False,
) -> Job:
    """Check the arguments of `pymal.simulate` and plan its runs.

    The later arguments are for the library's other calls.

    Parameters
    ----------
    transform
        Gives the system to step instead of the model's, events included. It should keep its
        result in ``system.cache``, or every call lowers and compiles anew.
    keep
        The states and outputs to write; by default all.
    holds_paths
        Whether the values of all runs must fit in memory at once.
    stop_on_failure
        If false, a run that turns non-finite is only recorded, and the others go on.
    substeps
        Draw this many normals a step, to follow the Brownian path of a run at dt / substeps.
    direct
        Sum densities directly, without the tree.
    """
    check_model(model)
    _check_choice("on_negative", on_negative, _ON_NEGATIVE)
    _check_choice("backend", backend, BACKENDS)
    grid, numbers, seed = make_grid(t_span, dt), as_paths(paths), as_seed(seed)
    rows = Rows(model, as_schedule(events), vary)
    each = len(numbers) if numbers else 1
    if rows.count * each > limits.MAX_RUNS:
        raise LimitError(
            f"paths = {paths!r} in {rows.count:,} rows makes more than {limits.MAX_RUNS:.0e} runs: "
            "ask for fewer, or split the ensemble with paths=range(...)."
        )

    start = None if isinstance(history, Resumed) else Start(rows, history, initial, grid.t0)
    first_step = history.step if isinstance(history, Resumed) else 0
    shapes = history.shapes if isinstance(history, Resumed) else start and start.shapes()
    known = {n: s for n, s in (shapes or {}).items() if n in model.states}
    system = traced = trace(rows.model, known, of_history=True)
    if rows.schedule:
        system = apply_schedule(system, rows.model, rows.schedule, grid)
        rows.check_events()
    if transform:
        system = transform(system)
    if start:
        start.check_names(system.states)
    variables, kept = _kept(system, keep)
    held = len(kept) * (rows.count * each if holds_paths else 1)
    t, ascending = output_times(grid, t_eval, first_step, held)

    lowered = lower(system)
    noises, method, binding = _bound(system, lowered, rows, grid, method, direct)
    phases = _PHASES[method]
    if binding.tables:
        check_tables(lowered, binding, rows, grid)
        rows.check_table_times(binding.tables, grid.t0, grid.t1)
    if noises and seed is None:
        seed = fresh_seed()
    past = _past(start, system, lowered, binding, grid, phases)

    stored = phases * sum(binding.lookback_steps) + 10 * lowered.program.states
    together = rows.count * each >= _FEWEST_RUNS_A_BLOCK * binding.tree_groups
    lanes = BLOCK_LANES if together and stored <= _MOST_VALUES_A_LANE else 1
    kernels = kernels_of(lowered, lanes)
    blocks = max(rows.count * each / lanes, binding.tree_groups)
    plan = Plan(
        kernels.choose(backend, phases, blocks * (grid.steps - first_step)),
        phases=phases,
        t0=grid.t0,
        dt=grid.dt,
        first_step=first_step,
        last_step=grid.steps,
        times=t if ascending is None else t[ascending],
        kept=kept,
        rows=rows.count,
        paths=numbers or range(1),
        parameters=binding.parameters,
        initial=past.initial,
        past=past.past,
        sampled_states=past.sampled_states,
        samples=past.samples,
        tables=binding.tables.values(),
        filters=binding.filters,
        filter_index=binding.filter_index,
        channels=lowered.settings,
        stream_noise=list(noises.values()),
        stream_keys=stream_keys(seed, noises),
        substeps=substeps,
        nonnegative=system.nonnegative,
        on_negative=_ON_NEGATIVE[on_negative],
        stop_on_failure=stop_on_failure,
        jump_steps=[grid.step_of(jump.time, "An event") for jump in system.jumps],
        until=-1 if system.until is None else system.until,
        rescaling=system.rescaling,
        snapshot_step=grid.whole,
    )
    check_memory(plan.worker_bytes, lambda: "The past that the delays reach", "Use a larger dt.")
    return Job(
        plan=plan,
        traced=traced,
        system=system,
        lowered=lowered,
        binding=binding,
        past=past,
        rows=rows,
        grid=grid,
        first_step=first_step,
        t=t,
        order=None if ascending is None else np.argsort(ascending),
        variables=variables,
        paths=numbers,
        noises=tuple(noises),
        on_negative=on_negative,
        provenance=Provenance.of(model, seed=seed, dt=grid.dt, method=method, simd=simd_level()),
        step_seconds=kernels.step_seconds[phases] + 1e-9 * binding.terms * (1 + lanes / 8),
        given=(model, history, initial, vary, rows.schedule.events if rows.schedule else ()),
    )


def _check_choice(name: str, value: Any, choices: Any) -> None:
    if not isinstance(value, str) or value not in choices:
        raise unknown_name("choice", value, choices, name)


def _kept(system: System, keep: Sequence[str] | None) -> tuple[dict[str, Variable], list[int]]:
    """The layout of what is written, and each entry's index among the core's variables."""
    key = ("kept", None if keep is None else tuple(keep))
    if key not in system.cache:
        offset = lower(system).program.states
        shifted = {name: Variable(offset + v.start, v.shape) for name, v in system.outputs.items()}
        everything = {**system.states, **shifted}
        for name in keep or ():
            if name not in everything:
                raise unknown_name("state or output", name, everything, "The result")
        chosen = everything if keep is None else {name: everything[name] for name in keep}
        system.cache[key] = (
            lay_out({name: variable.shape for name, variable in chosen.items()}),
            [index for variable in chosen.values() for index in variable.indices],
        )
    found: tuple[dict[str, Variable], list[int]] = system.cache[key]
    return found


def _bound(
    system: System, lowered: Lowered, rows: Rows, grid: Grid, method: str | None, direct: bool
) -> tuple[dict[str, int], str, Binding]:
    """The live noises, numbered, the method and the binding. A model remembers its latest."""
    if method is not None:
        _check_choice("method", method, _PHASES)
    key = (lowered, grid.t0, grid.dt, method, direct)
    remembered = None if rows.changes or rows.schedule else rows.model.__dict__
    latest = remembered.get("_bound") if remembered else None
    if latest is None or latest[0] != key:
        live = set(active_noises(system, leaves(rows, grid)))
        noises = {name: number for number, name in enumerate(system.noises) if name in live}
        if noises and method == "rk4":
            raise InputError(
                f"method='rk4' cannot integrate noise, and {next(iter(noises))!r} is on: use "
                "method='euler-maruyama', or set the intensities to zero."
            )
        method = "euler-maruyama" if noises else method or "rk4"
        binding = bind(lowered, rows, grid, _PHASES[method], direct)
        latest = key, (noises, method, binding)
        if remembered:
            remembered["_bound"] = latest
    return latest[1]


def _past(
    start: Start | None, system: System, lowered: Lowered, binding: Binding, grid: Grid, phases: int
) -> Past:
    size = lowered.program.states
    if start is None:
        return Past(np.zeros((1, size)), np.zeros((1, size)), [], np.empty((1, 0, phases, 0)))

    def lookback(states: range) -> int:
        reaches = zip(lowered.channels, binding.lookback_steps, strict=True)
        return max(
            (n for channel, n in reaches if not channel.states.isdisjoint(states)), default=0
        )

    past = start.arrays(system, size, grid, phases, lookback)
    walked = max([0] + [binding.lookback_steps[c] for c in lowered.unsteady])
    missing = walked - past.samples.shape[1]
    if missing > 0:
        # Time itself enters a delayed term, so the core must walk through its past.
        mode: Any = "edge" if past.sampled_states else "constant"
        past = past._replace(
            samples=np.pad(past.samples, [(0, 0), (missing, 0), (0, 0), (0, 0)], mode)
        )
    return past
