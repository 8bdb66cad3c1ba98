# Watching a run: states that turn negative or non-finite, and rates too fast for the step.

cdef enum:
    PROBE_ROUNDS = 10


cdef void inspect(block_t* block, double* state, int64_t step) noexcept nogil:
    """Record what is wrong with `state`: the slow path behind the steppers' vector test."""
    cdef const plan_t* plan = block.plan
    cdef int64_t ignored[INCIDENT_COLUMNS]
    cdef int64_t* incident
    cdef int64_t i, j
    cdef int lane
    cdef double x
    memset(ignored, 0, sizeof(ignored))
    for lane in range(LANES):
        incident = block.incidents + lane * INCIDENT_COLUMNS if lane < block.used else ignored
        for i in range(plan.states):
            x = state[i * LANES + lane]
            if not isfinite(x):
                if incident[FAILED_STEP] < 0:
                    incident[FAILED_STEP], incident[FAILED_STATE] = step, i
                    block.halted |= plan.stop_on_failure
            elif x < block.floors[i * LANES + lane]:
                if incident[NEGATIVE_STEP] < 0:
                    incident[NEGATIVE_STEP], incident[NEGATIVE_STATE] = step, i
                    block.halted |= plan.stop_on_negative
                if plan.clip:
                    state[i * LANES + lane] = 0.0
                else:
                    # Once is enough: a path that stays negative must not stay on the slow path.
                    for j in range(plan.states):
                        block.floors[j * LANES + lane] = -DBL_MAX
    if block.halted:
        block.finished = True
        block.next_task = 0


cdef void apply_jacobian(block_t* block, int phase, double* norms) noexcept nogil:
    """Multiply the direction k[3] by the Jacobian, scale it to norm 1, and give the norm it had.

    The drift is in k[0], and the states' sizes in `other`.
    """
    cdef int64_t n = block.plan.states, i, at
    cdef double nudge = 1e-6, coarse, fine
    cdef double* direction = block.k[3]
    cdef int lane
    for i in range(2):
        add_scaled(block.y, block.x, nudge / 16 if i else nudge, direction, n)
        evaluate(block, SECTION_STAGE + block.implicit[phase], phase, block.y, block.k[1 + i])
    memset(norms, 0, LANES * sizeof(double))
    for i in range(n):
        for lane in range(LANES):
            at = i * LANES + lane
            coarse = (block.k[1][at] - block.k[0][at]) * (1 / nudge)
            fine = (block.k[2][at] - block.k[0][at]) * (16 / nudge)
            # Quotients that disagree are no derivative: a switch, or the edge of a domain.
            direction[at] = coarse if fabs(coarse - fine) < 0.2 * fabs(coarse) else 0.0
            norms[lane] = max(norms[lane], fabs(direction[at]) / block.other[at])
    for i in range(n):
        for lane in range(LANES):
            direction[i * LANES + lane] /= max(norms[lane], 1e-300)


cdef void probe_fastest_rate(block_t* block) noexcept nogil:
    """Estimate the spectral radius of the drift's Jacobian by power iteration on differences.

    Nothing is recorded once it is clearly small against 1 / dt.
    """
    cdef const plan_t* plan = block.plan
    cdef int64_t i, at
    cdef double* size = block.other
    cdef double norms[PROBE_ROUNDS][LANES]
    cdef double largest[LANES]
    cdef double product
    # At the end of a step, a lag shorter than the step acts at once.
    cdef int phase = plan.phases - 1, lane, turn
    cdef bint slow
    gather(block, 0)
    set_clock(block, block.step, 0.0)
    evaluate(block, SECTION_FIRST + block.implicit[0], 0, block.x, block.k[0])
    if phase:
        gather(block, phase)
        evaluate(block, SECTION_STAGE + block.implicit[phase], phase, block.x, block.k[0])
    memset(largest, 0, sizeof(largest))
    for i in range(plan.states):
        for lane in range(LANES):
            at = i * LANES + lane
            size[at] = fabs(block.x[at]) + plan.dt * fabs(block.k[0][at])
            largest[lane] = max(largest[lane], size[at])
    for i in range(plan.states):
        for lane in range(LANES):
            at = i * LANES + lane
            size[at] += 1e-8 * largest[lane] + 1e-280
            block.k[3][at] = size[at] * (0.3 + (i * 37 % 61) / 87.0)
    for turn in range(PROBE_ROUNDS):
        apply_jacobian(block, phase, norms[turn])
        slow = turn > 0
        for lane in range(LANES if slow else 0):
            slow &= max(norms[turn][lane], norms[turn - 1][lane]) * plan.dt < 0.5
        if slow:
            return
    for lane in range(block.used):
        # Over an even number of rounds, since roots come in pairs.
        product = 1.0
        for turn in range(PROBE_ROUNDS - 4, PROBE_ROUNDS):
            product *= norms[turn][lane]
        block.fastest[lane] = fmax(block.fastest[lane], sqrt(sqrt(product)))
