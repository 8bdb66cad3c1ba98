"""The core's weights for each delay of each row, remembered between calls."""

from collections.abc import Callable, Hashable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from malcore.delay import Weights
from malcore.weights import build_weights, cells_per_step, lag_weights
from pymal import limits
from pymal.caching import kept, kept_by_arguments
from pymal.delays import Constant, Distribution, as_distribution
from pymal.errors import LimitError
from pymal.language.values import check_mortality, delay_of, describe
from pymal.lowering.channels import BASELINE_TIME, Channel
from pymal.lowering.program import Lowered
from pymal.parameters import Component, lookup
from pymal.parameters.component import hashable
from pymal.parameters.fields import Floats
from pymal.simulation.grid import Grid
from pymal.simulation.resources import check_memory
from pymal.simulation.rows import Rows
from pymal.symbolic import graph
from pymal.symbolic.calculus import evaluate
from pymal.symbolic.graph import Node

_NO_CELLS = np.empty((0, 3))


class Delays(NamedTuple):
    """What the channels of a program need from the parameters.

    Attributes
    ----------
    weights, choices
        The distinct weights, and which each row has in each channel: one row, if all are alike.
    lags
        For each channel, its one constant lag, or else 0; an array if rows differ.
    lookback_steps, lookback_time
        For each channel, how far before t0 its expression is needed, delays in series added up.
    tree_groups
        Stretches of consecutive rows that share their trees, and so can share blocks.
    terms
        Multiplications that the weights take per step, in the dearest row.
    """

    weights: list[Weights]
    choices: NDArray[np.int64]
    lags: list[Any]
    lookback_steps: list[int]
    lookback_time: list[float]
    tree_groups: int
    terms: float


def baseline_time(grid: Grid) -> float:
    """The value of `BASELINE_TIME`: just before the run, and so before any event."""
    return grid.t0 - grid.dt / 2


def terms_to_split(lowered: Lowered, rows: Rows) -> tuple[Node, ...]:
    """The delayed arrays whose entries differ in mortality during a density."""
    return tuple(
        channel.term
        for channel in lowered.divisible
        if not all(isinstance(delay, float) for delay in delays_by_row(channel.delay, rows))
    )


def delays_for(lowered: Lowered, rows: Rows, grid: Grid, phases: int, direct: bool) -> Delays:
    names = _timing_names(lowered)
    if names is None or (rows.changes and any(map(rows.touches, names))):
        return _delays(lowered, rows, grid, phases, direct)
    subject = rows.subject()
    values = [lookup(subject, name) for name in names]
    timing = tuple([value if type(value) is float else hashable(value) for value in values])
    return _shared_delays(lowered, (timing, grid.dt, phases, direct), rows, grid)


@kept
def _timing_names(lowered: Lowered) -> list[str] | None:
    """The parameters that set the delays and mortalities; None if time does too."""
    if any(channel.hazard >= 0 for channel in lowered.channels):
        return None
    return graph.parameter_names(n for c in lowered.channels for n in (c.delay, c.mortality))


@kept_by_arguments(1, lambda setting, rows, grid: setting)
def _shared_delays(
    lowered: Lowered, setting: tuple[Hashable, float, int, bool], rows: Rows, grid: Grid
) -> Delays:
    return _delays(lowered, rows, grid, *setting[2:])


def _delays(lowered: Lowered, rows: Rows, grid: Grid, phases: int, direct: bool) -> Delays:
    def leaf(node: Node) -> Any:
        return baseline_time(grid) if node is BASELINE_TIME else rows.leaf(node)

    numbers: dict[Weights, int] = {}
    columns, lags = [], []
    steps, reach, terms = [], [], 0.0
    for channel in lowered.channels:
        mortality = _mortality(channel, leaf)
        if channel.delay.size > 1:
            lag_rows, which = _lags(channel.delay, leaf)
            weights = [_weights_of_lags(channel, row, grid.dt, phases) for row in lag_rows]
            lags.append(0.0)
            reach.append(float(lag_rows.max()))
        else:
            laws, which = _laws(channel.delay, mortality, rows)
            weights = [_weights(channel, *law, grid.dt, phases, direct) for law in laws]
            lags.append(_by_row([d if isinstance(d, float) else 0.0 for d, _ in laws], which))
            reach.append(max(d if isinstance(d, float) else d.reach for d, _ in laws))
        columns.append(_by_row([numbers.setdefault(w, len(numbers)) for w in weights], which))
        steps.append(max(w.reach for w in weights))
        terms += max(w.terms for w in weights) * channel.term.size / channel.delay.size
    index, groups = stacked(columns, np.int64), 1
    if len(index) > 1 and any(w.has_tree for w in numbers):
        trees = np.where(np.array([w.has_tree for w in numbers])[index], index, -1)
        groups += int(np.count_nonzero((trees[1:] != trees[:-1]).any(axis=1)))
    in_series = _in_series(lowered, steps), _in_series(lowered, reach)
    return Delays(list(numbers), index, lags, *in_series, groups, terms)


def _by_row(values: list[Any], which: list[int] | None) -> Any:
    return values[0] if which is None else np.array(values)[which]


def stacked(columns: list[Any], dtype: type) -> NDArray[Any]:
    """Numbers and arrays over the rows side by side: one row, if all are numbers."""
    if np.ndarray not in map(type, columns):
        return np.array([columns], dtype=dtype)
    table: NDArray[Any] = np.empty((max(map(np.size, columns)), len(columns)), dtype=dtype)
    for position, column in enumerate(columns):
        table[:, position] = column
    return table


def _mortality(channel: Channel, leaf: Callable[[Node], Any]) -> Any:
    """The checked mortality that a density's weights take. An array's delay is no density."""
    mortality = _value(channel.mortality, leaf)
    for extreme in (
        (mortality,) if isinstance(mortality, float) else (mortality.min(), mortality.max())
    ):
        check_mortality(channel.mortality, float(extreme))
    return mortality if channel.mortality.size == 1 else 0.0


def _lags(node: Node, leaf: Callable[[Node], Any]) -> tuple[Floats, list[int] | None]:
    """The distinct rows of an array of lags, and which each row of ``vary`` has if they differ."""
    lags = _value(node, leaf)
    for extreme in (lags.min(), lags.max()):
        as_distribution(float(extreme), describe(node, "delay"))
    if lags.ndim == 1:
        return lags[None], None
    distinct, which = np.unique(lags, axis=0, return_inverse=True)
    return distinct, which.ravel().tolist()


def delays_by_row(node: Node, rows: Rows) -> list[float | Distribution]:
    """One for all rows, unless `vary` touches it."""
    if not (rows.changes and any(map(rows.touches, graph.parameter_names([node])))):
        return [_delay(rows.subject(), node)]
    if (column := rows.column(node)) is None:
        return [_delay(rows.subject(row), node) for row in range(rows.count)]
    delays: list[float | Distribution] = column.tolist()
    as_distribution(float(column.min()), describe(node, "delay"))
    return delays


def _laws(
    node: Node, mortality: Any, rows: Rows
) -> tuple[list[tuple[float | Distribution, float]], list[int] | None]:
    """A channel's distinct (delay, mortality) pairs, and which each row has if they differ."""
    delays = delays_by_row(node, rows)
    if len(delays) == 1:
        if isinstance(delays[0], float):
            return [(delays[0], 0.0)], None
        if isinstance(mortality, float):
            return [(delays[0], mortality)], None
        delays *= rows.count
    distinct: dict[tuple[float | Distribution, float], int] = {}
    which = [
        distinct.setdefault((d, 0.0 if isinstance(d, float) else m), len(distinct))
        for d, m in zip(delays, np.broadcast_to(mortality, rows.count).tolist(), strict=True)
    ]
    return list(distinct), which


def _value(node: Node, leaf: Callable[[Node], Any]) -> Any:
    return leaf(node) if graph.is_parameter(node) else evaluate([node], leaf)[0]


def _delay(subject: Component, node: Node) -> float | Distribution:
    """A constant delay as its number, any other as its distribution."""
    if graph.is_parameter(node):
        value = lookup(subject, node.value[0])
        if isinstance(value, float) and value >= 0:
            return value
    distribution = delay_of(subject, node)
    return distribution.value if isinstance(distribution, Constant) else distribution


def _weights(
    channel: Channel, delay: Any, mortality: float, dt: float, phases: int, direct: bool
) -> Weights:
    constant = isinstance(delay, float)
    _check_reach(channel.delay, delay if constant else delay.reach, dt, density=not constant)
    if constant:
        return _point_weights(delay, dt, phases)
    return _density_weights(delay, float(mortality), dt, phases, direct)


def _weights_of_lags(channel: Channel, lags: Floats, dt: float, phases: int) -> Weights:
    longest = float(lags.max())
    _check_reach(channel.delay, longest, dt, density=False)
    if lags.min() == longest:
        return _point_weights(longest, dt, phases)
    return lag_weights(phases, lags / dt)


def _in_series(lowered: Lowered, reach: list[Any]) -> list[Any]:
    total = list(reach)
    for c in reversed(range(len(total))):
        for inner in () if lowered.channels[c].steady else lowered.channels[c].inner:
            total[inner] = max(total[inner], total[c] + reach[inner])
    return total


def _check_reach(delay: Node, reach: float, dt: float, *, density: bool) -> None:
    limit = limits.MAX_WEIGHTS if density else limits.MAX_DELAY_STEPS
    if reach / dt > limit:
        cut = ", or cut its tail with pm.delays.Truncated" if density else ""
        raise LimitError(
            f"{describe(delay, 'delay')} reaches back {reach:.6g}, which is {reach / dt:.3g} "
            f"steps of dt = {dt!r}; the limit is {limit:,}. Use a larger dt or a shorter "
            f"delay{cut}."
        )


@lru_cache(maxsize=256)
def _point_weights(lag: float, dt: float, phases: int) -> Weights:
    """A constant delay, without its survival."""
    return build_weights(phases, np.array([lag / dt]), np.ones(1), _NO_CELLS)


@lru_cache(maxsize=64)
def _density_weights(
    distribution: Distribution, mortality: float, dt: float, phases: int, direct: bool
) -> Weights:
    steps = int(distribution.reach / dt)
    check_memory(
        200 * phases * steps, lambda: f"Planning {steps:,} weights for a delay", "Use a larger dt."
    )
    lags, masses = distribution.atoms()
    cells = distribution.cell_moments(dt / cells_per_step(phases), mortality)
    surviving = masses * np.exp(-mortality * lags)
    return build_weights(phases, lags / dt, surviving, cells, direct=direct)
