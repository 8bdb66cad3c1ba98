# White noise for a step: the Wiener increment divided by dt.

cdef extern from "engine/normals.h" nogil:
    void seed_stream(uint32_t* words, const uint64_t* key, uint64_t path)
    void draw_pair(uint32_t* words, double* first, double* second, double scale)


cdef void seed_streams(block_t* block) noexcept nogil:
    cdef const plan_t* plan = block.plan
    cdef int64_t s
    cdef int lane
    clear(block.noise, 3 * plan.noises)
    block.banks[BANK_NOISE] = block.noise
    for s in range(plan.streams):
        for lane in range(LANES):
            seed_stream(block.words + 4 * s * LANES + lane, plan.stream_keys + 4 * s,
                        block.path[lane])


cdef void draw_pairs(block_t* block) noexcept nogil:
    cdef const plan_t* plan = block.plan
    cdef double scale = 1.0 / sqrt(plan.dt * plan.substeps)
    cdef double* first
    cdef int64_t s
    for s in range(plan.streams):
        first = block.noise + plan.stream_noise[s] * LANES
        draw_pair(block.words + 4 * s * LANES, first, first + plan.noises * LANES, scale)


cdef inline void draw_noise(block_t* block) noexcept nogil:
    cdef int64_t noises = block.plan.noises, _
    cdef double* total
    if block.plan.substeps == 1:
        if block.step & 1 == 0:
            draw_pairs(block)
        block.banks[BANK_NOISE] = block.noise + (block.step & 1) * noises * LANES
        return
    # The increments of a finer run, added up: the same Brownian path at a coarser step.
    total = block.banks[BANK_NOISE] = block.noise + 2 * noises * LANES
    clear(total, noises)
    for _ in range(block.plan.substeps // 2):
        draw_pairs(block)
        add_scaled(total, total, 1.0, block.noise, noises)
        add_scaled(total, total, 1.0, block.noise + noises * LANES, noises)
