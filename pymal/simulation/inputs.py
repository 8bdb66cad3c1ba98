"""The numbers that a program needs for each row: parameters, tables, weights and live noises."""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from malcore._core import Filter
from pymal.caching import kept_by_arguments
from pymal.delays import Constant, Distribution, as_distribution
from pymal.language.noise import active_noises
from pymal.language.system import System
from pymal.language.values import check_mortality, delay_of, describe
from pymal.lowering.channels import BASELINE_TIME, POINT_LAG, Channel
from pymal.lowering.program import Lowered
from pymal.parameters import Component, lookup
from pymal.parameters.fields import Floats
from pymal.simulation.grid import Grid
from pymal.simulation.methods import Method, method_for
from pymal.simulation.request import Request
from pymal.simulation.resources import check_memory
from pymal.simulation.rows import Rows
from pymal.simulation.weights import check_reach, density_weights, point_weights
from pymal.symbolic import graph
from pymal.symbolic.calculus import evaluate
from pymal.symbolic.graph import Node


class Inputs(NamedTuple):
    """The arguments of `malcore.Plan` that come from the parameters, and what they imply.

    Attributes
    ----------
    noises
        Those that are on, with their numbers among the system's.
    lookback_steps, lookback_time
        For each channel, how far before t0 its expression is needed, delays in series added up.
    tree_groups
        Stretches of consecutive rows that share their trees, and so can share blocks.
    terms
        Multiplications that the weights take per step, in the dearest row.
    """

    noises: dict[str, int]
    method: Method
    parameters: Floats
    tables: dict[str, Floats]
    weights: list[Filter]
    weights_index: NDArray[np.int64]
    lookback_steps: list[int]
    lookback_time: list[float]
    tree_groups: int
    terms: float


def leaves(rows: Rows, grid: Grid) -> Callable[[Node], Any]:
    """Values for the leaves of expressions of parameters."""
    return lambda node: grid.t0 - grid.dt / 2 if node is BASELINE_TIME else rows.leaf(node)


def inputs_for(system: System, lowered: Lowered, rows: Rows, request: Request) -> Inputs:
    if rows.changes or rows.schedule:
        return _inputs(system, lowered, rows, request)
    return _inputs_of_model(rows.model, system, lowered, rows, request)


def _all_that_matters(system: System, lowered: Lowered, rows: Rows, request: Request) -> Hashable:
    method = request.method and request.method.name
    return lowered, request.grid.t0, request.grid.dt, method, request.direct


@kept_by_arguments(1, _all_that_matters)
def _inputs_of_model(
    model: Component, system: System, lowered: Lowered, rows: Rows, request: Request
) -> Inputs:
    return _inputs(system, lowered, rows, request)


def _inputs(system: System, lowered: Lowered, rows: Rows, request: Request) -> Inputs:
    grid = request.grid
    leaf = leaves(rows, grid)
    live = set(active_noises(system, leaf))
    noises = {name: number for number, name in enumerate(system.noises) if name in live}
    method = method_for(request.method, next(iter(noises), None))
    phases, direct = method.storage.phases, request.direct
    count = rows.count if rows.changes else 1
    width = len(lowered.inputs) + len(lowered.channels)
    check_memory(16 * count * width, lambda: f"{count:,} rows of vary", "Make several calls.")
    numbers: dict[Filter, int] = {}
    columns, point_lags = [], []
    steps, reach, terms = [], [], 0.0
    for channel in lowered.channels:
        laws, which = _laws(channel, rows, leaf)
        weights = [_weights(channel, *law, grid.dt, phases, direct) for law in laws]
        columns.append(_by_row([numbers.setdefault(f, len(numbers)) for f in weights], which))
        point_lags.append(_by_row([d if isinstance(d, float) else 0.0 for d, _ in laws], which))
        steps.append(max(f.reach for f in weights))
        reach.append(max(d if isinstance(d, float) else d.reach for d, _ in laws))
        terms += max(f.terms for f in weights)

    tables: dict[str, Floats] = {}
    values = []
    for node in lowered.inputs:
        if node.op == "constant":
            values.append(node.value)
        elif node.op == "table":
            values.append(len(tables))
            tables[node.value] = leaf(node)
        else:
            values.append(point_lags[node.value[1]] if node.value[0] == POINT_LAG else leaf(node))
    parameters, index = _stacked(values, np.float64), _stacked(columns, np.int64)

    groups = 1
    if len(index) > 1 and any(f.has_tree for f in numbers):
        trees = np.where(np.array([f.has_tree for f in numbers])[index], index, -1)
        groups += int(np.count_nonzero((trees[1:] != trees[:-1]).any(axis=1)))
    in_series = (_in_series(lowered, steps), _in_series(lowered, reach))
    return Inputs(
        noises, method, parameters, tables, list(numbers), index, *in_series, groups, terms
    )


def _by_row(values: list[Any], which: list[int] | None) -> Any:
    return values[0] if which is None else np.array(values)[which]


def _stacked(columns: list[Any], dtype: type) -> NDArray[Any]:
    """Numbers and arrays over the rows side by side: one row, if all are numbers."""
    if np.ndarray not in map(type, columns):
        return np.array([columns], dtype=dtype)
    stacked: NDArray[Any] = np.empty((max(map(np.size, columns)), len(columns)), dtype=dtype)
    for position, column in enumerate(columns):
        stacked[:, position] = column
    return stacked


def _laws(
    channel: Channel, rows: Rows, leaf: Callable[[Node], Any]
) -> tuple[list[tuple[float | Distribution, float]], list[int] | None]:
    """A channel's distinct (delay, mortality) pairs, and which each row has if they differ."""
    mortality = _value(channel.mortality, leaf)
    for extreme in (
        (mortality,) if isinstance(mortality, float) else (mortality.min(), mortality.max())
    ):
        check_mortality(channel.mortality, float(extreme))
    node = channel.delay
    varies = bool(rows.changes) and any(map(rows.touches, graph.parameter_names([node])))
    delays: list[float | Distribution]
    if not varies:
        delay = _delay(rows.subject(), node)
        if isinstance(delay, float) or isinstance(mortality, float):
            return [(delay, 0.0 if isinstance(delay, float) else mortality)], None
        delays = [delay] * rows.count
    elif node.op == "parameter" and isinstance(rows.changes.get(node.value[0]), np.ndarray):
        delays = leaf(node).tolist()
        as_distribution(min(delays), describe(node, "delay"))
    else:
        delays = [_delay(rows.subject(row), node) for row in range(rows.count)]
    distinct: dict[tuple[float | Distribution, float], int] = {}
    which = [
        distinct.setdefault((d, 0.0 if isinstance(d, float) else m), len(distinct))
        for d, m in zip(delays, np.broadcast_to(mortality, rows.count).tolist(), strict=True)
    ]
    return list(distinct), which


def _value(node: Node, leaf: Callable[[Node], Any]) -> Any:
    return leaf(node) if node.op == "parameter" else evaluate([node], leaf)[0]


def _delay(subject: Component, node: Node) -> float | Distribution:
    """A constant delay as its number, any other as its distribution."""
    if node.op == "parameter":
        value = lookup(subject, node.value[0])
        if isinstance(value, float) and value >= 0:
            return value
    distribution = delay_of(subject, node)
    return distribution.value if isinstance(distribution, Constant) else distribution


def _weights(
    channel: Channel, delay: Any, mortality: float, dt: float, phases: int, direct: bool
) -> Filter:
    constant = isinstance(delay, float)
    check_reach(channel.delay, delay if constant else delay.reach, dt, density=not constant)
    if constant:
        return point_weights(delay, dt, phases)
    return density_weights(delay, float(mortality), dt, phases, direct)


def _in_series(lowered: Lowered, reach: list[Any]) -> list[Any]:
    total = list(reach)
    for c in reversed(range(len(total))):
        for inner in lowered.channels[c].inner:
            total[inner] = max(total[inner], total[c] + reach[inner])
    return total


def check_tables(lowered: Lowered, inputs: Inputs, rows: Rows, grid: Grid) -> None:
    """Refuse a run that needs a table outside its range, and warn of one in the wrong unit."""
    earliest = {name.rpartition(".")[0]: grid.t0 for name in inputs.tables}
    for channel, lookback in zip(lowered.channels, inputs.lookback_time, strict=True):
        for owner in {name.rpartition(".")[0] for name in channel.tables} & earliest.keys():
            earliest[owner] = min(earliest[owner], grid.t0 - lookback)
    for owner, first in earliest.items():
        last = grid.t1
        if rows.schedule and owner.startswith("events."):
            event = rows.schedule.events[int(owner.split(".")[1])]
            until = getattr(event, "until", None)
            first, last = min(event._times()), last if until is None else min(last, until)
        table = lookup(rows.subject(), owner) if owner else None
        if table is not None and hasattr(table, "check_span") and first <= last:
            table.check_span(owner, first, last)
    rows.check_table_times(inputs.tables, grid.t0, grid.t1)
