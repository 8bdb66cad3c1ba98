"""When each path's infection ends, found at every step without holding the paths."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pymal.ensembles.dormancy import hidden_stages
from pymal.ensembles.endings import ExtinctionTimes
from pymal.errors import InputError, ModelError, unknown_name, warn
from pymal.language.axes import by_position, check_fit, declared_axes
from pymal.language.model import Model
from pymal.language.system import System
from pymal.language.values import delay_of
from pymal.parameters.fields import Floats, as_number, as_numbers
from pymal.results.base import SeedLike
from pymal.simulation.diagnostics import Findings, diagnose
from pymal.simulation.grid import Grid
from pymal.simulation.methods import MethodName
from pymal.simulation.mpi import Ranks
from pymal.simulation.plan import prepare
from pymal.simulation.readings import routes_of
from pymal.simulation.request import Backend, History, OnNegative, as_request
from pymal.simulation.rows import Rows
from pymal.simulation.simulate import described_rows
from pymal.symbolic import graph
from pymal.symbolic.calculus import evaluate
from pymal.symbolic.graph import Node
from pymal.transforms.watch import ENDED, SINCE, WAIT, with_watch


def extinction_times(
    model: Model,
    t_span: ArrayLike,
    history: History,
    *,
    below: ArrayLike | Mapping[str, ArrayLike],
    dt: float,
    paths: int | range | None = None,
    seed: SeedLike | None = None,
    lag: float | None = None,
    method: MethodName | None = None,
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
        which can be very far. A wait whose speed varies counts nothing: watch its state.
    on_negative, workers, backend, progress
        As in `pymal.simulate`.
    comm
        An mpi4py communicator whose ranks share the runs. Every rank gets the whole result.

    Returns
    -------
    ExtinctionTimes
    """
    options = locals()
    with Ranks(comm) as ranks:
        history = functools.cache(history) if callable(history) else history
        request = as_request(model, t_span, history, options)
        grid = request.grid
        request = request._replace(t_eval=grid.time(grid.whole))
        bare = prepare(request._replace(paths=None, backend="tape", keep=()))
        levels = _levels(bare.system, below, model)
        routes = routes_of(bare.traced, bare.rows) if bare.traced.timed else bare.system
        if hidden := ", ".join(hidden_stages(routes, bare.rows, grid, levels)):
            warn(
                f"{type(model).__name__}: infection passes through {hidden} on its way back to the "
                f"infected states, so it can return after these times. Add {hidden} to `infected`, "
                "or to below= with a level."
            )
        lags = _lags(routes, bare.rows, levels) if lag is None else _given_lag(lag, bare.rows)
        # Half a step is taken off, so that rounding in the clock cannot cost a whole one.
        waits = _waits(lags, grid) - grid.dt / 2
        if bare.rows.given:
            request = request._replace(vary={**bare.rows.given, f"initial.{WAIT}": waits})
        else:
            request = request._replace(
                initial={**({} if initial is None else initial), WAIT: waits[0]}
            )
        request = request._replace(
            transform=lambda system: with_watch(system, levels, grid.t0, grid.dt),
            keep=(SINCE, ENDED),
        )
        named = {bare.system.labels[index]: level for index, level in levels.items()}
        given = None if lag is None else lags[0]
        job = ranks.prepare(request, below=named, lag=given)
        batch = ranks.execute(job, workers=workers, progress=progress)
        found = Findings.of(batch)
        diagnose(job, found)
    values = job.named(batch.values, job.axes)
    earliest = np.asarray(grid.t0 + grid.dt * np.rint(values[SINCE][..., 0] / grid.dt))
    return ExtinctionTimes(
        provenance=job.provenance,
        times=np.where(values[ENDED][..., 0] != 0, earliest, np.inf),
        earliest=earliest,
        lag=lags if bare.rows.given else float(lags[0]),
        t_span=(grid.t0, grid.t1),
        vary=described_rows(bare),
        paths=job.paths,
        negative_paths=found.negative_runs,
        time_unit=model.time_unit,
    )


def _levels(system: System, below: Any, model: Model) -> dict[int, float]:
    """The level of each watched scalar state."""
    infected = [name for name, v in system.states.items() if v.start in system.infected]
    title, by_name = type(model).__name__, hasattr(below, "items")
    below = by_position("below", below, model)
    named = dict(below.items()) if by_name else dict.fromkeys(infected, below)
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
        check_fit(f"{where} has", level.shape, name, variable.shape, declared_axes(model, name))
        if level.min() <= 0:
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

    # In a large system every group counts as having the longest lag of any.
    system = system.scalar if system.small else system

    @functools.cache
    def reach(delay: Node) -> Any:
        if delay.size > 1:
            return np.max(evaluate([delay], rows.leaf)[0], axis=-1)
        count = rows.count if any(map(rows.touches, graph.parameter_names([delay]))) else 1
        return np.array([delay_of(rows.subject(row), delay).reach for row in range(count)])

    def is_watched(first: int, node: Node) -> bool:
        return not watched.keys().isdisjoint(range(first, first + node.size))

    placed = zip(graph.starts(system.rates), system.rates, strict=True)
    roots = [rate for first, rate in placed if is_watched(first, rate)]
    states = filter(graph.is_state, system.nodes)
    longest: dict[Node, Any] = {node: 0.0 for node in states if is_watched(node.index, node)}
    for node in graph.ordered(roots):
        if carried := [longest[arg] for arg in node.args if arg in longest]:
            lag = reach(graph.fixed_part(node.delay)) if graph.is_delayed(node) else 0.0
            longest[node] = functools.reduce(np.maximum, carried) + lag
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
