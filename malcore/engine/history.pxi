# Filling the rings from the history: steps before t0, on which the states are given.
# Uses: register, ring, kernel, tree, delay, rescaling.

from libc.stdint cimport int64_t

from malcore._layout.block cimport block_t, channel_t
from malcore._layout.code cimport (
    MAX_PHASES,
    PHASE_END,
    PHASE_MIDDLE,
    PHASE_START,
    SECTION_PAST,
    SECTION_RECORD,
    SECTION_STAGE,
)
from malcore._layout.lanes cimport LANES
from malcore._layout.plan cimport history_plan_t, plan_t


cdef void history_load(block_t* block, int phase) noexcept nogil:
    """Take the sampled states and the time of one phase of the current step."""
    cdef const history_plan_t* history = &block.plan.history
    cdef int64_t sample = (block.step + history.steps) * block.plan.past.phases + phase, i
    cdef int lane
    for i in range(history.sampled):
        for lane in range(LANES):
            block.scratch.history.state[history.sampled_states[i] * LANES + lane] = (
                history.samples.values[
                    block.lanes.row[lane] * history.samples.stride + sample * history.sampled + i
                ]
            )
    kernel_set_clock(block, block.step, 0.5 * phase)


cdef void history_move_hazards(
    block_t* block, double start, double middle, double end
) noexcept nogil:
    """Move each hazard from the step's start by dt times these weights on its rates."""
    cdef const plan_t* plan = block.plan
    cdef double** rates = block.scratch.history.rates
    cdef int64_t c, hazard, at
    cdef double change
    for c in range(plan.size.channels):
        hazard = plan.past.channels[c].hazard
        for at in range(hazard * LANES, (hazard + plan.past.channels[c].hazards) * LANES):
            change = start * rates[PHASE_START][at]
            if plan.past.phases == MAX_PHASES:
                change += middle * rates[PHASE_MIDDLE][at] + end * rates[PHASE_END][at]
            block.scratch.history.state[at] = block.state.now[at] + plan.grid.dt * change


cdef void history_record(block_t* block) noexcept nogil:
    """Store the channels for one step of the history. Hazards depend on time alone, so Simpson's
    rule carries them through it."""
    cdef const plan_t* plan = block.plan
    cdef double* state = block.scratch.history.state
    cdef int phase
    cdef bint checks_lags = block.past.checks_lags
    register_copy(state, block.state.now, plan.size.states)
    if plan.past.has_hazards:
        block.past.checks_lags = False
        for phase in range(plan.past.phases):
            history_load(block, phase)
            kernel_run(block, SECTION_STAGE, phase, state, block.scratch.history.rates[phase])
        block.past.checks_lags = checks_lags
    for phase in range(plan.past.phases):
        history_load(block, phase)
        if plan.past.has_hazards and phase == PHASE_MIDDLE:
            history_move_hazards(block, 5.0 / 24.0, 1.0 / 3.0, -1.0 / 24.0)
        elif plan.past.has_hazards and phase == PHASE_END:
            history_move_hazards(block, 1.0 / 6.0, 2.0 / 3.0, 1.0 / 6.0)
        delay_sum(block, phase)
        kernel_evaluate(block, SECTION_RECORD, phase, state, NULL)
        kernel_run(block, SECTION_PAST, phase, state, NULL)
    if plan.past.has_hazards and plan.past.phases == 1:
        history_move_hazards(block, 1.0, 0.0, 0.0)


cdef void history_start(block_t* block) noexcept nogil:
    """Fill each ring with its value on the earliest step, inner delayed terms first.

    That is the whole history where it is constant; otherwise `history_step` overwrites all that
    will be read.
    """
    cdef const plan_t* plan = block.plan
    cdef int64_t depth = 0, c
    cdef bint deeper = plan.size.channels > 0
    cdef channel_t* channel
    register_load_rows(block.state.now, plan.history.constant, &block.lanes, plan.size.states)
    block.step = -max(plan.history.steps, 1)
    delay_seek(block)
    while deeper:
        deeper = False
        for c in range(plan.size.channels):
            deeper |= plan.past.channels[c].depth > depth
        # Until the last round, a lag may come from a ring that is not yet filled.
        block.past.checks_lags = not deeper
        history_record(block)
        for c in range(plan.size.channels):
            if plan.past.channels[c].depth == depth:
                channel = &block.past.channels[c]
                ring_repeat_head(&channel.ring, plan.past.phases)
                tree_rebuild(channel, plan.past.phases, block.step)
        depth += 1
    if plan.history.steps == 0:
        block.step += 1
        delay_turn(block, plan.past.phases)


cdef void history_step(block_t* block) noexcept nogil:
    cdef const plan_t* plan = block.plan
    history_record(block)
    register_copy(block.state.now, block.scratch.history.state, plan.size.states)
    block.step += 1
    delay_turn(block, plan.past.phases)
    if plan.past.has_hazards:
        rescaling_reset_hazards(block)


cdef void history_end(block_t* block) noexcept nogil:
    """Take the states at t0. The hazards carry on from where the history left them."""
    cdef const plan_t* plan = block.plan
    cdef int64_t c, at
    register_copy(block.scratch.history.state, block.state.now, plan.size.states)
    register_load_rows(block.state.now, plan.history.initial, &block.lanes, plan.size.states)
    for c in range(plan.size.channels):
        if plan.past.channels[c].hazard >= 0:
            at = plan.past.channels[c].hazard * LANES
            register_copy(
                block.state.now + at, block.scratch.history.state + at,
                plan.past.channels[c].hazards,
            )
