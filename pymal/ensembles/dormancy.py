"""Finding stages of infection that are not watched, without needing a disease-free state."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from pymal.caching import kept_by_arguments
from pymal.language.system import System
from pymal.parameters.fields import Floats
from pymal.simulation.grid import Grid
from pymal.simulation.rows import Rows
from pymal.symbolic import graph
from pymal.symbolic.calculus import Valuation
from pymal.symbolic.graph import Node

_EMPTY, _SOME = 1e-100, 1e-3
_TIMES = 64


def hidden_stages(system: System, rows: Rows, grid: Grid, watched: Collection[int]) -> list[str]:
    """The states that only infection fills, and that by themselves refill the `watched` ones.

    Susceptibles and immunity only change what infection does, so they are not among them.
    """
    seen = [name for name, variable in system.states.items() if variable.start in watched]
    at_rest, stages = _suspects(system, seen)
    if not stages:
        return []
    rates = _Rates(system, at_rest, rows, grid)
    quiet = dict.fromkeys(seen, 0.0)
    while True:
        empty = quiet | dict.fromkeys(stages, _EMPTY)
        base = rates(empty)
        unfed = [name for name in stages if not (base[name] > 1e-30).any()]
        if unfed == stages:
            break
        stages = unfed
    feeds = {name: _raised(base, rates(empty | {name: _SOME})) for name in stages}

    # Infection that arrives from outside comes from all who can catch it, and they are no stage.
    def transmission(levels: Mapping[str, float]) -> dict[str, Floats]:
        present, absent = rates(levels), rates({**levels, **quiet})
        return {name: present[name] - absent[name] for name in seen}

    usual = transmission({})
    others = [name for name in system.states if name not in seen]
    catches = {name: _raised(usual, transmission({name: 2 * _SOME})) for name in others}
    for target in seen:
        susceptible = [name for name in others if target in catches[name]]
        if all(target in feeds.get(name, ()) for name in susceptible):
            for name in susceptible:
                feeds[name].discard(target)
    found = set(seen)
    while more := {name for name in stages if feeds[name] & found} - found:
        found |= more
    return [name for name in stages if name in found]


@kept_by_arguments(4, tuple)
def _suspects(system: System, seen: list[str]) -> tuple[list[Node], list[str]]:
    """The rates without their delays, and the states that the equations' form leaves in doubt."""
    system = system.scalar if system.small else system
    at_rest = graph.rewrite(system.drift, lambda n, args: args[0] if graph.is_delayed(n) else None)
    names = np.array(list(system.states))

    def owners(state: Node) -> Any:
        return system.owners[state.value : state.value + state.size]

    def read_by(rates: list[Node]) -> set[str]:
        states = filter(graph.is_state, graph.ordered(rates))
        return {name for state in states for name in names[np.unique(owners(state))].tolist()}

    own = {name: [variable.among(at_rest)] for name, variable in system.states.items()}
    unseen = ~np.isin(names, seen)
    zeros: dict[Node, Node] = {
        state: graph.apply("multiply", graph.constants(unseen[owners(state)]), state)
        for state in filter(graph.is_state, graph.ordered(at_rest))
    }
    if not read_by(graph.substitute([rate for name in seen for rate in own[name]], zeros)):
        return [], []
    reads, reached = {name: read_by(rates) for name, rates in own.items()}, set(seen)
    while more := {name for name in reads if reads[name] & reached} - reached:
        reached |= more
    return at_rest, [name for name in system.states if name in reached and name not in seen]


class _Rates:
    """Each state's rates, by group and by trial. The trials cover the rows and the run's times."""

    def __init__(self, system: System, at_rest: list[Node], rows: Rows, grid: Grid) -> None:
        self._layout, self._at_rest, self._rows = system.states, at_rest, rows
        self._owners = system.owners
        shares = np.random.default_rng(0).random(max(_TIMES, rows.count))
        self._times = grid.t0 + (grid.t1 - grid.t0) * shares

    def __call__(self, levels: Mapping[str, float]) -> dict[str, Floats]:
        state = np.array([levels.get(name, _SOME) for name in self._layout])[self._owners]
        values = Valuation(self._parameter, states=state, time=self._times)
        found = values.rows(self._at_rest, self._times.shape)
        found[~np.isfinite(found)] = np.nan
        return {name: found[v.indices] for name, v in self._layout.items()}

    def _parameter(self, node: Node) -> Any:
        value = self._rows.leaf(node)
        by_row = graph.is_parameter(node) and np.ndim(value) > (node.size > 1)
        return value[np.arange(len(self._times)) % len(value)] if by_row else value


def _raised(before: Mapping[str, Floats], after: Mapping[str, Floats]) -> set[str]:
    return {
        name
        for name, rates in before.items()
        if (after[name] - rates > 1e-30 + 1e-9 * np.abs(rates)).any()
    }
