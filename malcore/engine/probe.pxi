# Watching for rates too fast for the step.
# Uses: register, kernel, delay.

from libc.math cimport fabs, fmax, sqrt
from libc.stdint cimport int64_t
from libc.string cimport memset

from malcore._layout.block cimport block_t, probe_scratch_t
from malcore._layout.code cimport PHASE_START, SECTION_FIRST, SECTION_STAGE
from malcore._layout.lanes cimport LANES
from malcore._layout.plan cimport plan_t


cdef enum:
    PROBE_ROUNDS = 10


cdef void probe_choose_direction(block_t* block) noexcept nogil:
    """Measure the states' sizes, and point where no symmetry of the model is likely to."""
    cdef const plan_t* plan = block.plan
    cdef probe_scratch_t probe = block.scratch.probe
    cdef double largest[LANES]
    cdef int64_t i, at
    cdef int lane
    memset(largest, 0, sizeof(largest))
    for i in range(plan.size.states):
        for lane in range(LANES):
            at = i * LANES + lane
            probe.sizes[at] = fabs(block.state.now[at]) + plan.grid.dt * fabs(probe.drift[at])
            largest[lane] = max(largest[lane], probe.sizes[at])
    for i in range(plan.size.states):
        for lane in range(LANES):
            at = i * LANES + lane
            probe.sizes[at] += 1e-8 * largest[lane] + 1e-280
            probe.direction[at] = probe.sizes[at] * (0.3 + (i * 37 % 61) / 87.0)


cdef void probe_nudge(block_t* block, int phase, double nudge, double* drift) noexcept nogil:
    cdef probe_scratch_t* probe = &block.scratch.probe
    register_add_scaled(
        probe.nudged, block.state.now, nudge, probe.direction, block.plan.size.states
    )
    kernel_evaluate(block, SECTION_STAGE, phase, probe.nudged, drift)


cdef void probe_apply_jacobian(block_t* block, int phase, double* norms) noexcept nogil:
    """Multiply the direction by the Jacobian, scale it to norm 1, and give the norm it had."""
    cdef probe_scratch_t probe = block.scratch.probe
    cdef int64_t states = block.plan.size.states, i, at
    cdef double nudge = 1e-6, coarse, fine
    cdef int lane
    probe_nudge(block, phase, nudge, probe.coarse_drift)
    probe_nudge(block, phase, nudge / 16, probe.fine_drift)
    memset(norms, 0, LANES * sizeof(double))
    for i in range(states):
        for lane in range(LANES):
            at = i * LANES + lane
            coarse = (probe.coarse_drift[at] - probe.drift[at]) * (1 / nudge)
            fine = (probe.fine_drift[at] - probe.drift[at]) * (16 / nudge)
            # Quotients that disagree are no derivative: a switch, or the edge of a domain.
            probe.direction[at] = coarse if fabs(coarse - fine) < 0.2 * fabs(coarse) else 0.0
            norms[lane] = max(norms[lane], fabs(probe.direction[at]) / probe.sizes[at])
    for i in range(states):
        for lane in range(LANES):
            probe.direction[i * LANES + lane] /= max(norms[lane], 1e-300)


cdef void probe_fastest_rate(block_t* block) noexcept nogil:
    """Estimate the spectral radius of the drift's Jacobian by power iteration on differences.

    Nothing is recorded once it is clearly small against 1 / dt.
    """
    cdef const plan_t* plan = block.plan
    cdef double* drift = block.scratch.probe.drift
    cdef double norms[PROBE_ROUNDS][LANES]
    cdef double product
    # At the end of a step, a lag shorter than the step acts at once.
    cdef int phase = plan.past.phases - 1, lane, turn
    cdef bint slow
    delay_sum(block, PHASE_START)
    kernel_set_clock(block, block.step, 0.0)
    kernel_evaluate(block, SECTION_FIRST, PHASE_START, block.state.now, drift)
    if phase != PHASE_START:
        delay_sum(block, phase)
        kernel_evaluate(block, SECTION_STAGE, phase, block.state.now, drift)
    probe_choose_direction(block)
    for turn in range(PROBE_ROUNDS):
        probe_apply_jacobian(block, phase, norms[turn])
        slow = turn > 0
        for lane in range(LANES if slow else 0):
            slow &= max(norms[turn][lane], norms[turn - 1][lane]) * plan.grid.dt < 0.5
        if slow:
            return
    for lane in range(block.lanes.used):
        # Over an even number of rounds, since roots come in pairs.
        product = 1.0
        for turn in range(PROBE_ROUNDS - 4, PROBE_ROUNDS):
            product *= norms[turn][lane]
        block.results.fastest[lane] = fmax(block.results.fastest[lane], sqrt(sqrt(product)))
