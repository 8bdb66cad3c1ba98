# Euler's method: order 1. With noise it is Euler-Maruyama: strong order 1/2, weak order 1.

cdef inline void euler_step(block_t* block) noexcept nogil:
    """Put the next state in `other`."""
    cdef const plan_t* plan = block.plan
    cdef const vec* x = <vec*>block.x
    cdef const vec* rate = <vec*>block.k[0]
    cdef const vec* floors = <vec*>block.floors
    cdef vec* following = <vec*>block.other
    cdef double dt = plan.dt
    cdef mask outside = MASK_NONE
    cdef vec value
    cdef int64_t i
    cdef int64_t section = SECTION_FIRST
    if plan.streams:
        draw_noise(block)
        section = SECTION_EULER
    gather(block, 0)
    set_clock(block, block.step, 0.0)
    evaluate(block, section + block.implicit[0], 0, block.x, block.k[0])
    for i in range(plan.states * VECS):
        following[i] = value = x[i] + dt * rate[i]
        outside = outside | vec_outside(value, floors[i])
    if mask_any(outside):
        inspect(block, block.other, block.step + 1)


cdef void euler_interpolate(block_t* block, double theta) noexcept nogil:
    """Put in `y` the state at a fraction `theta` of the step just taken, on a straight line."""
    cdef int64_t i
    for i in range(block.plan.states * LANES):
        block.y[i] = (1.0 - theta) * block.other[i] + theta * block.x[i]
