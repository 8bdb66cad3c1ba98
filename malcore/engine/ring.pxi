# Where a channel's past is stored: a slot of `phases` cells a step, the oldest overwritten.
# A cell has a register for each of the channel's entries.
# Uses: register.

from libc.stdint cimport int64_t

from malcore._layout.block cimport ring_t
from malcore._layout.lanes cimport LANES

# Added to a step, so that those of the history are numbered from above zero too.
cdef int64_t RING_BIAS = (<int64_t>1) << 44

cdef enum:
    RING_COPY_BYTES = 16384  # a source this small stays in the cache


cdef inline double* ring_slot(const ring_t* ring, int phases, int64_t step) noexcept nogil:
    return ring.start + (step + RING_BIAS) % ring.capacity * phases * ring.cell


cdef inline double* ring_next_slot(const ring_t* ring, int phases, double* slot) noexcept nogil:
    slot += phases * ring.cell
    return ring.start if slot == ring.end else slot


cdef inline double* ring_before_head(const ring_t* ring, int64_t doubles) noexcept nogil:
    cdef int64_t position = (ring.head - ring.start) - doubles
    return (ring.end if position < 0 else ring.start) + position


cdef inline double* ring_behind(const ring_t* ring, int64_t back) noexcept nogil:
    """The cell that lies `back` before the head."""
    return ring_before_head(ring, back * ring.cell)


cdef inline int64_t ring_registers(const ring_t* ring) noexcept nogil:
    return (ring.end - ring.start) // LANES


cdef void ring_repeat_head(ring_t* ring, int phases) noexcept nogil:
    """Give every slot the values of the current one."""
    cdef int64_t length = ring_registers(ring), filled = phases * ring.cell // LANES
    cdef int64_t stretch = filled
    if ring.head != ring.start:
        register_copy(ring.start, ring.head, filled)
    while filled < length:
        register_copy(ring.start + filled * LANES, ring.start, min(stretch, length - filled))
        filled += stretch
        if filled * LANES * sizeof(double) <= RING_COPY_BYTES:
            stretch = filled
