# The classical Runge-Kutta method, order 4, with its continuous extension of order 3.
# Uses: register, kernel, delay, timed, guard, loop.
#
# Each step stores the channels at its own start, middle and end. No later look-up then reaches
# across a grid point, which is where the kinks and jumps born at t0 travel.

from libc.stdint cimport int64_t

from malcore._layout.block cimport block_t, state_t
from malcore._layout.code cimport (
    BANK_CLOCK,
    CLOCK_READINGS,
    PHASE_END,
    PHASE_MIDDLE,
    PHASE_START,
    SECTION_FIRST,
    SECTION_RECORD,
    SECTION_STAGE,
)
from malcore._layout.lanes cimport (
    LANES,
    MASK_NONE,
    VECS,
    WIDE_NONE,
    mask,
    mask_any,
    vec,
    vec_outside,
    wide,
    wide_any,
    wide_mask,
    wide_outside,
)
from malcore._layout.plan cimport plan_t


cdef enum:
    RK4_PHASES = 3


cdef inline bint rk4_combine(block_t* block) noexcept nogil:
    """Fill the following state and the middle one, and say whether the first is out of bounds."""
    cdef const vec* x = <vec*>block.state.now
    cdef const vec* k1 = <vec*>block.state.slopes[0]
    cdef const vec* k2 = <vec*>block.state.slopes[1]
    cdef const vec* k3 = <vec*>block.state.slopes[2]
    cdef const vec* k4 = <vec*>block.state.slopes[3]
    cdef const vec* floors = <vec*>block.guard.floors
    cdef vec* following = <vec*>block.state.following
    cdef vec* middle = <vec*>block.state.middle
    cdef double sixth = block.plan.grid.sixth, quarter_sixth = 0.25 * sixth
    cdef mask outside = MASK_NONE
    cdef vec start, first, inner, last, value
    cdef int64_t i
    for i in range(block.plan.size.states * VECS):
        start = x[i]
        first = k1[i]
        inner = k2[i] + k3[i]
        last = k4[i]
        following[i] = value = start + sixth * (first + 2.0 * inner + last)
        middle[i] = start + quarter_sixth * (5.0 * first + 4.0 * inner - last)
        outside = outside | vec_outside(value, floors[i])
    return mask_any(outside)


cdef bint rk4_combine_wide(block_t* block) noexcept nogil:
    """As `rk4_combine`, for one run with many states."""
    cdef const wide* x = <wide*>block.state.now
    cdef const wide* k1 = <wide*>block.state.slopes[0]
    cdef const wide* k2 = <wide*>block.state.slopes[1]
    cdef const wide* k3 = <wide*>block.state.slopes[2]
    cdef const wide* k4 = <wide*>block.state.slopes[3]
    cdef const wide* floors = <wide*>block.guard.floors
    cdef wide* following = <wide*>block.state.following
    cdef wide* middle = <wide*>block.state.middle
    cdef double sixth = block.plan.grid.sixth, quarter_sixth = 0.25 * sixth
    cdef wide_mask outside = WIDE_NONE
    cdef wide start, first, inner, last, value
    cdef int64_t i
    for i in range(register_vectors(block.plan.size.states)):
        start = x[i]
        first = k1[i]
        inner = k2[i] + k3[i]
        last = k4[i]
        following[i] = value = start + sixth * (first + 2.0 * inner + last)
        middle[i] = start + quarter_sixth * (5.0 * first + 4.0 * inner - last)
        outside = outside | wide_outside(value, floors[i])
    return wide_any(outside)


cdef void rk4_step_by_stages(block_t* block) noexcept nogil:
    """The general step. native/whole_step.py repeats its arithmetic: change both together."""
    cdef const plan_t* plan = block.plan
    cdef state_t* state = &block.state
    cdef double* stage = block.scratch.stage
    cdef int64_t states = plan.size.states, step = block.step, i
    cdef double dt = plan.grid.dt
    delay_sum(block, PHASE_START)
    kernel_set_clock(block, step, 0.0)
    kernel_evaluate(block, SECTION_FIRST, PHASE_START, state.now, state.slopes[0])
    if plan.size.signs:
        guard_inspect_signs(block)
    delay_sum(block, PHASE_MIDDLE)
    delay_sum(block, PHASE_END)
    kernel_set_clock(block, step, 0.5)
    for i in range(2):
        register_add_scaled(stage, state.now, 0.5 * dt, state.slopes[i], states)
        kernel_evaluate(block, SECTION_STAGE, PHASE_MIDDLE, stage, state.slopes[i + 1])
    kernel_set_clock(block, step, 1.0)
    register_add_scaled(stage, state.now, dt, state.slopes[2], states)
    kernel_evaluate(block, SECTION_STAGE, PHASE_END, stage, state.slopes[3])
    if rk4_combine_wide(block) if register_goes_wide(states) else rk4_combine(block):
        guard_inspect(block, state.following, step + 1)
    if plan.size.channels:
        kernel_evaluate(block, SECTION_RECORD, PHASE_END, state.following, NULL)
        if plan.guard.clip:
            guard_clip(block, state.middle)
        kernel_set_clock(block, step, 0.5)
        kernel_evaluate(block, SECTION_RECORD, PHASE_MIDDLE, state.middle, NULL)


cdef inline void rk4_stage_with_waits(block_t* block, int stage, int phase) noexcept nogil:
    cdef state_t* state = &block.state
    register_add_scaled(
        block.scratch.stage, state.now, 0.5 * phase * block.plan.grid.dt, state.slopes[stage - 1],
        block.plan.size.states,
    )
    timed_floor(block, block.scratch.stage)
    kernel_evaluate(block, SECTION_STAGE, phase, block.scratch.stage, state.slopes[stage])
    timed_sample(block, stage)


cdef void rk4_record_with_waits(block_t* block, int phase, const double* state) noexcept nogil:
    """From a copy, since the books need the state as the method found it."""
    register_copy(block.scratch.stage, state, block.plan.size.states)
    timed_floor(block, block.scratch.stage)
    if block.plan.guard.clip:
        guard_clip(block, block.scratch.stage)
    timed_set_rates(block, 0.5 * phase)
    kernel_set_clock(block, block.step, 0.5 * phase)
    kernel_evaluate(block, SECTION_RECORD, phase, block.scratch.stage, NULL)


cdef void rk4_step_with_waits(block_t* block) noexcept nogil:
    cdef const plan_t* plan = block.plan
    cdef state_t* state = &block.state
    delay_sum(block, PHASE_START)
    kernel_set_clock(block, block.step, 0.0)
    timed_open_step(block)
    timed_set_rates(block, 0.0)
    kernel_evaluate(block, SECTION_FIRST, PHASE_START, state.now, state.slopes[0])
    timed_sample(block, 0)
    if plan.size.signs:
        guard_inspect_signs(block)
    delay_sum(block, PHASE_MIDDLE)
    delay_sum(block, PHASE_END)
    kernel_set_clock(block, block.step, 0.5)
    timed_set_rates(block, 0.5)
    rk4_stage_with_waits(block, 1, PHASE_MIDDLE)
    rk4_stage_with_waits(block, 2, PHASE_MIDDLE)
    kernel_set_clock(block, block.step, 1.0)
    timed_set_rates(block, 1.0)
    rk4_stage_with_waits(block, 3, PHASE_END)
    if register_goes_wide(plan.size.states):
        rk4_combine_wide(block)
    else:
        rk4_combine(block)
    if plan.size.channels:
        rk4_record_with_waits(block, PHASE_MIDDLE, state.middle)
        rk4_record_with_waits(block, PHASE_END, state.following)
    timed_close_step(block, PHASE_END)
    guard_inspect_all(block, state.following, block.step + 1)


cdef void rk4_prepare_whole_step(block_t* block) noexcept nogil:
    cdef double* clock = block.kernel.banks[BANK_CLOCK]
    cdef int phase
    for phase in range(RK4_PHASES):
        delay_sum(block, phase)
        kernel_write_clock(
            clock + phase * CLOCK_READINGS * LANES, &block.plan.grid, block.step, 0.5 * phase
        )


cdef inline void rk4_step(block_t* block) noexcept nogil:
    cdef const plan_t* plan = block.plan
    cdef state_t* state = &block.state
    if not block.kernel.whole_step:
        rk4_step_by_stages(block)
        return
    if block.past.summed_count or plan.kernel.reads_clock:
        rk4_prepare_whole_step(block)
    if block.kernel.whole_step(
        block.kernel.banks, state.now, state.middle, state.following, state.slopes,
        block.guard.floors, plan.grid.dt, plan.grid.sixth,
    ):
        guard_inspect_signs(block)
        guard_inspect(block, state.following, block.step + 1)


cdef inline void rk4_interpolate(
    const block_t* block, double theta, double* state, int64_t stride
) noexcept nogil:
    cdef const vec* x = <vec*>block.state.previous
    cdef const vec* k1 = <vec*>block.state.slopes[0]
    cdef const vec* k2 = <vec*>block.state.slopes[1]
    cdef const vec* k3 = <vec*>block.state.slopes[2]
    cdef const vec* k4 = <vec*>block.state.slopes[3]
    cdef double dt = block.plan.grid.dt, square = theta * theta, cube = 2.0 / 3.0 * square * theta
    cdef double first = dt * (theta - 1.5 * square + cube)
    cdef double inner = dt * (square - cube), last = dt * (cube - 0.5 * square)
    cdef int64_t i
    for i in range(block.plan.size.states * VECS):
        (<vec*>state)[i * stride] = x[i] + (first * k1[i] + inner * (k2[i] + k3[i]) + last * k4[i])
    if block.plan.guard.clip:
        guard_clip(block, state)


cdef void rk4_take_steps(block_t* block, int64_t stop) noexcept nogil:
    loop_take_steps(block, stop, RK4_PHASES, rk4_step, rk4_interpolate)


cdef void rk4_interpolate_with_waits(
    const block_t* block, double theta, double* state, int64_t stride
) noexcept nogil:
    rk4_interpolate(block, theta, state, stride)
    timed_interpolate(block, theta, <vec*>state, stride)
    if block.plan.guard.clip:
        guard_clip(block, state)


cdef void rk4_take_steps_with_waits(block_t* block, int64_t stop) noexcept nogil:
    loop_take_steps(block, stop, RK4_PHASES, rk4_step_with_waits, rk4_interpolate_with_waits)
