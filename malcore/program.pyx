"""The register program of a model, and the places that its instructions can name."""

import hashlib

import numpy as np

from malcore.operations import OPERATIONS

cimport cython
from libc.stdint cimport int32_t, int64_t

from malcore._checks cimport LARGEST_COUNT, Owner, array_t, bounded
from malcore._layout cimport code
from malcore._layout.code cimport instruction_t, piece_t, place_t, section_t

__all__ = [
    "ARRAY_OPCODES",
    "INSTRUCTION_WORDS",
    "Bank",
    "Port",
    "Program",
    "Section",
    "channel_of",
    "channel_sum",
    "channel_value",
    "clock",
    "phase_stride",
    "present_weight",
    "variant",
]

INSTRUCTION_WORDS = sizeof(instruction_t) // sizeof(int32_t)

# engine/instructions.h describes them.
ARRAY_OPCODES = {
    "each": code.OPCODE_EACH,
    "take": code.OPCODE_TAKE,
    "sum": code.OPCODE_SUM,
    "matmul": code.OPCODE_MATMUL,
    "sparse_product": code.OPCODE_SPARSE,
    "look_up": code.OPCODE_LOOK_UP,
}


class Bank:
    """Where an operand lives. _layout/code.pxd describes the banks."""

    REGISTERS = code.BANK_REGISTERS
    CLOCK = code.BANK_CLOCK
    NOISE = code.BANK_NOISE
    STATE = code.BANK_STATE
    RESULT = code.BANK_RESULT
    DELAYED = code.BANK_DELAYED
    PRESENT = code.BANK_PRESENT
    CHANNELS = code.BANK_CHANNELS


class Section:
    """The parts of a program. _layout/code.pxd describes them."""

    STAGE = code.SECTION_STAGE
    FIRST = code.SECTION_FIRST
    RECORD = code.SECTION_RECORD
    NOISY = code.SECTION_NOISY
    OBSERVE = code.SECTION_OBSERVE
    OUTPUTS = code.SECTION_OUTPUTS
    AFTER_STEP = code.SECTION_AFTER_STEP
    PACE = code.SECTION_PACE
    STEADY = code.SECTION_STEADY
    TRANSFER = code.SECTION_TRANSFER
    DRIVERS = code.SECTION_DRIVERS
    PAST = code.SECTION_PAST
    SETUP = code.SECTION_SETUP
    JUMPS = code.SECTION_JUMPS


class Port:
    """What the program and the engine tell each other of a timed state: see _layout/code.pxd."""

    SPEED = code.TIMED_SPEED
    MORTALITY = code.TIMED_MORTALITY
    INFLOW = code.TIMED_INFLOW
    RELEASED = code.TIMED_RELEASED
    PASSING = code.TIMED_PASSING
    COUNT = code.TIMED_PORTS


def variant(int64_t section, *, bint present):
    """STAGE, FIRST, RECORD or NOISY, with or without the weight of the present value."""
    return code.section_variant(section, present)


def channel_of(int64_t bank):
    """The channel that owns a bank from `Bank.CHANNELS` on."""
    return (bank - code.BANK_CHANNELS) // code.CHANNEL_BANKS


def channel_sum(int64_t channel):
    """The place from which to read the weighted sum of a channel's past."""
    return code.channel_bank(channel, code.CHANNEL_SUM), 0


def channel_value(int64_t channel):
    """The place to which to write a channel's present value."""
    return code.channel_bank(channel, code.CHANNEL_VALUE), 0


def present_weight(int64_t entry):
    """The place of the weight of an entry's present value. Channels' entries lie end to end."""
    return code.BANK_PRESENT, code.present_index(entry, code.PHASE_START)


def clock(*, bint inside):
    """The place from which to read the time, or the time nudged `inside` the step."""
    return code.BANK_CLOCK, code.CLOCK_INSIDE if inside else code.CLOCK_TIME


def phase_stride(int64_t bank):
    """How many registers further on a whole step finds an operand at the next phase.

    For a channel's banks, multiply by its width.
    """
    if bank == code.BANK_CLOCK:
        return code.CLOCK_READINGS
    return 1 if bank >= code.BANK_PRESENT else 0


cdef bint has_result(int64_t section) noexcept:
    return section not in (
        code.SECTION_RECORD,
        code.section_variant(code.SECTION_RECORD, True),
        code.SECTION_OBSERVE,
        code.SECTION_PACE,
        code.SECTION_STEADY,
        code.SECTION_DRIVERS,
        code.SECTION_PAST,
        code.SECTION_SETUP,
    )


cdef bint is_writable(int64_t bank) noexcept:
    if bank >= code.BANK_CHANNELS:
        return (bank - code.BANK_CHANNELS) % code.CHANNEL_BANKS == code.CHANNEL_VALUE
    return bank in (code.BANK_REGISTERS, code.BANK_RESULT, code.BANK_DELAYED)


cdef bint overlap(place_t one, int64_t length, place_t other, int64_t other_length) noexcept:
    return (
        one.bank == other.bank
        and one.index < other.index + other_length
        and other.index < one.index + length
    )


@cython.final
cdef class Program(Owner):
    """Checked code, as one array from `malcore.instructions.encode` a section.

    The first `parameters` registers are loaded for each run, those below `persistent` are
    written by the set-up section alone, and the rest are scratch within a section. `widths` are
    the entries of each channel, by default one. `indices` are those that instructions refer to.
    The registers from `persistent` on are the `ports` of the `signs` and the `timed` entries,
    and then the `drivers`, which keep what their section computes from the time.
    """

    def __cinit__(
        self, sections, *, int64_t states, int64_t parameters, int64_t persistent,
        int64_t registers, int64_t noises, int64_t channels, int64_t outputs, widths=None,
        indices=(), int64_t signs=0, int64_t timed=0, int64_t drivers=0,
    ):
        self.size.states = bounded("states", states, 1, LARGEST_COUNT)
        self.size.registers = bounded("registers", registers, 1, LARGEST_COUNT)
        self.persistent = bounded("persistent", persistent, 0, registers)
        self.size.parameters = bounded("parameters", parameters, 0, persistent)
        self.size.noises = bounded("noises", noises, 0, LARGEST_COUNT)
        self.size.channels = bounded("channels", channels, 0, LARGEST_COUNT)
        self.size.outputs = bounded("outputs", outputs, 0, LARGEST_COUNT)
        self.size.first_port = persistent
        self.size.signs = bounded("signs", signs, 0, registers - persistent)
        self.size.timed = bounded(
            "timed", timed, 0, (registers - persistent - signs) // code.TIMED_PORTS
        )
        self.size.drivers = bounded("drivers", drivers, 0, registers - self.ports.stop)
        self.set_widths(widths)
        cdef array_t table = self.copy("indices", indices, np.int32, (-1,))
        self.index_table, self.index_count = <int32_t*>table.data, table.size
        self.indices = np.frombuffer((<char*>table.data)[:table.size * sizeof(int32_t)], np.int32)
        sections = list(sections)
        cdef int64_t count = bounded("sections", len(sections), code.SECTION_JUMPS, LARGEST_COUNT)
        self.layout = <section_t*>self.reserve(count, sizeof(section_t))
        self.pieces = <piece_t*>self.reserve(count, sizeof(piece_t))
        cdef piece_t* piece
        cdef array_t words
        cdef int64_t s, i
        copies = []
        layout = f"{persistent} {signs} {timed} {drivers} {self.widths} {table.size}:"
        digest = hashlib.sha256(layout.encode())
        digest.update(self.indices)
        for s in range(count):
            words = self.copy("code", sections[s], np.int32, (-1, INSTRUCTION_WORDS))
            piece = &self.pieces[s]
            piece.code, piece.count = <instruction_t*>words.data, words.shape[0]
            self.layout[s] = section_t(piece, piece.count > 0, False)
            for i in range(piece.count):
                self.check(&piece.code[i], s)
            text = (<char*>piece.code)[:piece.count * sizeof(instruction_t)]
            copies.append(np.frombuffer(text, np.int32).reshape(piece.count, INSTRUCTION_WORDS))
            if s < code.SECTION_SETUP:
                digest.update(b"%d:" % piece.count + text)
        self.sections = tuple(copies)
        self.digest = digest.hexdigest()

    @property
    def states(self):
        return self.size.states

    @property
    def parameters(self):
        return self.size.parameters

    @property
    def registers(self):
        return self.size.registers

    @property
    def noises(self):
        return self.size.noises

    @property
    def channels(self):
        return self.size.channels

    @property
    def outputs(self):
        return self.size.outputs

    @property
    def signs(self):
        return self.size.signs

    @property
    def timed(self):
        return self.size.timed

    @property
    def ports(self):
        return range(self.persistent, code.timed_register(&self.size, code.TIMED_PORTS))

    @property
    def lasting(self):
        """The registers that are read after the section that writes them."""
        return range(self.persistent, self.ports.stop + self.size.drivers)

    cdef set_widths(self, widths):
        cdef int64_t count = self.size.channels, c
        given = (1,) * count if widths is None else tuple(widths)
        bounded("widths", len(given), count, count)
        self.first_entries = <int64_t*>self.reserve(count, sizeof(int64_t))
        for c in range(count):
            self.size.delayed += bounded("width", given[c], 1, LARGEST_COUNT - self.size.delayed)
            self.first_entries[c + 1] = self.size.delayed
        self.widths = tuple([
            self.first_entries[c + 1] - self.first_entries[c] for c in range(count)
        ])

    cdef int64_t bank_size(self, int64_t bank, int64_t section) noexcept:
        if bank == code.BANK_REGISTERS:
            return self.size.registers
        if bank == code.BANK_CLOCK:
            return code.CLOCK_READINGS
        if bank == code.BANK_NOISE:
            return self.size.noises
        if bank == code.BANK_STATE:
            return self.size.states
        if bank == code.BANK_RESULT and section == code.SECTION_OUTPUTS:
            return self.size.outputs
        if bank == code.BANK_RESULT:
            return self.size.states if has_result(section) else 0
        if bank == code.BANK_DELAYED:
            return self.size.delayed
        if bank == code.BANK_PRESENT:
            # The engine adds the phase, so an instruction may name no later one.
            return code.present_index(self.size.delayed - 1, code.PHASE_START) + 1
        if not code.BANK_CHANNELS <= bank < code.bank_count(self.size.channels):
            return 0
        cdef int64_t channel = channel_of(bank)
        return self.first_entries[channel + 1] - self.first_entries[channel]

    cdef check_place(self, place_t place, int64_t extent, int64_t section):
        cdef int64_t size = self.bank_size(place.bank, section)
        if not 0 <= place.index <= size - extent:
            raise ValueError(
                f"Section {section}: {extent} from index {place.index} must lie between 0 and the "
                f"end of bank {place.bank}, which has {size} registers."
            )
        self.reads_clock |= place.bank == code.BANK_CLOCK
        self.drivers_read_inside |= (
            section == code.SECTION_DRIVERS and place.bank == code.BANK_CLOCK
            and place.index + extent > code.CLOCK_INSIDE
        )
        self.observes |= place.bank == code.BANK_DELAYED and section == code.SECTION_OUTPUTS
        self.layout[section].reads_past |= place.bank >= code.BANK_CHANNELS

    cdef check_indices(self, int64_t first, int64_t count, int64_t end):
        """The `count` indices from `first` must exist, and lie before `end`."""
        cdef int64_t i
        bounded("start of the indices", first, 0, self.index_count - count)
        for i in range(first, first + count):
            bounded("index", self.index_table[i], 0, end - 1)

    cdef measure(self, const instruction_t* instruction, int64_t* extents):
        """Check an instruction's numbers, and find how many registers of each operand it reads."""
        cdef int64_t count = bounded("count", instruction.count, 1, LARGEST_COUNT), terms, i
        cdef const int32_t* starts
        cdef int k
        for k in range(code.MAX_OPERANDS):
            extents[k] = 1
        if instruction.opcode == code.OPCODE_EACH:
            bounded("operation", instruction.operation, 0, len(OPERATIONS) - 1)
            bounded("singles", instruction.singles, 0, (1 << code.MAX_OPERANDS) - 1)
            for k in range(OPERATIONS[instruction.operation].arity):
                extents[k] = 1 if instruction.singles >> k & 1 else count
        elif instruction.opcode == code.OPCODE_TAKE:
            extents[0] = bounded("extent", instruction.extent, 1, LARGEST_COUNT)
            self.check_indices(instruction.indices, count, extents[0])
        elif instruction.opcode == code.OPCODE_SUM:
            extents[0] = count * bounded("terms", instruction.terms, 1, LARGEST_COUNT)
        elif instruction.opcode == code.OPCODE_MATMUL:
            terms = bounded("terms", instruction.terms, 1, LARGEST_COUNT)
            if count % bounded("columns", instruction.columns, 1, count):
                raise ValueError(f"columns = {instruction.columns} must divide count = {count}.")
            extents[0] = count // instruction.columns * terms
            extents[1] = terms * instruction.columns
        elif instruction.opcode == code.OPCODE_SPARSE:
            self.check_indices(instruction.indices, count + 1, LARGEST_COUNT)
            starts = self.index_table + instruction.indices
            for i in range(count):
                bounded("start of a row", starts[i], 0, starts[i + 1])
            extents[0] = bounded("entries", starts[count], 1, LARGEST_COUNT)
            extents[1] = bounded("extent", instruction.extent, 1, LARGEST_COUNT)
            self.check_indices(instruction.indices + count + 1, extents[0], extents[1])
        elif instruction.opcode == code.OPCODE_LOOK_UP:
            i = bounded("channel", instruction.channel, 0, self.size.channels - 1)
            bounded("count", count, self.widths[i], self.widths[i])
            for k in range(code.MAX_OPERANDS):
                extents[k] = 1 if instruction.singles >> k & 1 else count
        else:
            bounded("opcode", instruction.opcode, 0, len(OPERATIONS) - 1)
            bounded("count", count, 1, 1)

    cdef check(self, const instruction_t* instruction, int64_t section):
        cdef place_t result = instruction.result, operand
        cdef int64_t extents[code.MAX_OPERANDS]
        cdef int64_t count = instruction.count, lowest
        cdef int k, arity = 0
        self.measure(instruction, extents)
        self.check_place(result, count, section)
        for k in range(code.MAX_OPERANDS):
            self.check_place(instruction.operands[k], extents[k], section)
        if instruction.opcode == code.OPCODE_EACH:
            arity = OPERATIONS[instruction.operation].arity
        elif instruction.opcode == code.OPCODE_LOOK_UP:
            arity = code.MAX_OPERANDS
        elif instruction.opcode > code.OPCODE_EACH:
            arity = 2 if instruction.opcode in (code.OPCODE_MATMUL, code.OPCODE_SPARSE) else 1
        for k in range(arity):
            # Else the result would depend on the width of the vectors.
            operand = instruction.operands[k]
            if overlap(result, count, operand, extents[k]) and not (
                instruction.opcode == code.OPCODE_EACH
                and operand.index == result.index and extents[k] == count
            ):
                raise ValueError(f"Section {section}: a result must not overlap its operand.")
        if not is_writable(result.bank):
            raise ValueError(f"Section {section} writes to bank {result.bank}, which is read-only.")
        if result.bank == code.BANK_REGISTERS:
            lowest = self.size.parameters if section == code.SECTION_SETUP else self.persistent
            bounded("written register", result.index, lowest, self.size.registers - 1)
