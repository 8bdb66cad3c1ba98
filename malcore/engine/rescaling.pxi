# Keeping exponentially large or small quantities in range by scaling a channel's whole past.
# Uses: register, ring.

from libc.math cimport M_LN2, exp, fabs, ldexp, log, rint, sqrt
from libc.stdint cimport int64_t
from libc.string cimport memset

from malcore._layout.block cimport block_t, channel_t
from malcore._layout.lanes cimport LANES
from malcore._layout.plan cimport channel_plan_t, plan_t


cdef void rescaling_scale_entries(
    block_t* block, int64_t c, const double* factors, int64_t first, int64_t stride
) noexcept nogil:
    """Scale the past of a channel's entries: all from 0 with stride 1, or one with its width."""
    cdef channel_t* channel = &block.past.channels[c]
    cdef int64_t in_ring = ring_registers(&channel.ring) // stride
    cdef int64_t in_tree = channel.weights.tree.size * channel.width // stride
    register_scale(channel.ring.start + first * LANES, factors, in_ring, stride)
    register_scale(channel.tree + first * LANES, factors, in_tree, stride)


cdef inline void rescaling_reset_hazard(block_t* block, int64_t c, int64_t entry) noexcept nogil:
    cdef const channel_plan_t* channels = block.plan.past.channels
    cdef int64_t hazards = channels[c].hazards, sharing
    cdef double* hazard = block.state.now + (channels[c].hazard + entry) * LANES
    cdef double factors[LANES]
    cdef double doublings
    cdef int lane
    cdef bint moved = False
    for lane in range(LANES):
        factors[lane] = 1.0
        if 16.0 < fabs(hazard[lane]) < 700.0:
            doublings = rint(hazard[lane] / M_LN2)
            hazard[lane] -= doublings * M_LN2
            factors[lane] = ldexp(1.0, -<int>doublings)
            moved = True
    for sharing in range(c, block.plan.size.channels if moved else 0):
        if channels[sharing].hazard == channels[c].hazard and channels[sharing].hazards == hazards:
            rescaling_scale_entries(block, sharing, factors, entry, hazards)


cdef void rescaling_reset_hazards(block_t* block) noexcept nogil:
    """Bring each hazard M back near 0. Its channels store expression * exp(M), and scaling them
    by a power of two loses nothing."""
    cdef int64_t c, entry
    for c in range(block.plan.size.channels):
        for entry in range(block.plan.past.channels[c].hazards):
            rescaling_reset_hazard(block, c, entry)


cdef void rescaling_add_mean_square(
    block_t* block, int64_t c, int64_t entry, double* squares
) noexcept nogil:
    cdef const channel_plan_t* channel = &block.plan.past.channels[c]
    cdef int64_t count = channel.reach * block.plan.past.phases, back
    cdef int64_t hazard = channel.hazard + (entry if channel.hazards > 1 else 0)
    cdef const double* values
    cdef double total[LANES]
    cdef int lane
    memset(total, 0, sizeof(total))
    for back in range(1, count + 1):
        values = ring_behind(&block.past.channels[c].ring, back) + entry * LANES
        for lane in range(LANES):
            total[lane] += values[lane] * values[lane]
    for lane in range(LANES if count else 0):
        if channel.hazards:
            total[lane] *= exp(-2.0 * block.state.now[hazard * LANES + lane])
        squares[lane] += total[lane] / count


cdef void rescaling_renormalise(block_t* block) noexcept nogil:
    """Divide the linear subsystem, past included, by its norm, and add up the logarithm."""
    cdef const plan_t* plan = block.plan
    cdef double* state = block.state.now
    cdef double squares[LANES]
    cdef double factors[LANES]
    cdef double* values
    cdef int64_t i, entry
    cdef int lane
    memset(squares, 0, sizeof(squares))
    for i in range(plan.rescaling.count):
        values = state + plan.rescaling.states[i] * LANES
        for lane in range(LANES):
            squares[lane] += values[lane] * values[lane]
    for i in range(plan.size.channels):
        for entry in range(plan.past.channels[i].width if plan.past.channels[i].rescaled else 0):
            rescaling_add_mean_square(block, i, entry, squares)
    for lane in range(LANES):
        factors[lane] = 1.0 / sqrt(squares[lane])
        state[plan.rescaling.log_norm * LANES + lane] += 0.5 * log(squares[lane])
    for i in range(plan.rescaling.count):
        register_scale(state + plan.rescaling.states[i] * LANES, factors, 1, 1)
    for i in range(plan.size.channels):
        if plan.past.channels[i].rescaled:
            rescaling_scale_entries(block, i, factors, 0, 1)
