# Writing states and derived quantities at the output times. Nothing here feeds back into a run.
# Uses: kernel, delay.

from libc.stdint cimport int64_t

from malcore._layout.block cimport block_t
from malcore._layout.code cimport (
    BANK_DELAYED,
    MAX_PHASES,
    PHASE_END,
    PHASE_MIDDLE,
    PHASE_START,
    SECTION_OBSERVE,
    SECTION_OUTPUTS,
)
from malcore._layout.lanes cimport LANES
from malcore._layout.plan cimport plan_t

# A method's state at a fraction `theta` of the step just taken, as vectors `stride` apart.
# The stride is 1 wherever states are clipped.
ctypedef void (*output_interpolant_t)(
    const block_t* block, double theta, double* state, int64_t stride
) noexcept nogil


cdef inline double output_next_position(const block_t* block) noexcept nogil:
    """The next output time, in steps from t0."""
    return block.plan.output.positions[block.output.written]


cdef inline void output_write(block_t* block, double* state) noexcept nogil:
    cdef const plan_t* plan = block.plan
    cdef const double* source
    cdef double* target = block.results.values + block.output.written
    cdef int64_t i, variable, lane
    if plan.size.outputs:
        kernel_run(block, SECTION_OUTPUTS, PHASE_START, state, block.scratch.derived)
    for i in range(plan.output.kept):
        variable = plan.output.variables[i]
        if variable < plan.size.states:
            source = state + variable * LANES
        else:
            source = block.scratch.derived + (variable - plan.size.states) * LANES
        for lane in range(block.lanes.used if LANES > 1 else 1):
            target[lane * plan.output.times] = source[lane]
        target += block.results.variable_stride
    block.output.written += 1


cdef void output_observe(block_t* block, int phase, double* state, double* terms) noexcept nogil:
    """Put in `terms` the delayed terms at one phase of the current step."""
    block.kernel.banks[BANK_DELAYED] = terms
    kernel_set_clock(block, block.step, 0.5 * phase)
    kernel_run(block, SECTION_OBSERVE, phase, state, NULL)


cdef void output_observe_now(block_t* block, double* terms) noexcept nogil:
    delay_sum(block, PHASE_START)
    output_observe(block, PHASE_START, block.state.now, terms)


cdef void output_observe_step(block_t* block) noexcept nogil:
    """Call after a step with an output inside it, before the rings turn."""
    cdef double** observed = block.output.observed
    output_observe(block, PHASE_START, block.state.now, observed[PHASE_START])
    if block.plan.past.phases == MAX_PHASES:
        output_observe(block, PHASE_MIDDLE, block.state.middle, observed[PHASE_MIDDLE])
        output_observe(block, PHASE_END, block.state.following, observed[PHASE_END])


cdef void output_interpolate_observed(block_t* block, double theta) noexcept nogil:
    cdef const double* start = block.output.observed[PHASE_START]
    cdef const double* middle = block.output.observed[PHASE_MIDDLE]
    cdef const double* end = block.output.observed[PHASE_END]
    cdef double* terms = block.output.delayed
    cdef int64_t i
    block.kernel.banks[BANK_DELAYED] = terms
    for i in range(block.plan.size.delayed * LANES):
        terms[i] = (1.0 - theta) * start[i] + theta * end[i]
        if block.plan.past.phases == MAX_PHASES:
            terms[i] += 2.0 * theta * (theta - 1.0) * (start[i] - 2.0 * middle[i] + end[i])


cdef inline void output_write_states_inside_step(
    block_t* block, output_interpolant_t interpolate
) noexcept nogil:
    """The usual case for a single run, which can go straight to the caller's array."""
    cdef const double* positions = block.plan.output.positions
    cdef int64_t time = block.output.written
    cdef double start = block.step - 1
    while positions[time] < start + 1.0:
        interpolate(
            block, positions[time] - start, block.results.values + time,
            block.results.variable_stride,
        )
        time += 1
    block.output.written = time


cdef inline void output_write_inside_step(
    block_t* block, output_interpolant_t interpolate
) noexcept nogil:
    """Write the outputs that fall inside the step just taken, after the rings have turned."""
    cdef const plan_t* plan = block.plan
    cdef int64_t step = block.step - 1
    cdef double theta
    if LANES == 1 and plan.output.just_states and not plan.guard.clip:
        output_write_states_inside_step(block, interpolate)
        return
    if plan.output.observes and plan.past.phases == 1:
        output_observe_now(block, block.output.observed[PHASE_END])
    while output_next_position(block) < step + 1:
        theta = output_next_position(block) - step
        interpolate(block, theta, block.scratch.interpolated, 1)
        if plan.size.outputs:
            kernel_set_clock(block, step, theta)
            if plan.output.observes:
                output_interpolate_observed(block, theta)
        output_write(block, block.scratch.interpolated)


cdef void output_write_now(block_t* block) noexcept nogil:
    if block.plan.output.observes:
        output_observe_now(block, block.output.delayed)
    if block.plan.size.outputs:
        kernel_set_clock(block, block.step, 0.0)
    output_write(block, block.state.now)


cdef inline void output_write_on_grid(block_t* block) noexcept nogil:
    while output_next_position(block) <= block.step:
        output_write_now(block)


cdef void output_write_rest(block_t* block) noexcept nogil:
    """Give all later times the present values."""
    while block.output.written < block.plan.output.times:
        output_write(block, block.state.now)
