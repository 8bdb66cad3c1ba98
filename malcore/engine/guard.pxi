# Watching for states that turn negative or non-finite, and for negative signs.
# Uses: register.

from libc.float cimport DBL_MAX
from libc.math cimport isfinite
from libc.stdint cimport int64_t
from libc.string cimport memset

from malcore._layout.block cimport FIRST_SIGN, block_t, incident_t, incidents_t, stray_t
from malcore._layout.code cimport BANK_REGISTERS
from malcore._layout.lanes cimport (
    LANES,
    MASK_NONE,
    VECS,
    mask,
    mask_any,
    vec,
    vec_above,
    vec_outside,
    vec_splat,
)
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


cdef void guard_inspect_all(block_t* block, double* state, int64_t step) noexcept nogil:
    cdef mask outside = MASK_NONE
    cdef int64_t i
    for i in range(block.plan.size.states * VECS):
        outside = outside | vec_outside((<vec*>state)[i], (<vec*>block.guard.floors)[i])
    if mask_any(outside):
        guard_inspect(block, state, step)


cdef void guard_inspect_signs(block_t* block) noexcept nogil:
    """Fail each run in which the program found a sign negative at the start of this step."""
    cdef const plan_t* plan = block.plan
    cdef const double* signs = block.kernel.banks[BANK_REGISTERS] + plan.size.first_port * LANES
    cdef incidents_t* incidents
    cdef mask negative = MASK_NONE
    cdef int64_t i, lane
    for i in range(plan.size.signs * VECS):
        negative = negative | vec_above(vec_splat(0.0), (<vec*>signs)[i])
    for lane in range(block.lanes.used if mask_any(negative) else 0):
        incidents = &block.results.incidents[lane]
        for i in range(plan.size.signs):
            if signs[i * LANES + lane] < 0.0 and incidents.failure.step < 0:
                incidents.failure = incident_t(block.step, FIRST_SIGN - i)
                incidents.stray = stray_t(
                    plan.grid.t0 + block.step * plan.grid.dt, signs[i * LANES + lane], 0.0
                )
                if plan.guard.stop_on_failure:
                    block.halted = block.finished = True
                    block.tasks.next_step = 0


cdef void guard_clip(const block_t* block, double* state) noexcept nogil:
    """A curve can dip below zero between two states that were clipped."""
    cdef const double* floors = block.guard.floors
    cdef int64_t i
    for i in range(block.plan.size.states * LANES):
        if state[i] < floors[i]:
            state[i] = floors[i]
