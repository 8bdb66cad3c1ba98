# Ring buffers of the delayed expressions, and the weighted sums over them.

cdef inline const filter_t* lane_filter(const block_t* block, int64_t c, int lane) noexcept nogil:
    return block.plan.filters[block.row[lane] * block.plan.filter_stride + c]


cdef void choose_filters(block_t* block) noexcept nogil:
    cdef const plan_t* plan = block.plan
    cdef channel_t* channel
    cdef double own
    cdef int64_t c
    cdef int lane, phase
    block.gathered_count = 0
    memset(block.implicit, 0, sizeof(block.implicit))
    for c in range(plan.channels):
        channel = &block.channels[c]
        channel.filter = lane_filter(block, c, 0)
        channel.mixed = False
        for lane in range(LANES):
            channel.mixed |= lane_filter(block, c, lane) != channel.filter
            for phase in range(plan.phases):
                own = lane_filter(block, c, lane).own[phase]
                block.banks[BANK_OWN][(3 * c + phase) * LANES + lane] = own
                block.implicit[phase] |= own != 0.0
        if channel.mixed or not channel.filter.shift:
            block.gathered[block.gathered_count] = channel
            block.gathered_count += 1


cdef void seek(block_t* block) noexcept nogil:
    """Point every channel at the block's step. A lag of whole steps is read in place."""
    cdef int phases = block.plan.phases
    cdef channel_t* channel
    cdef int64_t c
    for c in range(block.plan.channels):
        channel = &block.channels[c]
        channel.head = slot(channel, phases, block.step)
        block.banks[BANK_CHANNELS + 2 * c + 1] = channel.head
        if channel.mixed or not channel.filter.shift:
            block.banks[BANK_CHANNELS + 2 * c] = channel.total
        else:
            block.banks[BANK_CHANNELS + 2 * c] = slot(
                channel, phases, block.step - channel.filter.shift
            )


cdef inline void turn_rings(block_t* block, int phases) noexcept nogil:
    """Go on to the next step."""
    cdef double** banks = block.banks + BANK_CHANNELS
    cdef channel_t* channel = block.channels
    cdef double* following
    cdef int64_t _, i
    block.step += 1
    for _ in range(block.plan.channels):
        following = channel.head + phases * LANES
        channel.head = banks[1] = channel.ring if following == channel.end else following
        if banks[0] != channel.total:
            following = banks[0] + phases * LANES
            banks[0] = channel.ring if following == channel.end else following
        banks += 2
        channel += 1
    if block.gathered_count and block.step & (LEAF - 1) == 0:
        for i in range(block.gathered_count):
            channel = block.gathered[i]
            if channel.filter.levels:
                summarise_leaf(channel, phases, (block.step + STEP_BIAS) // LEAF - 1)
                expand_leaf(channel, phases, (block.step + STEP_BIAS) // LEAF, False)


cdef inline const double* behind(const channel_t* channel, int64_t back) noexcept nogil:
    cdef int64_t position = (channel.head - channel.ring) - back * LANES
    return (channel.end if position < 0 else channel.ring) + position


cdef void sum_shared_taps(const block_t* block, channel_t* channel, int phase) noexcept nogil:
    cdef const filter_t* f = channel.filter
    cdef const vec* source
    cdef vec total[VECS]
    cdef int64_t i
    cdef int v
    if f.levels:
        source = <vec*>channel.tree + ((block.step & (LEAF - 1)) * block.plan.phases + phase) * VECS
        for v in range(VECS):
            total[v] = source[v]
    else:
        for v in range(VECS):
            total[v] = splat(0.0)
    for i in range(f.first_tap[phase], f.first_tap[phase + 1]):
        source = <const vec*>behind(channel, f.taps[i].back)
        for v in range(VECS):
            total[v] = vec_fma(splat(f.taps[i].weight), source[v], total[v])
    for v in range(VECS):
        (<vec*>channel.total)[phase * VECS + v] = total[v]


cdef void sum_lane_taps(const block_t* block, channel_t* channel, int phase) noexcept nogil:
    cdef const filter_t* f
    cdef double total
    cdef int64_t i
    cdef int lane
    for lane in range(LANES):
        f = lane_filter(block, channel - block.channels, lane)
        total = 0.0
        for i in range(f.first_tap[phase], f.first_tap[phase + 1]):
            total = scalar_fma(f.taps[i].weight, behind(channel, f.taps[i].back)[lane], total)
        channel.total[phase * LANES + lane] = total


cdef inline void gather(block_t* block, int phase) noexcept nogil:
    """Form the sums for one phase. Later phases need the channels' values at the step's start."""
    cdef int64_t i
    for i in range(block.gathered_count):
        if block.gathered[i].mixed:
            sum_lane_taps(block, block.gathered[i], phase)
        else:
            sum_shared_taps(block, block.gathered[i], phase)
