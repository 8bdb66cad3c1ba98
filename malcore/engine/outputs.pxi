# Writing states and derived quantities at the output times. Nothing here feeds back into a run.

cdef inline void write_values(block_t* block, double* state) noexcept nogil:
    cdef const plan_t* plan = block.plan
    cdef const double* source
    cdef double* target = block.values + block.next_time
    cdef int64_t i, variable, lane
    if plan.outputs:
        evaluate(block, SECTION_OUTPUTS, 0, state, block.result)
    for i in range(plan.kept):
        variable = plan.kept_variables[i]
        if variable < plan.states:
            source = state + variable * LANES
        else:
            source = block.result + (variable - plan.states) * LANES
        for lane in range(block.used if LANES > 1 else 1):
            target[lane * plan.times] = source[lane]
        target += block.variable_stride
    block.next_time += 1


cdef void observe(
    block_t* block, int phase, double* state, double fraction, int node
) noexcept nogil:
    """Keep the delayed terms as they are at the start (0), middle (1) or end (2) of a step."""
    block.banks[BANK_DELAYED] = block.observed + node * block.plan.channels * LANES
    set_clock(block, block.step, fraction)
    evaluate(block, SECTION_OBSERVE, phase, state, block.result)


cdef void observe_step(block_t* block) noexcept nogil:
    """Call after a step with an output inside it, before the rings turn."""
    observe(block, 0, block.x, 0.0, 0)
    if block.plan.phases == 3:
        observe(block, 1, block.y, 0.5, 1)
        observe(block, 2, block.other, 1.0, 2)


cdef void interpolate_observed(block_t* block, double theta) noexcept nogil:
    cdef int64_t count = block.plan.channels * LANES, i
    cdef double* nodes = block.observed
    cdef double* target = nodes + 3 * count
    block.banks[BANK_DELAYED] = target
    for i in range(count):
        target[i] = (1.0 - theta) * nodes[i] + theta * nodes[2 * count + i]
        if block.plan.phases == 3:
            target[i] += 2.0 * theta * (theta - 1.0) * (
                nodes[i] - 2.0 * nodes[count + i] + nodes[2 * count + i]
            )


cdef void write_inside_step(block_t* block) noexcept nogil:
    """Write the outputs that fall inside the step just taken, after the rings have turned."""
    cdef const plan_t* plan = block.plan
    cdef double theta
    if plan.observes and plan.phases == 1:
        gather(block, 0)
        observe(block, 0, block.x, 0.0, 2)
    while plan.time_step[block.next_time] == block.step - 1:
        theta = plan.time_fraction[block.next_time]
        if plan.phases == 3:
            rk4_interpolate(block, theta)
        else:
            euler_interpolate(block, theta)
        if plan.observes:
            interpolate_observed(block, theta)
        set_clock(block, block.step - 1, theta)
        write_values(block, block.y)


cdef inline void write_on_grid(block_t* block) noexcept nogil:
    cdef const plan_t* plan = block.plan
    while (plan.time_step[block.next_time] == block.step
           and plan.time_fraction[block.next_time] == 0.0):
        if plan.observes:
            gather(block, 0)
            observe(block, 0, block.x, 0.0, 0)
        if plan.outputs:
            set_clock(block, block.step, 0.0)
        write_values(block, block.x)
