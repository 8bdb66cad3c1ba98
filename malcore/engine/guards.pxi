# Watching a run: states that turn negative or non-finite, and rates too fast for the step.

cdef enum:
    PROBE_ROUNDS = 10
    PROBE_MEASURED = 4  # the last rounds; an even count, since roots come in pairs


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


cdef void probe_fastest_rate(block_t* block) noexcept nogil:
    """Estimate the spectral radius of the drift's Jacobian by power iteration on differences."""
    cdef const plan_t* plan = block.plan
    cdef int64_t section = SECTION_STAGE + block.implicit[0], n = plan.states, i, at
    cdef double* size = block.other
    cdef double* direction = block.k[3]
    cdef double norms[2][LANES]
    cdef double growth[LANES]
    cdef double largest, change, nudge = 1e-6
    cdef int lane, side, turn
    gather(block, 0)
    set_clock(block, block.step, 0.0)
    evaluate(block, section, 0, block.x, block.k[0])
    for lane in range(LANES):
        growth[lane] = 1.0
        largest = 1e-100
        for i in range(n):
            at = i * LANES + lane
            size[at] = fabs(block.x[at]) + plan.dt * fabs(block.k[0][at])
            largest = fmax(largest, size[at])
        for i in range(n):
            at = i * LANES + lane
            size[at] += 1e-5 * largest
            direction[at] = size[at] * (0.3 + (i * 37 % 61) / 87.0)
    for turn in range(PROBE_ROUNDS):
        for side in range(2):
            add_scaled(block.y, block.x, -nudge if side else nudge, direction, n)
            evaluate(block, section, 0, block.y, block.k[1 + side])
            add_scaled(block.k[1 + side], block.k[1 + side], -1.0, block.k[0], n)
            memset(norms[side], 0, sizeof(growth))
            for i in range(n):
                for lane in range(LANES):
                    change = fabs(block.k[1 + side][i * LANES + lane]) / size[i * LANES + lane]
                    if not change <= norms[side][lane]:
                        norms[side][lane] = change if change == change else DBL_MAX
        for lane in range(LANES):
            # The gentler side, since the other may cross a switch or leave a function's domain.
            side = norms[1][lane] < norms[0][lane]
            change = norms[side][lane]
            if not 0.0 < change < DBL_MAX:
                growth[lane], change = 0.0, DBL_MAX
            elif turn >= PROBE_ROUNDS - PROBE_MEASURED:
                growth[lane] *= change / nudge
            for i in range(n):
                direction[i * LANES + lane] = block.k[1 + side][i * LANES + lane] / change
    for lane in range(block.used):
        block.fastest[lane] = fmax(block.fastest[lane], sqrt(sqrt(growth[lane])))
