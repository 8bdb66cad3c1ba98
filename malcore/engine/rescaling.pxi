# Keeping exponentially large or small quantities in range by scaling a channel's whole past.
# Uses: register, ring, tree.

from libc.math cimport M_LN2, exp, fabs, ldexp, log, rint, sqrt
from libc.stdint cimport int64_t
from libc.string cimport memset

from malcore._layout.block cimport block_t
from malcore._layout.lanes cimport LANES
from malcore._layout.plan cimport channel_plan_t, plan_t


cdef void rescaling_scale_channel(block_t* block, int64_t c, const double* factors) noexcept nogil:
    ring_scale(&block.past.channels[c].ring, factors)
    tree_scale(&block.past.channels[c], factors)


cdef void rescaling_reset_hazards(block_t* block) noexcept nogil:
    """Bring each hazard M back near 0. Its channels store expression * exp(M), and scaling them
    by a power of two loses nothing."""
    cdef const channel_plan_t* channels = block.plan.past.channels
    cdef int64_t count = block.plan.size.channels, c, sharing
    cdef double factors[LANES]
    cdef double* hazard
    cdef double doublings
    cdef int lane
    cdef bint moved
    for c in range(count):
        if channels[c].hazard < 0:
            continue
        hazard = block.state.now + channels[c].hazard * LANES
        moved = False
        for lane in range(LANES):
            factors[lane] = 1.0
            if 16.0 < fabs(hazard[lane]) < 700.0:
                doublings = rint(hazard[lane] / M_LN2)
                hazard[lane] -= doublings * M_LN2
                factors[lane] = ldexp(1.0, -<int>doublings)
                moved = True
        for sharing in range(c, count if moved else 0):
            if channels[sharing].hazard == channels[c].hazard:
                rescaling_scale_channel(block, sharing, factors)


cdef void rescaling_add_mean_square(block_t* block, int64_t c, double* squares) noexcept nogil:
    cdef const plan_t* plan = block.plan
    cdef int64_t count = plan.past.channels[c].reach * plan.past.phases, back
    cdef int64_t hazard = plan.past.channels[c].hazard
    cdef const double* values
    cdef double total[LANES]
    cdef int lane
    memset(total, 0, sizeof(total))
    for back in range(1, count + 1):
        values = ring_behind(&block.past.channels[c].ring, back)
        for lane in range(LANES):
            total[lane] += values[lane] * values[lane]
    for lane in range(LANES if count else 0):
        if hazard >= 0:
            total[lane] *= exp(-2.0 * block.state.now[hazard * LANES + lane])
        squares[lane] += total[lane] / count


cdef void rescaling_renormalise(block_t* block) noexcept nogil:
    """Divide the linear subsystem, past included, by its norm, and add up the logarithm."""
    cdef const plan_t* plan = block.plan
    cdef double* state = block.state.now
    cdef double squares[LANES]
    cdef double factors[LANES]
    cdef double* values
    cdef int64_t i
    cdef int lane
    memset(squares, 0, sizeof(squares))
    for i in range(plan.rescaling.count):
        values = state + plan.rescaling.states[i] * LANES
        for lane in range(LANES):
            squares[lane] += values[lane] * values[lane]
    for i in range(plan.size.channels):
        if plan.past.channels[i].rescaled:
            rescaling_add_mean_square(block, i, squares)
    for lane in range(LANES):
        factors[lane] = 1.0 / sqrt(squares[lane])
        state[plan.rescaling.log_norm * LANES + lane] += 0.5 * log(squares[lane])
    for i in range(plan.rescaling.count):
        register_scale(state + plan.rescaling.states[i] * LANES, factors, 1)
    for i in range(plan.size.channels):
        if plan.past.channels[i].rescaled:
            rescaling_scale_channel(block, i, factors)
