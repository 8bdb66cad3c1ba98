"""The sections of the core's program, from a system."""

from dataclasses import dataclass

from malcore.instructions import Place
from malcore.plan import ChannelSettings
from malcore.program import Bank, Program, Section, channel_value, clock, variant
from pymal.caching import kept, kept_by_arguments
from pymal.language.system import System
from pymal.lowering.assembly import IndexTable, Registers, assemble, hoistable
from pymal.lowering.channels import Channel, Wiring, split, wire
from pymal.lowering.steps import Assignments
from pymal.lowering.timed import PORTS, Ports, before_events
from pymal.symbolic import graph
from pymal.symbolic.graph import Node
from pymal.symbolic.timed import timed_parts

# A system is unrolled up to this many scalar operations, or this many for each of its nodes.
_FEW_OPERATIONS = 420
_SHORT_LOOP = 2.5


@dataclass(frozen=True, eq=False)
class Lowered:
    """A program and what it needs from each run.

    Attributes
    ----------
    inputs
        The constant, parameter or table that goes into each of the first registers.
    arrays
        The first register of each constant or parameter that is an array. These come next.
    settings
        For each channel: nesting depth, hazards, and whether the system's rescaling covers it.
    unsteady
        The channels that vary before t0 even if the history is constant.
    divisible
        The channels with one delay and several mortalities. If that delay is a density, each entry
        needs its own weights: see `lower_apart`.
    looped
        Whether any instruction may act on an array.
    """

    program: Program
    inputs: tuple[Node, ...]
    arrays: dict[Node, int]
    channels: tuple[Channel, ...]
    settings: tuple[ChannelSettings, ...]
    unsteady: tuple[int, ...]
    divisible: tuple[Channel, ...]
    looped: bool


@kept
def lower(system: System) -> Lowered:
    return _lowered(system.scalar if is_small(system) else system, system.noises)


@kept_by_arguments(4)
def lower_apart(system: System, terms: tuple[Node, ...]) -> Lowered:
    """As `lower`, with a channel for each entry of these delayed terms."""
    return _lowered(split(system, set(terms)), system.noises)


def is_small(system: System) -> bool:
    """Whether an instruction for each entry is faster than loops."""
    return not system.shaped or system.operations <= max(
        _FEW_OPERATIONS, _SHORT_LOOP * len(system.nodes)
    )


def _lowered(system: System, noises: tuple[str, ...]) -> Lowered:
    wiring, ports = wire(system), Ports(system)
    sections = _sections(system, wiring, ports)
    distinct = dict.fromkeys(sections.values())
    # A step with queues evaluates its rates five times, at only two new times.
    drivers = _drivers(sections[Section.FIRST]) if system.timed else []
    nodes = graph.ordered(node for section in distinct for _, node in section)
    given = [node for node in nodes if node.op in ("constant", "parameter", "table")]
    registers, table = Registers(), IndexTable()
    loaded = {n: registers.take(n.size) for n in sorted(given, key=lambda node: node.size > 1)}
    known = _fixed_places(noises, nodes) | loaded
    parameters = registers.end

    invariant = hoistable(node for section in distinct for _, node in section)
    setup = [(registers.take(node.size), node) for node in invariant if node not in known]
    persistent = registers.end
    registers.end += ports.count
    driven = [(registers.take(node.size), node) for node in drivers]
    scratch = registers.end

    def placed(place: Place) -> Place:
        return (Bank.REGISTERS, persistent + place[1]) if place[0] == PORTS else place

    code = {Section.SETUP: assemble(setup, known, scratch, table)}
    known = {node: placed(place) for node, place in known.items()}
    known |= {node: place for place, node in setup}
    code[Section.DRIVERS] = assemble(driven, known, scratch, table)
    known |= {node: place for place, node in driven}
    assembled = {
        section: assemble([(placed(p), node) for p, node in section], known, scratch, table)
        for section in distinct
    }
    code |= {number: assembled[section] for number, section in sections.items()}

    program = Program(
        [code[number][0] for number in range(len(code))],
        states=system.size + sum(rate.size for rate in wiring.hazard_rates),
        parameters=parameters,
        persistent=persistent,
        registers=max(1, *(registers for _, registers in code.values())),
        noises=len(noises),
        channels=len(wiring.channels),
        outputs=system.output_size,
        widths=[term.size for term in wiring.terms],
        indices=table.array,
        signs=ports.signs,
        timed=ports.entries,
        drivers=scratch - persistent - ports.count,
    )
    return Lowered(
        program,
        inputs=tuple(node for node in loaded if node.size == 1),
        arrays={node: first for node, (_, first) in loaded.items() if node.size > 1},
        channels=tuple(wiring.channels),
        settings=_settings(system, wiring),
        unsteady=tuple(
            c
            for c, channel in enumerate(wiring.channels)
            if channel.term.depends & graph.ON_TIME and not channel.steady
        ),
        divisible=tuple(c for c in wiring.channels if c.delay.size == 1 < c.mortality.size),
        looped=system.shaped,
    )


def _sections(system: System, wiring: Wiring, ports: Ports) -> dict[int, Assignments]:
    def into(bank: int, nodes: list[Node]) -> tuple[tuple[Place, Node], ...]:
        return tuple(((bank, i), node) for i, node in zip(graph.starts(nodes), nodes, strict=True))

    count = len(system.rates) + len(wiring.hazard_rates)
    roots = [*system.drift, *wiring.hazard_rates, *system.rates, *wiring.hazard_rates]
    sections: dict[int, Assignments] = {}
    for present in (False, True):
        if not present or wiring.channels:
            rates, stored, terms = wiring.connect([*roots, *ports.roots], present=present)
            if system.timed:
                finishing = ports.finishing(rates[len(roots) :])
                rates, stored, terms = (
                    graph.substitute(nodes, finishing) for nodes in (rates, stored, terms)
                )
        told = rates[len(roots) :]
        signs, sampled = ports.checked(told), ports.sampled(told)
        record = tuple((channel_value(c), node) for c, node in enumerate(stored))
        drift = into(Bank.RESULT, rates[:count]) + sampled
        sections[variant(Section.STAGE, present=present)] = drift
        sections[variant(Section.FIRST, present=present)] = drift + record + signs
        sections[variant(Section.RECORD, present=present)] = record
        sections[variant(Section.NOISY, present=present)] = (
            into(Bank.RESULT, rates[count : 2 * count]) + sampled + record + signs
        )
        if not present:
            moved = ports.transferred(rates[:count]) if system.timed else []
            sections[Section.TRANSFER] = into(Bank.RESULT, moved)
    sections[Section.PAST] = wiring.steady_past()
    sections[Section.PACE] = ports.sampled(told, inflows=False)
    sections[Section.STEADY] = before_events(sections[Section.PACE])

    # Between grid points an output reads its delayed terms interpolated, not summed afresh.
    observed: dict[Node, Node] = {
        c.term: graph.port(Bank.DELAYED, c.first_entry, c.term.size) for c in wiring.channels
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


def _drivers(section: Assignments) -> list[Node]:
    return [part for part in timed_parts(node for _, node in section) if part.args]


def _fixed_places(noises: tuple[str, ...], nodes: list[Node]) -> dict[Node, Place]:
    numbers = {name: i for i, name in enumerate(noises)}
    places: dict[Node, Place] = {}
    for node in nodes:
        if node.op == "state":
            places[node] = (Bank.STATE, node.value)
        elif node.op == "noise":
            found = [numbers[name] for name in graph.noise_names(node)]
            assert found == list(range(found[0], found[0] + node.size)), "noises that overlap"
            places[node] = (Bank.NOISE, found[0])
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
        rescaled = bool(linear) and not all(map(linear.isdisjoint, channel.states))
        rescaled |= any(rows[c].rescaled for c in channel.inner)
        inner = () if channel.steady else channel.inner
        rows.append(ChannelSettings(depth, channel.hazard, rescaled, channel.mortality.size, inner))
    return tuple(rows)
