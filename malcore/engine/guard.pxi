# Watching for states that turn negative or non-finite.
# Uses: register.

from libc.float cimport DBL_MAX
from libc.math cimport isfinite
from libc.stdint cimport int64_t
from libc.string cimport memset

from malcore._layout.block cimport block_t, incident_t, incidents_t
from malcore._layout.lanes cimport LANES
from malcore._layout.plan cimport plan_t


cdef void guard_start(block_t* block) noexcept nogil:
    cdef int64_t i
    for i in range(block.plan.size.states):
        register_fill(block.guard.floors + i * LANES, block.plan.guard.floors[i])


cdef void guard_inspect(block_t* block, double* state, int64_t step) noexcept nogil:
    """Record what is wrong with `state`: the slow path behind the methods' vector test."""
    cdef const plan_t* plan = block.plan
    cdef double* floors = block.guard.floors
    cdef incidents_t ignored
    cdef incidents_t* incidents
    cdef int64_t i, j
    cdef int lane
    cdef double x
    memset(&ignored, 0, sizeof(ignored))
    for lane in range(LANES):
        incidents = &block.results.incidents[lane] if lane < block.lanes.used else &ignored
        for i in range(plan.size.states):
            x = state[i * LANES + lane]
            if not isfinite(x):
                if incidents.failure.step < 0:
                    incidents.failure = incident_t(step, i)
                    block.halted |= plan.guard.stop_on_failure
            elif x < floors[i * LANES + lane]:
                if incidents.negative.step < 0:
                    incidents.negative = incident_t(step, i)
                    block.halted |= plan.guard.stop_on_negative
                if plan.guard.clip:
                    state[i * LANES + lane] = 0.0
                else:
                    # Once is enough: a path that stays negative must not stay on the slow path.
                    for j in range(plan.size.states):
                        floors[j * LANES + lane] = -DBL_MAX
    if block.halted:
        block.finished = True
        block.tasks.next_step = 0


cdef void guard_clip(const block_t* block, double* state) noexcept nogil:
    """A curve can dip below zero between two states that were clipped."""
    cdef const double* floors = block.guard.floors
    cdef int64_t i
    for i in range(block.plan.size.states * LANES):
        if state[i] < floors[i]:
            state[i] = floors[i]
