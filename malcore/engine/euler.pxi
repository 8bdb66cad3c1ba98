# Euler's method: order 1. With noise it is Euler-Maruyama: strong order 1/2, weak order 1.
# Uses: register, kernel, delay, timed, noise, guard, loop.

from libc.stdint cimport int64_t

from malcore._layout.block cimport block_t
from malcore._layout.code cimport MAX_SLOPES, PHASE_START, SECTION_FIRST, SECTION_NOISY
from malcore._layout.lanes cimport (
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
    EULER_PHASES = 1


cdef bint euler_advance_wide(block_t* block) noexcept nogil:
    """The last loop of `euler_step`, for one run with many states."""
    cdef const wide* x = <wide*>block.state.now
    cdef const wide* slope = <wide*>block.state.slopes[0]
    cdef const wide* floors = <wide*>block.guard.floors
    cdef wide* following = <wide*>block.state.following
    cdef double dt = block.plan.grid.dt
    cdef wide_mask outside = WIDE_NONE
    cdef wide value
    cdef int64_t i
    for i in range(register_vectors(block.plan.size.states)):
        following[i] = value = x[i] + dt * slope[i]
        outside = outside | wide_outside(value, floors[i])
    return wide_any(outside)


cdef inline void euler_step(block_t* block) noexcept nogil:
    cdef const plan_t* plan = block.plan
    cdef const vec* x = <vec*>block.state.now
    cdef const vec* slope = <vec*>block.state.slopes[0]
    cdef const vec* floors = <vec*>block.guard.floors
    cdef vec* following = <vec*>block.state.following
    cdef double dt = plan.grid.dt
    cdef mask outside = MASK_NONE
    cdef vec value
    cdef int64_t i
    cdef int64_t section = SECTION_FIRST
    if plan.streams.count:
        noise_draw(block)
        section = SECTION_NOISY
    delay_sum(block, PHASE_START)
    kernel_set_clock(block, block.step, 0.0)
    kernel_evaluate(block, section, PHASE_START, block.state.now, block.state.slopes[0])
    if plan.size.signs:
        guard_inspect_signs(block)
    if register_goes_wide(plan.size.states):
        if euler_advance_wide(block):
            guard_inspect(block, block.state.following, block.step + 1)
        return
    for i in range(plan.size.states * VECS):
        following[i] = value = x[i] + dt * slope[i]
        outside = outside | vec_outside(value, floors[i])
    if mask_any(outside):
        guard_inspect(block, block.state.following, block.step + 1)


cdef void euler_step_with_waits(block_t* block) noexcept nogil:
    cdef const plan_t* plan = block.plan
    cdef int64_t section = SECTION_FIRST
    cdef int stage
    if plan.streams.count:
        noise_draw(block)
        section = SECTION_NOISY
    delay_sum(block, PHASE_START)
    kernel_set_clock(block, block.step, 0.0)
    timed_open_step(block)
    timed_set_rates(block, 0.5)
    kernel_evaluate(block, section, PHASE_START, block.state.now, block.state.slopes[0])
    guard_inspect_signs(block)
    for stage in range(MAX_SLOPES):
        timed_sample(block, stage)
    register_add_scaled(
        block.state.following, block.state.now, plan.grid.dt, block.state.slopes[0],
        plan.size.states,
    )
    timed_close_step(block, PHASE_START)
    guard_inspect_all(block, block.state.following, block.step + 1)


cdef inline void euler_interpolate(
    const block_t* block, double theta, double* state, int64_t stride
) noexcept nogil:
    cdef const vec* start = <vec*>block.state.previous
    cdef const vec* end = <vec*>block.state.now
    cdef int64_t i
    for i in range(block.plan.size.states * VECS):
        (<vec*>state)[i * stride] = (1.0 - theta) * start[i] + theta * end[i]


cdef void euler_take_steps(block_t* block, int64_t stop) noexcept nogil:
    loop_take_steps(block, stop, EULER_PHASES, euler_step, euler_interpolate)


cdef void euler_take_steps_with_waits(block_t* block, int64_t stop) noexcept nogil:
    loop_take_steps(block, stop, EULER_PHASES, euler_step_with_waits, euler_interpolate)
