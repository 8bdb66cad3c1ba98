"""The sections of the core's program, from a system."""

from dataclasses import dataclass

from malcore.instructions import Place
from malcore.plan import ChannelSettings
from malcore.program import Bank, Program, Section, channel_value, clock, variant
from pymal.caching import kept
from pymal.language.system import System
from pymal.lowering.assembly import Assignments, assemble, hoistable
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
        For each channel: nesting depth, hazard, and whether the system's rescaling covers it.
    unsteady
        The channels that vary before t0 even if the history is constant.
    """

    program: Program
    inputs: tuple[Node, ...]
    channels: tuple[Channel, ...]
    settings: tuple[ChannelSettings, ...]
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
        states=len(system.rates) + len(wiring.hazard_rates),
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

    count = len(system.rates) + len(wiring.hazard_rates)
    roots = [*system.drift, *wiring.hazard_rates, *system.rates, *wiring.hazard_rates]
    sections: dict[int, Assignments] = {}
    for present in (False, True):
        if not present or wiring.channels:
            rates, stored, terms = wiring.connect(roots, present=present)
        record = tuple((channel_value(c), node) for c, node in enumerate(stored))
        drift = into(Bank.RESULT, rates[:count])
        sections[variant(Section.STAGE, present=present)] = drift
        sections[variant(Section.FIRST, present=present)] = drift + record
        sections[variant(Section.RECORD, present=present)] = record
        sections[variant(Section.NOISY, present=present)] = (
            into(Bank.RESULT, rates[count:]) + record
        )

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
        values = wiring.connect(list(change.values()), present=True)[0] if change else []
        sections[number] = tuple(((Bank.RESULT, i), v) for i, v in zip(change, values, strict=True))
    return sections


def _fixed_places(system: System, nodes: list[Node]) -> dict[Node, Place]:
    places = {graph.noise(name): (Bank.NOISE, i) for i, name in enumerate(system.noises)}
    for node in nodes:
        if node.op == "state":
            places[node] = (Bank.STATE, node.value)
        elif node.op == "time":
            places[node] = clock(inside=node.value.inner)
        elif node.op == "port":
            places[node] = node.value
    return places


def _settings(system: System, wiring: Wiring) -> tuple[ChannelSettings, ...]:
    linear = set(system.rescaling.states) if system.rescaling else set()
    rows: list[ChannelSettings] = []
    for channel in wiring.channels:
        depth = max((rows[c].depth + 1 for c in channel.inner), default=0)
        rescaled = bool(channel.states & linear) or any(rows[c].rescaled for c in channel.inner)
        rows.append(ChannelSettings(depth, channel.hazard, rescaled))
    return tuple(rows)
