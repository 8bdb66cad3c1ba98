# One allocation holds all that a block needs.

cdef extern from "engine/fences.h" nogil:
    const int64_t FENCE_BYTES
    void raise_fence(size_t start, int64_t size)

ctypedef struct arena_t:
    size_t base
    int64_t used


cdef void* take(arena_t* arena, int64_t size) noexcept nogil:
    cdef size_t start = arena.base + arena.used
    cdef int64_t room = (size + FENCE_BYTES + 63) // 64 * 64
    if arena.base:
        raise_fence(start + size, room - size)
    arena.used += room
    return <void*>start


cdef double* take_registers(arena_t* arena, int64_t count) noexcept nogil:
    return <double*>take(arena, count * LANES * sizeof(double))


cdef int64_t arrange(block_t* block, char* memory) noexcept nogil:
    """Lay the block out in `memory`, aligned to 64, and return its size. NULL only measures."""
    cdef const plan_t* plan = block.plan
    cdef arena_t arena = arena_t(<size_t>memory, 0)
    cdef int64_t n = plan.states, banks = BANK_CHANNELS + 2 * plan.channels, c, length
    cdef channel_t unplaced
    cdef channel_t* channel
    cdef double* fixed[BANK_CHANNELS]
    cdef int stage
    block.banks = <double**>take(&arena, banks * sizeof(double*))
    block.shifted = <double**>take(&arena, banks * sizeof(double*))
    block.channels = <channel_t*>take(&arena, plan.channels * sizeof(channel_t))
    block.gathered = <channel_t**>take(&arena, plan.channels * sizeof(channel_t*))
    block.words = <uint32_t*>take(&arena, 4 * plan.streams * LANES * sizeof(uint32_t))
    fixed[BANK_REGISTERS] = take_registers(&arena, plan.registers)
    fixed[BANK_CLOCK] = take_registers(&arena, 6)
    fixed[BANK_NOISE] = block.noise = take_registers(&arena, 3 * plan.noises)
    fixed[BANK_STATE] = block.x = take_registers(&arena, n)
    block.other = take_registers(&arena, n)
    block.floors = take_registers(&arena, n)
    for stage in range(4):
        block.k[stage] = take_registers(&arena, n)
    block.y = take_registers(&arena, n)
    fixed[BANK_RESULT] = block.result = take_registers(&arena, max(n, plan.outputs))
    fixed[BANK_OWN] = take_registers(&arena, 3 * plan.channels)
    fixed[BANK_DELAYED] = block.observed = take_registers(&arena, 4 * plan.channels)
    if memory:
        memcpy(block.banks, fixed, sizeof(fixed))
    for c in range(plan.channels):
        channel = &block.channels[c] if memory else &unplaced
        length = plan.channel_plans[c].capacity * plan.phases
        channel.total = take_registers(&arena, 3)
        channel.tree = take_registers(&arena, plan.channel_plans[c].tree_size)
        channel.ring = take_registers(&arena, length)
        channel.end = <double*>(<size_t>channel.ring + length * LANES * sizeof(double))
    return arena.used
