# The classical Runge-Kutta method, order 4, with its continuous extension of order 3.
#
# Each step stores the channels at its own start, middle and end. No later look-up then reaches
# across a grid point, which is where the kinks and jumps born at t0 travel.

cdef inline void rk4_step(block_t* block) noexcept nogil:
    """Put the next state in `other`, and the state at the middle of the step in `y`."""
    cdef const plan_t* plan = block.plan
    cdef int phase
    if not block.whole_step:
        rk4_stages(block)
        return
    if block.gathered_count or plan.reads_clock:
        for phase in range(3):
            gather(block, phase)
            write_clock(block.banks[BANK_CLOCK] + 2 * phase * LANES, plan, block.step, 0.5 * phase)
    if block.whole_step(
        block.banks, block.x, block.y, block.other, block.k, block.floors, plan.dt, plan.sixth
    ):
        inspect(block, block.other, block.step + 1)


cdef void rk4_stages(block_t* block) noexcept nogil:
    """The general step. native/whole_step.py repeats its arithmetic: change both together."""
    cdef const plan_t* plan = block.plan
    cdef int64_t n = plan.states, step = block.step, i
    cdef double dt = plan.dt
    gather(block, 0)
    set_clock(block, step, 0.0)
    evaluate(block, SECTION_FIRST + block.implicit[0], 0, block.x, block.k[0])
    gather(block, 1)
    gather(block, 2)
    set_clock(block, step, 0.5)
    for i in range(2):
        add_scaled(block.y, block.x, 0.5 * dt, block.k[i], n)
        evaluate(block, SECTION_STAGE + block.implicit[1], 1, block.y, block.k[i + 1])
    set_clock(block, step, 1.0)
    add_scaled(block.y, block.x, dt, block.k[2], n)
    evaluate(block, SECTION_STAGE + block.implicit[2], 2, block.y, block.k[3])
    if rk4_combine(block):
        inspect(block, block.other, step + 1)
    if plan.channels:
        evaluate(block, SECTION_RECORD + block.implicit[2], 2, block.other, block.result)
        if plan.clip:
            clip_interpolated(block)
        set_clock(block, step, 0.5)
        evaluate(block, SECTION_RECORD + block.implicit[1], 1, block.y, block.result)


cdef inline bint rk4_combine(block_t* block) noexcept nogil:
    cdef const vec* x = <vec*>block.x
    cdef const vec* k1 = <vec*>block.k[0]
    cdef const vec* k2 = <vec*>block.k[1]
    cdef const vec* k3 = <vec*>block.k[2]
    cdef const vec* k4 = <vec*>block.k[3]
    cdef const vec* floors = <vec*>block.floors
    cdef vec* following = <vec*>block.other
    cdef vec* middle = <vec*>block.y
    cdef double sixth = block.plan.sixth, quarter_sixth = 0.25 * sixth
    cdef mask outside = MASK_NONE
    cdef vec start, first, inner, last, value
    cdef int64_t i
    for i in range(block.plan.states * VECS):
        start = x[i]
        first = k1[i]
        inner = k2[i] + k3[i]
        last = k4[i]
        following[i] = value = start + sixth * (first + 2.0 * inner + last)
        middle[i] = start + quarter_sixth * (5.0 * first + 4.0 * inner - last)
        outside = outside | vec_outside(value, floors[i])
    return mask_any(outside)


cdef void clip_interpolated(block_t* block) noexcept nogil:
    """The cubic can dip below zero between two states that were clipped."""
    cdef int64_t i
    for i in range(block.plan.states * LANES):
        if block.y[i] < block.floors[i]:
            block.y[i] = block.floors[i]


cdef void rk4_interpolate(block_t* block, double theta) noexcept nogil:
    """Put in `y` the state at a fraction `theta` of the step just taken."""
    cdef double dt = block.plan.dt, square = theta * theta, cube = 2.0 / 3.0 * square * theta
    cdef double first = dt * (theta - 1.5 * square + cube)
    cdef double inner = dt * (square - cube), last = dt * (cube - 0.5 * square)
    cdef int64_t i
    for i in range(block.plan.states * LANES):
        block.y[i] = block.other[i] + (
            first * block.k[0][i] + inner * (block.k[1][i] + block.k[2][i]) + last * block.k[3][i]
        )
    if block.plan.clip:
        clip_interpolated(block)
