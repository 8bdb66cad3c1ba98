# White noise for a step: the Wiener increment divided by dt.
# Uses: register.

from libc.math cimport sqrt
from libc.stdint cimport int64_t, uint32_t, uint64_t

from malcore._layout.block cimport MAX_LANES, block_t, streams_t
from malcore._layout.code cimport BANK_NOISE
from malcore._layout.lanes cimport LANES
from malcore._layout.plan cimport KEY_WORDS, STREAM_WORDS, plan_t


cdef extern from "engine/normals.h" nogil:
    void normals_seed(uint32_t* words, int stride, const uint64_t* key, uint64_t path)
    void normals_draw_pair(uint32_t* words, double* first, double* second, double scale)


cdef void noise_draw_lanes(
    uint32_t* words, double* first, double* second, double scale
) noexcept nogil:
    normals_draw_pair(words, first, second, scale)


cdef inline bint noise_is_grouped(const block_t* block) noexcept nogil:
    return LANES == 1 and block.plan.streams.draw_group != NULL


cdef inline int noise_word_stride(const block_t* block) noexcept nogil:
    return MAX_LANES if noise_is_grouped(block) else LANES


cdef inline uint32_t* noise_words(const block_t* block, int64_t stream) noexcept nogil:
    cdef int64_t place = stream % MAX_LANES
    if noise_is_grouped(block):
        return block.streams.words + (stream - place) * STREAM_WORDS + place
    return block.streams.words + stream * STREAM_WORDS * LANES


cdef void noise_seed(block_t* block) noexcept nogil:
    cdef const plan_t* plan = block.plan
    cdef int64_t s
    cdef int lane
    register_clear(block.streams.first, plan.size.noises)
    register_clear(block.streams.second, plan.size.noises)
    block.kernel.banks[BANK_NOISE] = block.streams.first
    for s in range(plan.streams.count):
        for lane in range(LANES):
            normals_seed(
                noise_words(block, s) + lane, noise_word_stride(block),
                plan.streams.keys + s * KEY_WORDS, block.lanes.path[lane],
            )


cdef void noise_draw_groups(block_t* block, double scale) noexcept nogil:
    cdef const plan_t* plan = block.plan
    cdef double first[MAX_LANES]
    cdef double second[MAX_LANES]
    cdef int64_t s = 0, i
    while s < plan.streams.count:
        plan.streams.draw_group(noise_words(block, s), first, second, scale)
        for i in range(min(<int64_t>MAX_LANES, plan.streams.count - s)):
            block.streams.first[plan.streams.noises[s + i]] = first[i]
            block.streams.second[plan.streams.noises[s + i]] = second[i]
        s += MAX_LANES


cdef void noise_draw_pairs(block_t* block) noexcept nogil:
    cdef const plan_t* plan = block.plan
    cdef double scale = 1.0 / sqrt(plan.grid.dt * plan.streams.substeps)
    cdef int64_t s, at
    if noise_is_grouped(block):
        noise_draw_groups(block, scale)
        return
    for s in range(plan.streams.count):
        at = plan.streams.noises[s] * LANES
        normals_draw_pair(
            noise_words(block, s), block.streams.first + at, block.streams.second + at, scale
        )


cdef void noise_add_substeps(block_t* block) noexcept nogil:
    """The increments of a finer run, added up: the same Brownian path at a coarser step."""
    cdef streams_t* streams = &block.streams
    cdef int64_t noises = block.plan.size.noises, _
    register_clear(streams.total, noises)
    for _ in range(block.plan.streams.substeps // 2):
        noise_draw_pairs(block)
        register_add_scaled(streams.total, streams.total, 1.0, streams.first, noises)
        register_add_scaled(streams.total, streams.total, 1.0, streams.second, noises)


cdef inline void noise_draw(block_t* block) noexcept nogil:
    if block.plan.streams.substeps > 1:
        noise_add_substeps(block)
        block.kernel.banks[BANK_NOISE] = block.streams.total
    elif block.step & 1:
        block.kernel.banks[BANK_NOISE] = block.streams.second
    else:
        noise_draw_pairs(block)
        block.kernel.banks[BANK_NOISE] = block.streams.first
