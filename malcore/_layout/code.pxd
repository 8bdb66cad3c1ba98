# A program: its instructions, the banks that their operands live in, and its sections.

from libc.stdint cimport int32_t, int64_t


cdef extern from "engine/instructions.h" nogil:
    enum:
        MAX_OPERANDS
        OPCODE_EACH
        OPCODE_TAKE
        OPCODE_SUM
        OPCODE_MATMUL
        OPCODE_SPARSE
        OPCODE_LOOK_UP
    ctypedef struct place_t:
        int32_t bank, index
    ctypedef struct instruction_t:
        int32_t opcode
        place_t result
        place_t operands[MAX_OPERANDS]
        int32_t count, operation, terms, channel, indices, singles, columns, extent
    ctypedef struct tables_t:
        const double* data
        const int64_t* starts
        int64_t count
        const int32_t* indices

# The points of a step at which a channel (a delayed expression) can be stored. A ring of one
# phase stores the start alone.
cdef enum:
    PHASE_START = 0
    PHASE_MIDDLE = 1
    PHASE_END = 2
    MAX_PHASES = 3

cdef enum:
    BANK_REGISTERS
    BANK_CLOCK  # for a whole step, one set of readings a phase
    BANK_NOISE
    BANK_STATE
    BANK_RESULT
    BANK_DELAYED  # the entries of all delayed terms, end to end, for outputs
    BANK_PRESENT  # the weight of each such entry's present value. Banks from here on have phases.
    BANK_CHANNELS  # and on, CHANNEL_BANKS a channel, each with the channel's width a phase

cdef enum:
    CHANNEL_SUM  # holds the weighted sum of its past
    CHANNEL_VALUE  # takes its present value
    CHANNEL_BANKS

cdef enum:
    CLOCK_TIME
    CLOCK_INSIDE  # the time, nudged into the step
    CLOCK_READINGS

# The first four sections are each followed by a variant: see `section_variant`.
cdef enum:
    SECTION_STAGE = 0  # drift
    SECTION_FIRST = 2  # drift and channels
    SECTION_RECORD = 4  # channels
    SECTION_NOISY = 6  # rates with noise, and channels
    SECTION_OBSERVE = 8  # delayed terms
    SECTION_OUTPUTS = 9
    SECTION_AFTER_STEP = 10
    SECTION_PACE = 11  # speeds and mortalities of timed states
    SECTION_STEADY = 12  # the same, as the history leaves them at t0
    SECTION_TRANSFER = 13  # the change of each state, if the released ports hold amounts
    SECTION_DRIVERS = 14  # work on the time alone, which runs when the clock is set
    SECTION_PAST = 15  # channels whose past differs from their expression
    SECTION_SETUP = 16  # work on parameters alone
    SECTION_JUMPS = 17  # and on, one a jump

# Ports are registers that the engine reads or writes too. First come the signs: values that must
# not be negative, which FIRST and NOISY write. Then come these, each for all timed entries.
cdef enum:
    TIMED_SPEED
    TIMED_MORTALITY
    TIMED_INFLOW
    TIMED_RELEASED  # the rate at which those who were there finish; the engine writes from here on
    TIMED_PASSING  # the share of the inflow that finishes within the step
    TIMED_PORTS

cdef enum:
    TIMED_SAMPLED = TIMED_RELEASED  # the ports that go with each drift

cdef enum:
    MAX_SLOPES = 4  # that a method keeps of a step

ctypedef void (*native_t)(double** banks, int64_t shift) noexcept nogil

# Returns whether a new state is outside its bounds.
ctypedef bint (*whole_step_t)(
    double** banks, const double* x, double* middle, double* following, double** slopes,
    const double* floors, double dt, double sixth,
) noexcept nogil

ctypedef struct piece_t:
    native_t native  # or NULL, to interpret the code
    const instruction_t* code
    int64_t count

ctypedef struct section_t:
    const piece_t* pieces
    int64_t count
    bint reads_past

ctypedef struct sizes_t:
    int64_t states, parameters, registers, noises, channels, outputs
    int64_t delayed  # the channels' widths, added up
    int64_t first_port, signs, timed
    int64_t drivers  # registers after the ports, which SECTION_DRIVERS fills


cdef inline int64_t channel_bank(int64_t channel, int which) noexcept nogil:
    return BANK_CHANNELS + CHANNEL_BANKS * channel + which


cdef inline int64_t bank_count(int64_t channels) noexcept nogil:
    return BANK_CHANNELS + CHANNEL_BANKS * channels


cdef inline int64_t present_index(int64_t entry, int phase) noexcept nogil:
    return MAX_PHASES * entry + phase


cdef inline int64_t timed_register(const sizes_t* size, int which) noexcept nogil:
    return size.first_port + size.signs + which * size.timed


cdef inline int64_t section_variant(int64_t section, bint with_present) noexcept nogil:
    """Only a lag shorter than a step gives the present value weight, so others skip that term."""
    return section + 1 if with_present else section
