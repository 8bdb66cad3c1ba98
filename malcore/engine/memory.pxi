# One allocation holds all that a block needs.
# Uses: register.

from libc.stdint cimport int64_t, uint32_t
from libc.string cimport memcpy

from malcore._layout.block cimport MAX_LANES, block_t, channel_t, scratch_t
from malcore._layout.books cimport books_t
from malcore._layout.code cimport (
    BANK_CHANNELS,
    BANK_CLOCK,
    BANK_DELAYED,
    BANK_NOISE,
    BANK_PRESENT,
    BANK_REGISTERS,
    BANK_RESULT,
    BANK_STATE,
    CLOCK_READINGS,
    MAX_PHASES,
    MAX_SLOPES,
    TIMED_SAMPLED,
    bank_count,
)
from malcore._layout.lanes cimport LANES, VECS, wide
from malcore._layout.plan cimport STREAM_WORDS, plan_t
from malcore._layout.waits cimport cohort_t, line_t


cdef extern from "engine/fences.h" nogil:
    const int64_t FENCE_BYTES
    void fence_raise(size_t start, int64_t size)

ctypedef struct memory_t:
    size_t base  # 0 while measuring
    int64_t used


cdef void* memory_take(memory_t* memory, int64_t size) noexcept nogil:
    cdef size_t start = memory.base + memory.used
    cdef int64_t room = (size + FENCE_BYTES + 63) // 64 * 64
    if memory.base:
        fence_raise(start + size, room - size)
    memory.used += room
    return <void*>start


cdef double* memory_registers(memory_t* memory, int64_t count) noexcept nogil:
    return <double*>memory_take(memory, register_vectors(count) * sizeof(wide))


cdef void memory_place_state(memory_t* memory, block_t* block) noexcept nogil:
    cdef int64_t states = block.plan.size.states
    cdef int i
    block.state.now = memory_registers(memory, states)
    block.state.following = block.state.previous = memory_registers(memory, states)
    block.guard.floors = memory_registers(memory, states)
    for i in range(MAX_SLOPES):
        block.state.slopes[i] = memory_registers(memory, states)
    block.state.middle = memory_registers(memory, states)


cdef void memory_place_streams(memory_t* memory, block_t* block) noexcept nogil:
    cdef const plan_t* plan = block.plan
    cdef int64_t groups = (plan.streams.count * LANES + MAX_LANES - 1) // MAX_LANES
    block.streams.words = <uint32_t*>memory_take(
        memory, groups * STREAM_WORDS * MAX_LANES * sizeof(uint32_t)
    )
    block.streams.first = memory_registers(memory, plan.size.noises)
    block.streams.second = memory_registers(memory, plan.size.noises)
    block.streams.total = memory_registers(memory, plan.size.noises)


cdef void memory_place_output(memory_t* memory, block_t* block) noexcept nogil:
    cdef int phase
    for phase in range(MAX_PHASES):
        block.output.observed[phase] = memory_registers(memory, block.plan.size.delayed)
    block.output.delayed = memory_registers(memory, block.plan.size.delayed)


cdef void memory_place_kernel(memory_t* memory, block_t* block) noexcept nogil:
    """The channels' banks are pointed at their rings when a block starts."""
    cdef const plan_t* plan = block.plan
    cdef int64_t size = bank_count(plan.size.channels) * sizeof(double*)
    cdef double* fixed[BANK_CHANNELS]
    block.kernel.banks = <double**>memory_take(memory, size)
    block.kernel.shifted_banks = <double**>memory_take(memory, size)
    fixed[BANK_REGISTERS] = memory_registers(memory, plan.size.registers)
    fixed[BANK_CLOCK] = memory_registers(memory, MAX_PHASES * CLOCK_READINGS)
    fixed[BANK_PRESENT] = memory_registers(memory, MAX_PHASES * plan.size.delayed)
    fixed[BANK_NOISE] = block.streams.first
    fixed[BANK_DELAYED] = block.output.delayed
    fixed[BANK_STATE] = fixed[BANK_RESULT] = NULL
    if memory.base:
        memcpy(block.kernel.banks, fixed, sizeof(fixed))


cdef void memory_place_scratch(
    memory_t* memory, scratch_t* scratch, const plan_t* plan
) noexcept nogil:
    cdef int64_t states = plan.size.states
    cdef int phase
    scratch.stage = memory_registers(memory, states)
    scratch.changed = memory_registers(memory, states)
    scratch.interpolated = memory_registers(memory, states)
    scratch.derived = memory_registers(memory, plan.size.outputs)
    scratch.history.state = memory_registers(memory, states)
    for phase in range(plan.past.phases if plan.past.has_hazards else 0):
        scratch.history.rates[phase] = memory_registers(memory, states)
    scratch.probe.drift = memory_registers(memory, states)
    scratch.probe.sizes = memory_registers(memory, states)
    scratch.probe.direction = memory_registers(memory, states)
    scratch.probe.nudged = memory_registers(memory, states)
    scratch.probe.coarse_drift = memory_registers(memory, states)
    scratch.probe.fine_drift = memory_registers(memory, states)


cdef void memory_place_past(memory_t* memory, block_t* block) noexcept nogil:
    cdef const plan_t* plan = block.plan
    cdef channel_t unplaced
    cdef channel_t* channel
    cdef int64_t c, length
    block.past.channels = <channel_t*>memory_take(memory, plan.size.channels * sizeof(channel_t))
    block.past.summed = <channel_t**>memory_take(memory, plan.size.channels * sizeof(channel_t*))
    for c in range(plan.size.channels):
        channel = &block.past.channels[c] if memory.base else &unplaced
        channel.width = plan.past.channels[c].width
        channel.ring.cell = channel.width * LANES
        channel.ring.capacity = plan.past.channels[c].capacity
        length = channel.ring.capacity * plan.past.phases * channel.width
        channel.sums = memory_registers(memory, MAX_PHASES * channel.width)
        channel.tree = memory_registers(memory, plan.past.channels[c].tree_size * channel.width)
        channel.ring.start = memory_registers(memory, length)
        channel.ring.end = <double*>(<size_t>channel.ring.start + length * LANES * sizeof(double))


cdef void memory_place_timed(memory_t* memory, block_t* block) noexcept nogil:
    cdef const plan_t* plan = block.plan
    cdef int64_t count = plan.size.timed, capacity, i
    cdef void* cohorts
    block.timed.books = memory_take(memory, count * VECS * sizeof(books_t))
    block.timed.lines = <line_t*>memory_take(memory, count * LANES * sizeof(line_t))
    block.timed.samples = memory_registers(memory, MAX_SLOPES * TIMED_SAMPLED * count)
    block.timed.change = memory_registers(memory, plan.size.states)
    for i in range(count * LANES):
        capacity = plan.timed.entries[i // LANES].capacity
        cohorts = memory_take(memory, capacity * sizeof(cohort_t))
        if memory.base:
            block.timed.lines[i].cohorts = <cohort_t*>cohorts
            block.timed.lines[i].capacity = capacity


cdef int64_t memory_arrange(block_t* block, char* start) noexcept nogil:
    """Lay the block out from `start`, aligned to 64, and return its size. NULL only measures."""
    cdef memory_t memory = memory_t(<size_t>start, 0)
    memory_place_output(&memory, block)
    memory_place_streams(&memory, block)
    memory_place_kernel(&memory, block)
    memory_place_state(&memory, block)
    memory_place_scratch(&memory, &block.scratch, block.plan)
    memory_place_past(&memory, block)
    if block.plan.size.timed:
        memory_place_timed(&memory, block)
    return memory.used
