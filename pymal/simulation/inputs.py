"""The numbers that a program needs for each row: parameters, tables, weights and live noises."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from malcore.waits import Waits
from pymal.caching import kept, kept_by_arguments
from pymal.language.noise import active_noises
from pymal.language.system import System
from pymal.lowering.channels import BASELINE_TIME, POINT_LAG
from pymal.lowering.program import Lowered
from pymal.parameters import Component, lookup
from pymal.parameters.address import parse
from pymal.parameters.fields import Floats
from pymal.simulation.grid import Grid
from pymal.simulation.methods import Method, method_for
from pymal.simulation.request import Request
from pymal.simulation.resources import check_memory
from pymal.simulation.rows import Rows
from pymal.simulation.waits import waits_for
from pymal.simulation.weights import Delays, baseline_time, delays_for, stacked
from pymal.symbolic import graph
from pymal.symbolic.graph import Node, Table


class Inputs(NamedTuple):
    """The arguments of `Plan` that come from the parameters, and what they imply.

    Attributes
    ----------
    noises
        Those that are on, with their numbers among the system's.
    parameters, varied, waits
        As `Plan` takes them.
    """

    noises: dict[str, int]
    method: Method
    parameters: Floats
    tables: dict[str, Floats]
    delays: Delays
    varied: tuple[NDArray[np.intp], Floats] | None
    waits: Waits | None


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
    sources, noises = _sources(lowered), {}
    if live := active_noises(system, rows.leaf):
        on = set(live)
        noises = {name: number for number, name in enumerate(system.noises) if name in on}
    method = method_for(request.method, live[0] if live else None)
    if rows.changes:
        arrays = (n.size for n in lowered.arrays if graph.is_parameter(n) and rows.touches(n.name))
        size = 16 * rows.count * (len(lowered.inputs) + len(lowered.channels) + 2 * sum(arrays))
        check_memory(size, lambda: f"{rows.count:,} rows of vary", "Make several calls.")
    delays = delays_for(lowered, rows, request.grid, method.storage.phases, request.direct)
    values = sources.constants + rows.leaves(sources.parameters) + delays.lags
    values.append(baseline_time(request.grid))
    parameters = stacked(values, np.float64).take(sources.order, axis=1)
    tables = {node.name: rows.leaf(node) for node in sources.tables}
    varied = None
    if lowered.arrays:
        parameters, varied = _with_arrays(lowered, rows, parameters)
    waits = waits_for(system.timed, rows, request.grid.dt) if system.timed else None
    return Inputs(noises, method, parameters, tables, delays, varied, waits)


def _with_arrays(
    lowered: Lowered, rows: Rows, scalars: Floats
) -> tuple[Floats, tuple[NDArray[np.intp], Floats] | None]:
    """One row of all the registers, and those that differ between rows with their values."""
    shared = np.zeros((1, lowered.program.parameters))
    registers, columns = [], []
    for first, values in [
        (0, scalars),
        *(
            (first, graph.constant_value(node) if graph.is_constant(node) else rows.leaf(node))
            for node, first in lowered.arrays.items()
        ),
    ]:
        by_row = np.atleast_2d(values)
        shared[0, first : first + by_row.shape[1]] = by_row[0]
        if len(by_row) > 1:
            registers.append(first + np.arange(by_row.shape[1]))
            columns.append(by_row)
    return shared, (np.concatenate(registers), np.hstack(columns)) if columns else None


class _Sources(NamedTuple):
    """What fills the first registers. A table's register holds its number, which is constant.

    `order` picks them from the constants, the parameters, each channel's lag and the baseline time.
    """

    constants: list[Any]
    parameters: list[Node]
    tables: list[Table]
    order: NDArray[np.intp]


@kept
def _sources(lowered: Lowered) -> _Sources:
    tables = list(filter(graph.is_table, lowered.inputs))
    constants = list(filter(graph.is_constant, lowered.inputs))
    supplied = [graph.parameter(POINT_LAG, c) for c in range(len(lowered.channels))]
    supplied.append(BASELINE_TIME)
    others = {*tables, *constants, *supplied}
    parameters = [node for node in lowered.inputs if node not in others]
    place = {node: i for i, node in enumerate([*constants, *tables, *parameters, *supplied])}
    numbers = [*(node.value for node in constants), *range(len(tables))]
    order = np.array([place[node] for node in lowered.inputs], dtype=np.intp)
    return _Sources(numbers, parameters, tables, order)


def check_tables(lowered: Lowered, inputs: Inputs, rows: Rows, grid: Grid) -> None:
    """Refuse a run that needs a table outside its range, and warn of one in the wrong unit."""
    earliest = {parse(name).owner: grid.t0 for name in inputs.tables}
    for channel, lookback in zip(lowered.channels, inputs.delays.lookback_time, strict=True):
        for owner in {parse(name).owner for name in channel.tables} & earliest.keys():
            earliest[owner] = min(earliest[owner], grid.t0 - (0 if channel.steady else lookback))
    for owner, first in earliest.items():
        last = grid.t1
        if rows.schedule and parse(owner).in_events:
            event = rows.schedule.events[parse(owner).event]
            until = getattr(event, "until", None)
            first, last = min(event._times()), last if until is None else min(last, until)
        table = lookup(rows.subject(), owner) if owner else None
        if table is not None and hasattr(table, "check_span") and first <= last:
            table.check_span(owner, first, last)
    rows.check_table_times(inputs.tables, grid.t0, grid.t1)
