# Filling the rings from the history: steps before t0, on which the states are given.

cdef void load_past(block_t* block, int phase) noexcept nogil:
    """Put in `y` the history at one phase of the current step."""
    cdef const plan_t* plan = block.plan
    cdef int64_t step = block.step + plan.past_steps, i
    cdef const double* samples = plan.samples + (step * plan.phases + phase) * plan.sampled
    cdef int lane
    for i in range(plan.sampled):
        for lane in range(LANES):
            block.y[plan.sampled_states[i] * LANES + lane] = (
                samples[block.row[lane] * plan.sample_stride + i]
            )
    set_clock(block, block.step, 0.5 * phase)


cdef void move_gauges(block_t* block, double a, double b, double c) noexcept nogil:
    """Set each gauge in `y` to its value in `x` plus dt times these weights on its three rates."""
    cdef const plan_t* plan = block.plan
    cdef int64_t channel, at
    cdef double change
    for channel in range(plan.channels):
        if plan.channel_plans[channel].gauge >= 0:
            for at in range(plan.channel_plans[channel].gauge * LANES,
                            (plan.channel_plans[channel].gauge + 1) * LANES):
                change = a * block.k[0][at]
                if plan.phases == 3:
                    change += b * block.k[1][at] + c * block.k[2][at]
                block.y[at] = block.x[at] + plan.dt * change


cdef void record_past(block_t* block) noexcept nogil:
    """Store the channels for one step of the history. Gauges depend on time alone, so Simpson's
    rule carries them through it."""
    cdef const plan_t* plan = block.plan
    cdef int phase
    copy(block.y, block.x, plan.states)
    if plan.has_gauges:
        for phase in range(plan.phases):
            load_past(block, phase)
            evaluate(block, SECTION_STAGE, phase, block.y, block.k[phase])
    for phase in range(plan.phases):
        load_past(block, phase)
        if plan.has_gauges and phase == 1:
            move_gauges(block, 5.0 / 24.0, 1.0 / 3.0, -1.0 / 24.0)
        elif plan.has_gauges and phase == 2:
            move_gauges(block, 1.0 / 6.0, 2.0 / 3.0, 1.0 / 6.0)
        gather(block, phase)
        evaluate(block, SECTION_RECORD + block.implicit[phase], phase, block.y, block.result)
    if plan.has_gauges and plan.phases == 1:
        move_gauges(block, 1.0, 0.0, 0.0)


cdef void past_step(block_t* block) noexcept nogil:
    record_past(block)
    copy(block.x, block.y, block.plan.states)
    turn_rings(block, block.plan.phases)
    if block.plan.has_gauges:
        reset_gauges(block)


cdef void prime_rings(block_t* block) noexcept nogil:
    """Fill each ring with its value on the earliest step, inner delayed terms first.

    That is the whole history where it is constant; otherwise `past_step` overwrites all that
    will be read.
    """
    cdef const plan_t* plan = block.plan
    cdef int64_t depth = 0, width = plan.phases * LANES, c, i
    cdef bint deeper = plan.channels > 0
    cdef channel_t* channel
    cdef double* target
    block.step = -max(plan.past_steps, 1)
    seek(block)
    while deeper:
        record_past(block)
        deeper = False
        for c in range(plan.channels):
            channel = &block.channels[c]
            deeper |= plan.channel_plans[c].depth > depth
            if plan.channel_plans[c].depth != depth:
                continue
            copy(channel.total, channel.head, plan.phases)
            target = channel.ring
            while target != channel.end:
                for i in range(plan.phases * VECS):
                    (<vec*>target)[i] = (<vec*>channel.total)[i]
                target += width
            if channel.filter.levels:
                rebuild_tree(channel, plan.phases, block.step)
        depth += 1
    if plan.past_steps == 0:
        turn_rings(block, plan.phases)
