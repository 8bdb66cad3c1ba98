# The life of a block: history, steps, and the rarer tasks that fall on some grid points.

cdef enum:
    UNTIL_EVERY = 64  # steps between looks at whether every lane is done
    PROBE_SPACING = 16  # fewest steps between probes of the fastest rate


cdef void start(block_t* block) noexcept nogil:
    """Make ready the runs named by `row`, `path` and `used`."""
    cdef const plan_t* plan = block.plan
    cdef int64_t i
    block.finished = block.halted = False
    block.next_time = block.next_jump = 0
    # In the probes of the fastest rate, the first path of each row stands for the rest.
    block.next_probe = INT64_MAX
    for i in range(block.used):
        if block.path[i] == plan.first_path:
            block.next_probe = plan.first_step
    for i in range(plan.states):
        fill(block.floors + i * LANES, plan.floors[i])
    load_rows(block, block.banks[BANK_REGISTERS], plan.parameter_values, plan.parameter_stride,
              plan.parameters)
    choose_filters(block)
    block.whole_step = plan.whole_step
    if plan.clip or block.implicit[0] or block.implicit[1] or block.implicit[2]:
        block.whole_step = NULL
    seed_streams(block)
    block.step = 0
    seek(block)
    evaluate(block, SECTION_SETUP, 0, block.x, block.result)
    if block.restored:
        restore_snapshot(block)
        while plan.jump_step[block.next_jump] <= block.step:
            block.next_jump += 1
        arrive(block)
        return
    load_rows(block, block.x, plan.past, plan.past_stride, plan.states)
    prime_rings(block)
    if block.step == 0:
        leave_history(block)


cdef void leave_history(block_t* block) noexcept nogil:
    cdef const plan_t* plan = block.plan
    cdef int64_t c, at
    copy(block.y, block.x, plan.states)
    load_rows(block, block.x, plan.initial, plan.initial_stride, plan.states)
    for c in range(plan.channels):
        if plan.channel_plans[c].gauge >= 0:
            at = plan.channel_plans[c].gauge * LANES
            copy(block.x + at, block.y + at, 1)
    inspect(block, block.x, 0)
    apply_jumps(block)
    if plan.rescale_every:
        renormalise(block)
    arrive(block)


cdef void change_states(block_t* block, int64_t section) noexcept nogil:
    """Run a section that gives some states new values."""
    if block.plan.sections[section].reads_past:
        gather(block, 0)
    set_clock(block, block.step, 0.0)
    copy(block.result, block.x, block.plan.states)
    evaluate(block, section, 0, block.x, block.result)
    copy(block.x, block.result, block.plan.states)


cdef void apply_jumps(block_t* block) noexcept nogil:
    while block.plan.jump_step[block.next_jump] == block.step:
        change_states(block, SECTION_JUMPS + block.next_jump)
        inspect(block, block.x, block.step)
        block.next_jump += 1


cdef bint all_done(const block_t* block) noexcept nogil:
    cdef int lane
    for lane in range(block.used):
        if block.x[block.plan.until * LANES + lane] == 0.0:
            return False
    return True


cdef inline int64_t next_multiple(int64_t step, int64_t of) noexcept nogil:
    return (step // of + 1) * of


cdef void arrive(block_t* block) noexcept nogil:
    """Do what only looks at the state on this grid point, and find the next one with a task."""
    cdef const plan_t* plan = block.plan
    cdef int64_t step = block.step, task = plan.last_step
    if block.halted:
        return
    write_on_grid(block)
    if block.snapshot and step == plan.snapshot_step:
        take_snapshot(block)
    elif block.snapshot and step < plan.snapshot_step:
        task = min(task, plan.snapshot_step)
    if step >= block.next_probe or (step == plan.last_step and block.next_probe < INT64_MAX):
        probe_fastest_rate(block)
        # A dozen a run, at no round fraction of it, or all could fall in one season.
        block.next_probe = step + max(<int64_t>PROBE_SPACING, <int64_t>(plan.last_step / 11.618))
    if plan.until >= 0 and not block.snapshot:
        task = min(task, next_multiple(step, UNTIL_EVERY))
        if all_done(block):
            task = step
            while block.next_time < plan.times:
                write_values(block, block.x)
    if plan.rescale_every:
        task = min(task, next_multiple(step, plan.rescale_every))
    block.finished = task == step
    block.next_task = min(task, block.next_probe, plan.jump_step[block.next_jump])


cdef inline void take_steps(block_t* block, int64_t stop, int phases) noexcept nogil:
    cdef const plan_t* plan = block.plan
    cdef bint output_inside, changes_states = plan.sections[SECTION_AFTER_STEP].count > 0
    while block.step < stop:
        if phases == 3:
            rk4_step(block)
        else:
            euler_step(block)
        output_inside = plan.time_step[block.next_time] == block.step
        if output_inside and plan.observes:
            observe_step(block)
        turn_rings(block, phases)
        block.x, block.other = block.other, block.x
        if output_inside:
            write_inside_step(block)
        if changes_states:
            change_states(block, SECTION_AFTER_STEP)
        if plan.has_gauges:
            reset_gauges(block)
        if block.step < block.next_task:
            write_on_grid(block)
            continue
        apply_jumps(block)
        if plan.rescale_every and block.step % plan.rescale_every == 0:
            renormalise(block)
        arrive(block)
        if block.finished:
            return


cdef void advance(block_t* block, int64_t stop) noexcept nogil:
    """Step until the step `stop`, or until the block is finished."""
    while block.step < min(stop, 0):
        past_step(block)
        if block.step == 0:
            leave_history(block)
    if block.finished:
        return
    # Two copies of the loop, each with its method's constants folded in.
    if block.plan.phases == 3:
        take_steps(block, stop, 3)
    else:
        take_steps(block, stop, 1)
