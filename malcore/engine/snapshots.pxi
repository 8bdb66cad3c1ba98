# All that a run needs to carry on, as one row of doubles that no lane count or build shapes:
# the states; for each stream its four words and the normal in hand; for each channel its last
# `window` steps, oldest first.

cdef inline double* exchange(double* kept, double* live, bint restoring) noexcept nogil:
    if restoring:
        live[0] = kept[0]
    else:
        kept[0] = live[0]
    return kept + 1


cdef void exchange_lane(block_t* block, int lane, double* kept, bint restoring) noexcept nogil:
    cdef const plan_t* plan = block.plan
    cdef uint32_t* words
    cdef int64_t i, j
    for i in range(plan.states):
        kept = exchange(kept, block.x + i * LANES + lane, restoring)
    for i in range(plan.streams):
        words = block.words + 4 * i * LANES + lane
        for j in range(4):
            if not restoring:
                kept[j] = words[j * LANES]
            else:
                words[j * LANES] = <uint32_t>kept[j] if 0.0 <= kept[j] < 4294967296.0 else 0
        kept = exchange(
            kept + 4, block.noise + (plan.noises + plan.stream_noise[i]) * LANES + lane, restoring
        )
    for i in range(plan.channels):
        for j in range(plan.channel_plans[i].window * plan.phases, 0, -1):
            kept = exchange(kept, <double*>behind(&block.channels[i], j) + lane, restoring)


cdef void take_snapshot(block_t* block) noexcept nogil:
    cdef int lane
    for lane in range(block.used):
        exchange_lane(block, lane, block.snapshot + lane * block.plan.snapshot_size, False)


cdef void restore_snapshot(block_t* block) noexcept nogil:
    cdef const plan_t* plan = block.plan
    cdef int64_t c, run
    cdef int lane
    block.step = plan.first_step
    seek(block)
    for lane in range(LANES):
        run = min(lane, block.used - 1)
        exchange_lane(block, lane, <double*>block.restored + run * plan.snapshot_size, True)
    for c in range(plan.channels):
        if block.channels[c].filter.levels:
            rebuild_tree(&block.channels[c], plan.phases, block.step)
