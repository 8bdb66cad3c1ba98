# Keeping exponentially large or small quantities in range by scaling a channel's whole past.

cdef void scale_channel(block_t* block, int64_t c, const double* factors) noexcept nogil:
    cdef channel_t* channel = &block.channels[c]
    scale_lanes(channel.ring, factors, (channel.end - channel.ring) // LANES)
    scale_lanes(channel.tree, factors, channel.filter.tree_size)


cdef void reset_gauges(block_t* block) noexcept nogil:
    """Bring each gauge M back near 0. Its channels store expression * exp(M), and scaling them
    by a power of two loses nothing."""
    cdef const plan_t* plan = block.plan
    cdef double factors[LANES]
    cdef double* gauge
    cdef double doublings
    cdef int64_t c, sharing
    cdef int lane
    cdef bint moved
    for c in range(plan.channels):
        if plan.channel_plans[c].gauge < 0:
            continue
        gauge = block.x + plan.channel_plans[c].gauge * LANES
        moved = False
        for lane in range(LANES):
            factors[lane] = 1.0
            if 16.0 < fabs(gauge[lane]) < 700.0:
                doublings = rint(gauge[lane] / M_LN2)
                gauge[lane] -= doublings * M_LN2
                factors[lane] = ldexp(1.0, -<int>doublings)
                moved = True
        for sharing in range(c, plan.channels if moved else 0):
            if plan.channel_plans[sharing].gauge == plan.channel_plans[c].gauge:
                scale_channel(block, sharing, factors)


cdef void add_mean_square(block_t* block, int64_t c, double* squares) noexcept nogil:
    cdef const plan_t* plan = block.plan
    cdef int64_t count = plan.channel_plans[c].reach * plan.phases, back
    cdef int64_t gauge = plan.channel_plans[c].gauge
    cdef const double* values
    cdef double total[LANES]
    cdef int lane
    memset(total, 0, sizeof(total))
    for back in range(1, count + 1):
        values = behind(&block.channels[c], back)
        for lane in range(LANES):
            total[lane] += values[lane] * values[lane]
    for lane in range(LANES if count else 0):
        if gauge >= 0:
            total[lane] *= exp(-2.0 * block.x[gauge * LANES + lane])
        squares[lane] += total[lane] / count


cdef void renormalise(block_t* block) noexcept nogil:
    """Divide the linear subsystem, past included, by its norm, and add up the logarithm."""
    cdef const plan_t* plan = block.plan
    cdef double squares[LANES]
    cdef double factors[LANES]
    cdef double* values
    cdef int64_t i
    cdef int lane
    memset(squares, 0, sizeof(squares))
    for i in range(plan.rescaled):
        values = block.x + plan.rescaled_states[i] * LANES
        for lane in range(LANES):
            squares[lane] += values[lane] * values[lane]
    for i in range(plan.channels):
        if plan.channel_plans[i].rescaled:
            add_mean_square(block, i, squares)
    for lane in range(LANES):
        factors[lane] = 1.0 / sqrt(squares[lane])
        block.x[plan.rescale_log * LANES + lane] += 0.5 * log(squares[lane])
    for i in range(plan.rescaled):
        scale_lanes(block.x + plan.rescaled_states[i] * LANES, factors, 1)
    for i in range(plan.channels):
        if plan.channel_plans[i].rescaled:
            scale_channel(block, i, factors)
