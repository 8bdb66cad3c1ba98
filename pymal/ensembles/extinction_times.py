"""When each path's infection ends, found at every step without holding the paths."""

import functools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pymal.ensembles.dormancy import hidden_stages
from pymal.ensembles.endings import ExtinctionTimes
from pymal.errors import InputError, ModelError, unknown_name, warn
from pymal.language.binding import delay_of
from pymal.language.model import Model
from pymal.language.system import Jump, System
from pymal.parameters.fields import Floats, as_number, as_numbers
from pymal.results.base import Seed, SeedLike
from pymal.simulation.grid import Grid, make_grid
from pymal.simulation.history import History
from pymal.simulation.incidents import Findings, report
from pymal.simulation.job import Job, prepare
from pymal.simulation.ranks import Ranks
from pymal.simulation.rows import Rows
from pymal.simulation.simulate import Backend, Method, OnNegative, described_rows
from pymal.symbolic import graph
from pymal.symbolic.graph import Node, apply

# Added states. The clock counts from t0, and `_SINCE` is its reading when the quiet spell began.
_SINCE, _WAIT, _ENDED = "quiet since", "quiet needed", "infection ended"
_CACHED_WATCHES = 16


def extinction_times(
    model: Model,
    t_span: ArrayLike,
    history: History,
    *,
    below: float | Mapping[str, ArrayLike],
    dt: float,
    paths: int | range | None = None,
    seed: SeedLike | None = None,
    lag: float | None = None,
    method: Method | None = None,
    initial: Mapping[str, Any] | None = None,
    vary: Mapping[str, Any] | None = None,
    events: Any = (),
    on_negative: OnNegative = "warn",
    workers: int | None = None,
    backend: Backend = "auto",
    progress: bool = False,
    comm: Any = None,
) -> ExtinctionTimes:
    """The first time on each path after which infection stays below a level for the longest lag.

    A dip is not an end, because infection that is still incubating comes back. So a path's time
    is the first step of its first quiet spell that lasts for `lag`. A step is quiet if the
    absolute value of every infected state, in every group, is below the level. A path with no
    such spell completed within `t_span` is censored. A path is not followed past its end.

    Parameters
    ----------
    model, t_span, history, dt, paths, seed, method, initial, vary, events
        As in `pymal.simulate`, whose paths these are.
    below
        The level, or a dict with one for each infected state: a number, or one a group. Other
        states that it names are watched too.
    lag
        How long the quiet must last. By default, the longest chain of delays in series that leads
        from a watched state to the equation of one. A density counts to where its tail is cut,
        which can be very far.
    on_negative, workers, backend, progress
        As in `pymal.simulate`.
    comm
        An mpi4py communicator whose ranks share the runs. Every rank gets the whole result.

    Returns
    -------
    ExtinctionTimes
    """
    with Ranks(comm) as ranks:
        grid = make_grid(t_span, dt)
        run = functools.partial(
            prepare,
            model,
            t_span,
            functools.cache(history) if callable(history) else history,
            dt=dt,
            t_eval=grid.time(grid.whole),
            method=method,
            events=events,
            on_negative=on_negative,
        )
        bare = run(initial=initial, vary=vary, backend="tape", keep=[])
        levels = _levels(bare.system, below, type(model).__name__)
        if hidden := ", ".join(hidden_stages(bare.system, bare.rows, grid, levels)):
            warn(
                f"{type(model).__name__}: infection passes through {hidden} on its way back to the "
                f"infected states, so it can return after these times. Add {hidden} to `infected`, "
                "or to below= with a level."
            )
        lags = _lags(bare.system, bare.rows, levels) if lag is None else _given_lag(lag, bare.rows)
        # Half a step is taken off, so that rounding in the clock cannot cost a whole one.
        waits = _waits(lags, grid) - grid.dt / 2
        start: dict[str, Any]
        if bare.rows.given:
            start = {"initial": initial, "vary": {**bare.rows.given, f"initial.{_WAIT}": waits}}
        else:
            start = {"initial": {**({} if initial is None else initial), _WAIT: waits[0]}}

        def build(seed: Seed | None) -> Job:
            return run(
                paths=paths,
                seed=seed,
                backend=backend,
                transform=lambda system: _watched(system, levels, grid),
                keep=[_SINCE, _ENDED],
                **start,
            )

        named = {bare.system.labels[index]: level for index, level in levels.items()}
        given = None if lag is None else lags[0]
        job = ranks.prepare(build, seed, below=named, lag=given)
        batch = ranks.execute(job, workers=workers, progress=progress)
        found = Findings.of(batch)
        report(job, found)
    values = job.named(batch.values, job.axes)
    earliest = np.asarray(grid.t0 + grid.dt * np.rint(values[_SINCE][..., 0] / grid.dt))
    return ExtinctionTimes(
        provenance=job.provenance,
        times=np.where(values[_ENDED][..., 0] != 0, earliest, np.inf),
        earliest=earliest,
        lag=lags if bare.rows.given else float(lags[0]),
        t_span=(grid.t0, grid.t1),
        vary=described_rows(bare),
        paths=job.paths,
        negative_paths=found.negative_runs,
        time_unit=model.time_unit,
    )


def _levels(system: System, below: Any, title: str) -> dict[int, float]:
    """The level of each watched scalar state."""
    infected = [name for name, v in system.states.items() if v.start in system.infected]
    by_name = hasattr(below, "items")
    named = dict(below.items()) if by_name else dict.fromkeys(infected, as_number("below", below))
    if not (named or infected):
        raise ModelError(
            f"{title} does not say which states are infected: set `infected` in its class, or "
            "name them, as in below={'I': 1e-6}."
        )
    levels: dict[int, float] = {}
    for name, given in named.items():
        if name not in system.states:
            raise unknown_name("state", name, system.states, "below")
        where, variable = f"below[{name!r}]" if by_name else "below", system.states[name]
        level = as_numbers(where, given)
        if level.shape not in ((), variable.shape) or level.min() <= 0:
            raise InputError(
                f"{where} = {given!r}: give a level above zero, or one for each group of a vector "
                "state, such as the share of the population that one person is."
            )
        spread = np.broadcast_to(level, variable.shape).ravel().tolist()
        levels |= dict(zip(variable.indices, spread, strict=True))
    if missing := [name for name in infected if name not in named]:
        raise InputError(
            f"below has no level for {', '.join(missing)}, from which infection could come back: "
            "give one for every infected state."
        )
    return dict(sorted(levels.items()))


def _lags(system: System, rows: Rows, watched: Mapping[int, float]) -> Floats:
    """For each row, the longest total delay between a watched state and the rate of one."""

    @functools.cache
    def reach(delay: Node) -> Any:
        names = [node.value[0] for node in graph.ordered([delay]) if node.op == "parameter"]
        count = rows.count if any(map(rows.touches, names)) else 1
        return np.array([delay_of(rows.subject(row), delay).reach for row in range(count)])

    roots = [system.rates[index] for index in watched]
    longest: dict[Node, Any] = {graph.state(index): 0.0 for index in watched}
    for node in graph.ordered(roots):
        if carried := [longest[arg] for arg in node.args if arg in longest]:
            own = reach(node.args[1]) if node.op == "delayed" else 0.0
            longest[node] = functools.reduce(np.maximum, carried) + own
    lags: Floats = functools.reduce(
        np.maximum, (longest.get(root, 0.0) for root in roots), np.zeros(rows.count)
    )
    return lags


def _given_lag(lag: Any, rows: Rows) -> Floats:
    if (number := as_number("lag", lag)) < 0:
        raise InputError(f"lag = {lag!r} is negative: give 0 or more.")
    return np.full(rows.count, number)


def _waits(lags: Floats, grid: Grid) -> Floats:
    """The lags as whole steps, none of them shortened."""
    steps = np.ceil(lags / grid.dt - 1e-9)
    if steps.max() > grid.whole:
        raise InputError(
            f"Infection must stay below the level for {lags.max():.6g}, but t_span lasts only "
            f"{grid.t1 - grid.t0:.6g}, so no path could end. Lengthen t_span, or give a shorter "
            "lag= if the far tail of a delay does not matter."
        )
    return steps * grid.dt


def _watched(system: System, levels: Mapping[int, float], grid: Grid) -> System:
    """`system` with the three added states, updated after every step and every jump."""
    known = system.cache.setdefault("watched", {})
    key = (tuple(levels.items()), grid.t0, grid.dt)
    watched: System | None = known.get(key)
    if watched is not None:
        return watched
    size = len(system.rates)
    since, wait, ended = map(graph.state, range(size, size + 3))
    now = apply("subtract", graph.TIME, graph.constant(grid.t0))
    quiet = graph.combine(
        "minimum",
        [
            apply("less", apply("absolute", graph.state(index)), graph.constant(level))
            for index, level in levels.items()
        ],
    )
    following = apply("add", now, graph.constant(grid.dt))
    began = apply("where", quiet, apply("minimum", since, now), following)
    lasted = apply("multiply", quiet, apply("less", wait, apply("subtract", now, began)))
    check = {size: apply("where", ended, since, began), size + 2: apply("maximum", ended, lasted)}
    stepped = {graph.state(index): value for index, value in system.after_step.items()}
    after_step = dict(zip(check, graph.substitute(check.values(), stepped), strict=True))
    looks = [Jump(time, check) for time in {grid.t0, *(jump.time for jump in system.jumps)}]
    watched = replace(
        system,
        # A path that has ended stands still, so that what happens to it does not depend on how
        # long the others in its block go on.
        rates=tuple(apply("where", ended, graph.ZERO, rate) for rate in system.rates),
        outputs={},
        output_values=(),
        jumps=tuple(sorted([*system.jumps, *looks], key=lambda jump: jump.time)),
        after_step={**system.after_step, **after_step},
        until=size + 2,
    ).with_states(dict.fromkeys((_SINCE, _WAIT, _ENDED), 0.0))
    if len(known) >= _CACHED_WATCHES:
        known.clear()
    known[key] = watched
    return watched
