# The stepping loop. Each method inlines a copy, with its own step and interpolant folded in.
# Uses: delay, rescaling, output, task.

from libc.stdint cimport int64_t

from malcore._layout.block cimport block_t, state_t
from malcore._layout.code cimport SECTION_AFTER_STEP
from malcore._layout.plan cimport plan_t

# A method's step. It fills `state.following`, stores each phase of the channels, and calls
# guard_inspect if the new state is outside its bounds. With three phases it fills `state.middle`.
ctypedef void (*loop_step_t)(block_t* block) noexcept nogil


cdef inline void loop_take_steps(
    block_t* block, int64_t stop, int phases, loop_step_t step, output_interpolant_t interpolate
) noexcept nogil:
    cdef const plan_t* plan = block.plan
    cdef state_t* state = &block.state
    cdef bint output_inside, changes_states = plan.kernel.sections[SECTION_AFTER_STEP].count > 0
    while block.step < stop:
        step(block)
        output_inside = output_next_position(block) < block.step + 1
        if output_inside and plan.output.observes:
            output_observe_step(block)
        block.step += 1
        delay_turn(block, phases)
        state.previous = state.now
        state.now = state.following
        state.following = state.previous
        if output_inside:
            output_write_inside_step(block, interpolate)
        if changes_states:
            task_change_states(block, SECTION_AFTER_STEP)
        if plan.past.has_hazards:
            rescaling_reset_hazards(block)
        if block.step < block.tasks.next_step:
            output_write_on_grid(block)
        else:
            task_perform(block)
            if block.finished:
                return
