cimport cython
from libc.stdint cimport int64_t

from malcore._layout.block cimport block_t, engine_t, results_t
from malcore.plan cimport Plan

# A range of a plan's runs, stepped a block after another.
ctypedef struct queue_t:
    block_t block
    const engine_t* engine
    int64_t first, count, completed
    bint started
    results_t results  # at run `first`

cdef void queue_reset(queue_t* queue, int64_t first, int64_t count) noexcept nogil
cdef void queue_start_block(queue_t* queue) noexcept nogil


@cython.final
cdef class Worker:
    cdef readonly Plan plan
    cdef queue_t queue
    cdef void* memory
    cdef bint busy
    cdef tuple loans  # of the arrays that the queue points into

    cdef check_idle(self)
