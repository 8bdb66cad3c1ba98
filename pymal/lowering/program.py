"""The sections of the core's program, from a system."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from malcore._core import Bank, Program, Section
from pymal.caching import kept
from pymal.language.system import System
from pymal.lowering.assembly import Assignments, Place, assemble, hoistable
from pymal.lowering.channels import Channel, Wiring, wire
from pymal.symbolic import graph
from pymal.symbolic.graph import Node


@dataclass(frozen=True, eq=False)
class Lowered:
    """A program and what it needs from each run.

    Attributes
    ----------
    inputs
        The constant, parameter or table that goes into each of the first registers.
    settings
        For each channel: nesting depth, gauge, and whether the system's rescaling covers it.
    unsteady
        The channels that vary before t0 even if the history is constant.
    """

    program: Program
    inputs: tuple[Node, ...]
    channels: tuple[Channel, ...]
    settings: NDArray[np.int64]
    unsteady: tuple[int, ...]


@kept
def lower(system: System) -> Lowered:
    wiring = wire(system)
    sections = _sections(system, wiring)
    distinct = dict.fromkeys(sections.values())
    nodes = graph.ordered(node for section in distinct for _, node in section)
    inputs = tuple(node for node in nodes if node.op in ("constant", "parameter", "table"))
    known = _fixed_places(system, nodes) | {n: (Bank.REGISTERS, i) for i, n in enumerate(inputs)}

    invariant = hoistable(node for section in distinct for _, node in section)
    hoisted = [node for node in invariant if node not in known]
    setup = [((Bank.REGISTERS, len(inputs) + i), node) for i, node in enumerate(hoisted)]
    persistent = len(inputs) + len(setup)
    code = {Section.SETUP: assemble(setup, known, persistent)}
    known |= {node: place for place, node in setup}
    assembled = {section: assemble(section, known, persistent) for section in distinct}
    code |= {number: assembled[section] for number, section in sections.items()}

    program = Program(
        [code[number][0] for number in range(len(code))],
        states=len(system.rates) + len(wiring.gauge_rates),
        parameters=len(inputs),
        persistent=persistent,
        registers=max(1, *(registers for _, registers in code.values())),
        noises=len(system.noises),
        channels=len(wiring.channels),
        outputs=len(system.output_values),
    )
    unsteady = tuple(c for c, term in enumerate(wiring.terms) if term.depends & graph.ON_TIME)
    return Lowered(program, inputs, tuple(wiring.channels), _settings(system, wiring), unsteady)


def _sections(system: System, wiring: Wiring) -> dict[int, Assignments]:
    def into(bank: int, nodes: list[Node]) -> tuple[tuple[Place, Node], ...]:
        return tuple(((bank, i), node) for i, node in enumerate(nodes))

    count = len(system.rates) + len(wiring.gauge_rates)
    roots = [*system.drift, *wiring.gauge_rates, *system.rates, *wiring.gauge_rates]
    sections: dict[int, Assignments] = {}
    for own in (False, True):
        if not own or wiring.channels:
            rates, stored, terms = wiring.connect(roots, own=own)
        record = tuple(((Bank.CHANNELS + 2 * c + 1, 0), node) for c, node in enumerate(stored))
        drift = into(Bank.RESULT, rates[:count])
        sections[Section.STAGE + own] = drift
        sections[Section.FIRST + own] = drift + record
        sections[Section.RECORD + own] = record
        sections[Section.EULER + own] = into(Bank.RESULT, rates[count:]) + record

    # Between grid points an output reads its delayed terms interpolated, not summed afresh.
    observed: dict[Node, Node] = {
        term: graph.port(Bank.DELAYED, c) for c, term in enumerate(wiring.terms)
    }
    outputs = graph.rewrite(
        system.output_values,
        lambda node, args: args[0] if node.op in graph.MARKS else observed.get(node),
        graph.is_delayed,
    )
    observes = any(node.depends & graph.ON_PAST for node in system.output_values)
    sections[Section.OBSERVE] = into(Bank.DELAYED, terms if observes else [])
    sections[Section.OUTPUTS] = into(Bank.RESULT, outputs)

    changes = {Section.JUMPS + j: jump.values for j, jump in enumerate(system.jumps)}
    for number, change in ({Section.AFTER_STEP: system.after_step} | changes).items():
        values = wiring.connect(list(change.values()), own=True)[0] if change else []
        sections[number] = tuple(((Bank.RESULT, i), v) for i, v in zip(change, values, strict=True))
    return sections


def _fixed_places(system: System, nodes: list[Node]) -> dict[Node, Place]:
    places = {graph.noise(name): (Bank.NOISE, i) for i, name in enumerate(system.noises)}
    for node in nodes:
        if node.op == "state":
            places[node] = (Bank.STATE, node.value)
        elif node.op == "time":
            places[node] = (Bank.CLOCK, int(node.value.inner))
        elif node.op == "port":
            places[node] = node.value
    return places


def _settings(system: System, wiring: Wiring) -> NDArray[np.int64]:
    linear = set(system.rescaling.states) if system.rescaling else set()
    rows: list[tuple[int, int, bool]] = []
    for channel in wiring.channels:
        depth = max((rows[c][0] + 1 for c in channel.inner), default=0)
        rescaled = bool(channel.states & linear) or any(rows[c][2] for c in channel.inner)
        rows.append((depth, channel.gauge, rescaled))
    return np.array(rows, dtype=np.int64).reshape(-1, 3)
