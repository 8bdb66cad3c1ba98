"""The numbers that a program needs for each row: parameters, tables, weights and live noises."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from pymal.caching import kept, kept_by_arguments
from pymal.language.noise import active_noises
from pymal.language.system import System
from pymal.lowering.channels import POINT_LAG
from pymal.lowering.program import Lowered
from pymal.parameters import Component, lookup
from pymal.parameters.address import parse
from pymal.parameters.fields import Floats
from pymal.simulation.grid import Grid
from pymal.simulation.methods import Method, method_for
from pymal.simulation.request import Request
from pymal.simulation.resources import check_memory
from pymal.simulation.rows import Rows
from pymal.simulation.weights import Delays, delays_for, leaves, stacked
from pymal.symbolic.graph import Node


class Inputs(NamedTuple):
    """The arguments of `Plan` that come from the parameters, and what they imply.

    Attributes
    ----------
    noises
        Those that are on, with their numbers among the system's.
    """

    noises: dict[str, int]
    method: Method
    parameters: Floats
    tables: dict[str, Floats]
    delays: Delays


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
    noises = {name: i for i, name in enumerate(system.noises) if name in live} if live else {}
    method = method_for(request.method, next(iter(noises), None))
    count = rows.count if rows.changes else 1
    width = len(lowered.inputs) + len(lowered.channels)
    check_memory(16 * count * width, lambda: f"{count:,} rows of vary", "Make several calls.")
    delays = delays_for(lowered, rows, grid, method.storage.phases, request.direct)
    constants, parameters, table_nodes, lags = _sources(lowered)
    values = constants.copy()
    for position, node in parameters:
        values[position] = leaf(node)
    for position, channel in lags:
        values[position] = delays.lags[channel]
    tables = {node.value: leaf(node) for node in table_nodes}
    return Inputs(noises, method, stacked(values, np.float64), tables, delays)


class _Sources(NamedTuple):
    """What fills the first registers. A table's register holds its number, which is constant."""

    constants: list[Any]
    parameters: list[tuple[int, Node]]
    tables: list[Node]
    lags: list[tuple[int, int]]


@kept
def _sources(lowered: Lowered) -> _Sources:
    found = _Sources([0.0] * len(lowered.inputs), [], [], [])
    for position, node in enumerate(lowered.inputs):
        if node.op == "constant":
            found.constants[position] = node.value
        elif node.op == "table":
            found.constants[position] = len(found.tables)
            found.tables.append(node)
        elif node.value[0] == POINT_LAG:
            found.lags.append((position, node.value[1]))
        else:
            found.parameters.append((position, node))
    return found


def check_tables(lowered: Lowered, inputs: Inputs, rows: Rows, grid: Grid) -> None:
    """Refuse a run that needs a table outside its range, and warn of one in the wrong unit."""
    earliest = {parse(name).owner: grid.t0 for name in inputs.tables}
    for channel, lookback in zip(lowered.channels, inputs.delays.lookback_time, strict=True):
        for owner in {parse(name).owner for name in channel.tables} & earliest.keys():
            earliest[owner] = min(earliest[owner], grid.t0 - lookback)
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
