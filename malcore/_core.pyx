"""The C-level interface that api.pxd describes.

Compiled modules of users import its functions from this module, by name and signature.
"""

import numpy as np

from malcore.worker import INCIDENT_COLUMNS

cimport cython
from libc.math cimport NAN
from libc.stdint cimport int64_t, uint64_t

from malcore._checks cimport LARGEST_STEP
from malcore._layout.block cimport block_t
from malcore._layout.processor cimport FLUSH_TO_ZERO, get_float_mode, set_float_mode
from malcore.plan cimport Plan
from malcore.worker cimport Worker, queue_reset, queue_start_block, queue_t

__all__ = ["Stepper"]


@cython.final
cdef class Stepper:
    """A prepared model for Cython code to step: see ``malcore/api.pxd``.

    Attributes
    ----------
    states
        The name of each scalar state, in the order that ``stepper_state`` numbers them.
    runs
        Rows of ``vary`` times paths. Run r is path r % paths of row r // paths.
    seed
        The seed that was given or drawn.
    """

    cdef readonly tuple states
    cdef readonly int64_t runs
    cdef readonly object seed
    cdef Worker worker
    cdef stepper_t handle

    def __cinit__(self, Plan plan not None, states, seed):
        if plan.layout.output.kept or plan.layout.grid.first_step:
            raise ValueError("A stepper's plan must keep no variables and start at step 0.")
        self.states, self.runs, self.seed = tuple(states), plan.runs, seed
        self.worker = Worker(plan)
        cdef int64_t lanes = min(<int64_t>plan.kernel.lanes, self.runs)
        self.worker.assign(0, np.empty((0, lanes, plan.layout.output.times)),
                           np.empty((lanes, INCIDENT_COLUMNS), np.int64), np.empty(lanes))
        self.handle.private = &self.worker.queue


cdef stepper_t* stepper_handle(object stepper) except NULL:
    if not isinstance(stepper, Stepper):
        raise TypeError(f"{stepper!r} is not a stepper: make one with pymal.stepper.")
    return &(<Stepper>stepper).handle


cdef int stepper_start(stepper_t* handle, int64_t run) noexcept nogil:
    cdef queue_t* queue = <queue_t*>handle.private
    cdef int64_t runs = queue.block.plan.runs.count
    cdef uint64_t mode = get_float_mode()
    if not 0 <= run < runs:
        return 0
    queue_reset(queue, run, min(<int64_t>queue.engine.lanes, runs - run))
    set_float_mode(mode | FLUSH_TO_ZERO)
    queue_start_block(queue)
    queue.engine.advance(&queue.block, 0)
    set_float_mode(mode)
    return queue.block.lanes.used


cdef int64_t stepper_advance(stepper_t* handle, int64_t steps) noexcept nogil:
    cdef queue_t* queue = <queue_t*>handle.private
    cdef int64_t before = queue.block.step
    cdef uint64_t mode = get_float_mode()
    if not queue.started:
        return -1
    set_float_mode(mode | FLUSH_TO_ZERO)
    queue.engine.advance(&queue.block, before + max(0, min(steps, LARGEST_STEP)))
    set_float_mode(mode)
    return -1 if queue.block.halted else queue.block.step - before


cdef double stepper_time(const stepper_t* handle) noexcept nogil:
    cdef const block_t* block = &(<queue_t*>handle.private).block
    return block.plan.grid.t0 + block.step * block.plan.grid.dt


cdef double stepper_state(const stepper_t* handle, int lane, int64_t state) noexcept nogil:
    cdef const queue_t* queue = <queue_t*>handle.private
    if not (0 <= lane < queue.block.lanes.used and 0 <= state < queue.block.plan.size.states):
        return NAN
    return queue.block.state.now[state * queue.engine.lanes + lane]
