# Timed states: who finishes a wait in each step. docs/methods.md describes the scheme.
# Uses: register, kernel, cohort.
#
# Before a step, the cohorts say how many will finish in it, and when on average. The program gets
# that as a rate. After it, the new cohort is added, and cohorts and leavers are scaled alike to
# agree with the state that the method found. Individuals only ever move by the program's own
# rates, or by its transfer section, so whatever it conserves stays conserved.

from libc.math cimport INFINITY, exp
from libc.stdint cimport int64_t
from libc.string cimport memset

from malcore._layout.block cimport block_t
from malcore._layout.books cimport books_t, trend_t
from malcore._layout.code cimport (
    BANK_REGISTERS,
    MAX_SLOPES,
    PHASE_START,
    SECTION_PACE,
    SECTION_STEADY,
    SECTION_TRANSFER,
    TIMED_INFLOW,
    TIMED_MORTALITY,
    TIMED_PASSING,
    TIMED_RELEASED,
    TIMED_SAMPLED,
    TIMED_SPEED,
    timed_register,
)
from malcore._layout.lanes cimport (
    LANES,
    MASK_NONE,
    VECS,
    WIDTH,
    mask,
    mask_any,
    vec,
    vec_above,
    vec_differs,
    vec_exp,
    vec_if_above,
    vec_splat,
)
from malcore._layout.plan cimport plan_t
from malcore._layout.waits cimport cohort_t, line_t

# Keeps a quotient of two zeros at zero.
cdef double TIMED_TINY = 1e-300

# A rate times dt at the start, middle and end of a step.
ctypedef struct timed_course_t:
    vec start, middle, end


cdef inline vec timed_at_least(vec x, double low) noexcept nogil:
    """NaN gives `low`. The state itself still turns NaN."""
    return vec_if_above(x, vec_splat(low), x, vec_splat(low))


cdef inline vec timed_within(vec x, vec low, vec high) noexcept nogil:
    x = vec_if_above(x, low, x, low)
    return vec_if_above(high, x, x, high)


cdef inline vec timed_share(vec x) noexcept nogil:
    return timed_within(x, vec_splat(0.0), vec_splat(1.0))


cdef inline vec timed_variance(vec mean) noexcept nogil:
    """Of times within a step: right for an even flow, and for a cohort at either end."""
    return mean * (1.0 - mean) * (1.0 / 3.0)


cdef inline books_t* timed_books(const block_t* block, int64_t entry) noexcept nogil:
    return <books_t*>block.timed.books + entry * VECS


cdef inline vec* timed_port(const block_t* block, int which, int64_t entry) noexcept nogil:
    return <vec*>block.kernel.banks[BANK_REGISTERS] + (
        timed_register(&block.plan.size, which) + entry
    ) * VECS


cdef inline vec* timed_state(const block_t* block, double* states, int64_t entry) noexcept nogil:
    return <vec*>states + block.plan.timed.entries[entry].state * VECS


cdef void timed_choose_waits(block_t* block) noexcept nogil:
    cdef const plan_t* plan = block.plan
    cdef line_t* line
    cdef int64_t entry, at
    cdef int lane
    memset(block.timed.books, 0, plan.size.timed * VECS * sizeof(books_t))
    register_clear(<double*>timed_port(block, TIMED_RELEASED, 0), plan.size.timed)
    register_clear(<double*>timed_port(block, TIMED_PASSING, 0), plan.size.timed)
    for entry in range(plan.size.timed):
        for lane in range(LANES):
            line = &block.timed.lines[entry * LANES + lane]
            at = block.lanes.row[lane] * plan.timed.stride + entry
            line.law, line.wait = plan.timed.laws[at], plan.timed.waits[at]
            line.finest = line.wait / plan.timed.resolution
            if line.law:
                line.wait = line.law.cells[line.law.count - 1].end
                line.finest = line.law.young * line.law.fineness
            cohort_lanes(&timed_books(block, entry)[lane // WIDTH].wait)[lane % WIDTH] = line.wait
            cohort_clear(line)


cdef void timed_start(block_t* block) noexcept nogil:
    """Spread the history's values at t0 over ages. The delayed sums must be ready."""
    cdef books_t* books
    cdef double speed, mortality, decay
    cdef int64_t entry
    cdef int lane
    kernel_set_clock(block, 0, 0.0)
    kernel_run(block, SECTION_STEADY, PHASE_START, block.state.now, NULL)
    for entry in range(block.plan.size.timed):
        for lane in range(LANES):
            books = timed_books(block, entry) + lane // WIDTH
            speed = max(cohort_lanes(timed_port(block, TIMED_SPEED, entry))[lane], 0.0)
            mortality = cohort_lanes(timed_port(block, TIMED_MORTALITY, entry))[lane]
            decay = 0.0 if not mortality > 0.0 else mortality / speed if speed > 0.0 else INFINITY
            books.held = timed_state(block, block.state.now, entry)[lane // WIDTH]
            books.held = timed_at_least(books.held, 0.0)
            cohort_lanes(&books.entered)[lane % WIDTH] = speed * block.plan.grid.dt * (
                cohort_fill_steadily(
                    &block.timed.lines[entry * LANES + lane],
                    cohort_lanes(&books.held)[lane % WIDTH], decay,
                )
            )


cdef void timed_follow_changes(block_t* block) noexcept nogil:
    """Whoever was added to a state starts waiting now. Whoever was removed came from all ages."""
    cdef books_t* books
    cdef line_t* line
    cdef vec content
    cdef double now, held, place
    cdef int64_t entry
    cdef int v, k
    for entry in range(block.plan.size.timed):
        for v in range(VECS):
            books = timed_books(block, entry) + v
            content = timed_at_least(timed_state(block, block.state.now, entry)[v], 0.0)
            for k in range(WIDTH if mask_any(vec_differs(content, books.held)) else 0):
                line = &block.timed.lines[entry * LANES + v * WIDTH + k]
                now, held = cohort_lanes(&content)[k], cohort_lanes(&books.held)[k]
                place = cohort_lanes(&books.developed)[k]
                if now > held:
                    cohort_append(line, cohort_t(place, place, now - held, 0.0))
                elif now < held:
                    cohort_scale(line, now / held)
            books.held = content


cdef inline vec timed_foresee(vec start, trend_t* trend) noexcept nogil:
    """A rate's integral over the step. The bounds keep a switch from being carried forward."""
    trend.rise = timed_within(trend.rise, -start, start)
    return start + timed_within(trend.gain, -0.5 * start, 0.5 * start)


cdef void timed_find_passage(books_t* books, const line_t* line, int k) noexcept nogil:
    cdef cohort_passage_t found = cohort_passage(line, cohort_lanes(&books.advance)[k])
    if not found.share > 0.0:
        return
    cdef double lead = found.mean / found.share  # from their mean exit to the step's end
    cdef double passing = found.share * exp(cohort_lanes(&books.hazard)[k] * (2.0 * lead - 1.0))
    cohort_lanes(&books.through)[k] = found.share
    cohort_lanes(&books.passing)[k] = passing
    cohort_lanes(&books.lateness)[k] = passing * (0.5 - lead)
    cohort_lanes(&books.stay)[k] = cohort_within(
        (1.0 - 2.0 * (found.share - found.mean)) / (1.0 - found.share + TIMED_TINY), 0.0, 1.0
    )


cdef inline void timed_release_constant(books_t* books, line_t* lines) noexcept nogil:
    """For all vectors of an entry, in passes, so that none waits for what was just stored."""
    cdef vec start[VECS]
    cdef vec limit[VECS]
    cdef vec tie, end
    cdef int v, k
    for v in range(VECS):
        end = books[v].developed + books[v].advance
        books[v].released = books[v].frontier
        books[v].frontier = end = vec_if_above(end, books[v].frontier, end, books[v].frontier)
        start[v], limit[v] = books[v].developed - books[v].wait, end - books[v].wait
        tie = limit[v] + COHORT_TIE * (end - books[v].developed)
        for k in range(WIDTH):
            if not lines[v * WIDTH + k].law:
                cohort_release_whole(
                    lines + v * WIDTH + k, cohort_lanes(start + v)[k], cohort_lanes(&tie)[k],
                    &books[v].heads, k,
                )
    for v in range(VECS):
        cohort_release_part(&books[v].heads, start[v], limit[v])


cdef inline void timed_find_due(books_t* books, line_t* lines) noexcept nogil:
    cdef cohort_exit_t found
    cdef line_t* line
    cdef double content, developed, frontier
    cdef int k
    books.through = books.passing = books.lateness = vec_splat(0.0)
    books.stay = vec_splat(1.0)
    for k in range(WIDTH):
        line, content = lines + k, cohort_lanes(&books.held)[k]
        developed, frontier = cohort_lanes(&books.developed)[k], cohort_lanes(&books.frontier)[k]
        if line.law:
            found = cohort_release_by_law(
                line, content, developed, cohort_lanes(&books.released)[k], frontier
            )
        else:
            found = cohort_keep_rest(line, content, &books.heads, k)
        cohort_lanes(&books.due)[k] = found.due
        cohort_lanes(&books.moment)[k] = found.moment
        cohort_lanes(&books.staying)[k] = found.staying
        if cohort_lanes(&books.advance)[k] >= (line.law.cells[0].end if line.law else line.wait):
            timed_find_passage(books, line, k)


cdef inline void timed_schedule(books_t* books, double dt) noexcept nogil:
    """Split those who live to finish so that their mean time is kept and no rate is negative."""
    cdef vec hazard = books.hazard, per_advance = vec_splat(1.0) / (books.advance + TIMED_TINY)
    cdef vec per_due = vec_splat(1.0) / (books.due + TIMED_TINY)
    cdef vec when = timed_share(books.moment * per_due * per_advance)
    cdef vec variance = timed_variance(when)
    when = when + books.speed.rise * per_advance * variance
    books.due = books.due * (1.0 + 0.5 * hazard * hazard * variance) * vec_exp(
        books.mortality.rise * variance - hazard * when
    )
    # Entrants pass through at an even rate, so the others make up for their being late.
    when = timed_share(when - hazard * variance + books.lateness * books.entered * per_due)
    books.early = books.due * timed_at_least(1.0 - 3.0 * when, 0.0)
    books.late = books.due * timed_at_least(3.0 * when - 2.0, 0.0)
    books.rate = (books.due - books.early - books.late) * (1.0 / dt)
    books.tilt = books.rate * timed_within(6.0 * when - 3.0, vec_splat(-1.0), vec_splat(1.0))
    books.arrived = vec_splat(0.0)


cdef inline void timed_transfer(block_t* block, int phase, double* state) noexcept nogil:
    """Move the amounts in the released ports at once, and keep the change of each state."""
    kernel_run(block, SECTION_TRANSFER, phase, state, block.timed.change)
    register_add_scaled(state, state, 1.0, block.timed.change, block.plan.size.states)


cdef void timed_release_early(block_t* block) noexcept nogil:
    cdef books_t* books
    cdef vec* content
    cdef int64_t entry
    cdef int v
    timed_transfer(block, PHASE_START, block.state.now)
    for entry in range(block.plan.size.timed):
        for v in range(VECS):
            books = timed_books(block, entry) + v
            content = timed_state(block, block.state.now, entry)
            books.arrived = timed_state(block, block.timed.change, entry)[v] + books.early
            content[v] = vec_if_above(
                books.early, vec_splat(0.0), timed_at_least(content[v], 0.0), content[v]
            )


cdef void timed_open_step(block_t* block) noexcept nogil:
    """Settle who finishes in this step. Its clock and its delayed sums must be at its start."""
    cdef double dt = block.plan.grid.dt
    cdef mask any_early = MASK_NONE
    cdef books_t* books
    cdef int64_t entry
    cdef int v
    timed_follow_changes(block)
    kernel_run(block, SECTION_PACE, PHASE_START, block.state.now, NULL)
    for entry in range(block.plan.size.timed):
        books = timed_books(block, entry)
        for v in range(VECS):
            books[v].advance = timed_foresee(
                dt * timed_at_least(timed_port(block, TIMED_SPEED, entry)[v], 0.0), &books[v].speed
            )
            books[v].hazard = timed_foresee(
                dt * timed_at_least(timed_port(block, TIMED_MORTALITY, entry)[v], 0.0),
                &books[v].mortality,
            )
        timed_release_constant(books, block.timed.lines + entry * LANES)
        for v in range(VECS):
            timed_find_due(books + v, block.timed.lines + entry * LANES + v * WIDTH)
        for v in range(VECS):
            timed_schedule(books + v, dt)
            timed_port(block, TIMED_RELEASED, entry)[v] = books[v].early
            timed_port(block, TIMED_PASSING, entry)[v] = books[v].passing
            any_early = any_early | vec_above(books[v].early, vec_splat(0.0))
    if mask_any(any_early):
        timed_release_early(block)


cdef inline void timed_set_rates(block_t* block, double fraction) noexcept nogil:
    """Give the program the rates of finishing at a fraction of the step."""
    cdef const books_t* books = timed_books(block, 0)
    cdef vec* rates = timed_port(block, TIMED_RELEASED, 0)
    cdef int64_t i
    for i in range(block.plan.size.timed * VECS):
        rates[i] = books[i].rate + (2.0 * fraction - 1.0) * books[i].tilt


cdef inline void timed_sample(block_t* block, int stage) noexcept nogil:
    """Keep the speeds, mortalities and inflows that go with one of RK4's four slopes."""
    cdef int64_t count = TIMED_SAMPLED * block.plan.size.timed * VECS, i
    cdef const vec* ports = timed_port(block, 0, 0)
    cdef vec* samples = <vec*>block.timed.samples + stage * count
    for i in range(count):
        samples[i] = timed_at_least(ports[i], 0.0)


cdef inline void timed_floor(const block_t* block, double* state) noexcept nogil:
    """Within the step in which a timed state empties, an estimate of it may be just below zero."""
    cdef vec* content
    cdef int64_t entry
    cdef int v
    for entry in range(block.plan.size.timed):
        for v in range(VECS):
            content = timed_state(block, state, entry) + v
            content[0] = vec_if_above(vec_splat(0.0), content[0], vec_splat(0.0), content[0])


cdef void timed_interpolate(
    const block_t* block, double theta, vec* state, int64_t stride
) noexcept nogil:
    """Amend a method's curve through the step just taken, in ways that keep its totals.

    What was transferred after the step is spread evenly over it. Where a timed state would be
    negative, the curve is then drawn towards the straight line until it is not.
    """
    cdef const vec* start = <vec*>block.state.previous
    cdef const vec* end = <vec*>block.state.now
    cdef vec zero = vec_splat(0.0), pull, value, line
    cdef int64_t entry, i, at
    cdef int v
    for i in range(block.plan.size.states * VECS):
        state[i * stride] = state[i * stride] + theta * (<vec*>block.timed.change)[i]
    for v in range(VECS):
        pull = zero
        for entry in range(block.plan.size.timed):
            at = block.plan.timed.entries[entry].state * VECS + v
            value, line = state[at * stride], (1.0 - theta) * start[at] + theta * end[at]
            # A little more than enough, for rounding.
            value = vec_if_above(zero, value, timed_share(1e-12 + value / (value - line)), zero)
            pull = vec_if_above(value, pull, value, pull)
        for i in range(block.plan.size.states if mask_any(vec_above(pull, zero)) else 0):
            at = i * VECS + v
            value, line = state[at * stride], (1.0 - theta) * start[at] + theta * end[at]
            state[at * stride] = vec_if_above(pull, zero, (1.0 - pull) * value + pull * line, value)


cdef inline timed_course_t timed_course(const block_t* block, int which, int64_t i) noexcept nogil:
    cdef int64_t count = block.plan.size.timed * VECS, stride = TIMED_SAMPLED * count
    cdef const vec* samples = <vec*>block.timed.samples + which * count + i
    cdef double dt = block.plan.grid.dt
    return timed_course_t(
        dt * samples[0], 0.5 * dt * (samples[stride] + samples[2 * stride]),
        dt * samples[(MAX_SLOPES - 1) * stride],
    )


cdef inline vec timed_integral(timed_course_t course) noexcept nogil:
    return course.middle + (course.start - 2.0 * course.middle + course.end) * (1.0 / 6.0)


cdef inline trend_t timed_trend(timed_course_t course) noexcept nogil:
    """Of the parabola through a step's course, over the next step."""
    cdef vec bend = 2.0 * (course.start - 2.0 * course.middle + course.end)
    cdef vec slope = course.end - course.start + bend
    return trend_t(0.5 * slope + (1.0 / 3.0) * bend, slope + bend)


cdef inline vec timed_balance(const block_t* block, int64_t i, vec content) noexcept nogil:
    """Scale all who were there to agree with the `content` that the method found, and return how
    many must still leave."""
    cdef books_t* books = timed_books(block, 0) + i
    cdef timed_course_t speed = timed_course(block, TIMED_SPEED, i)
    cdef timed_course_t mortality = timed_course(block, TIMED_MORTALITY, i)
    cdef timed_course_t inflow = timed_course(block, TIMED_INFLOW, i)
    cdef vec advance = timed_integral(speed), hazard = timed_integral(mortality)
    cdef vec entered = timed_integral(inflow), survival = vec_exp(-hazard)
    cdef vec when = timed_share((2.0 * inflow.middle + inflow.end) / (6.0 * entered + TIMED_TINY))
    cdef vec variance = timed_variance(when), exposure = hazard * books.stay
    cdef vec fresh = entered * (1.0 - books.through) * (1.0 + 0.5 * exposure * exposure * variance)
    fresh = fresh * vec_exp(
        exposure * (when - 1.0) - (mortality.end - mortality.start) * variance * books.stay
    )
    when = when + variance * (exposure - (speed.end - speed.start) / (advance + TIMED_TINY))
    books.centre = fresh * when
    fresh = fresh + books.arrived * survival

    cdef vec left = books.due + books.passing * entered
    cdef vec expected = books.staying * survival + fresh + left
    cdef vec found = content - books.late + left, zero = vec_splat(0.0)
    cdef vec factor = vec_if_above(expected, zero, timed_at_least(found / expected, 0.0), zero)
    books.survival = survival * factor
    books.fresh, books.centre = fresh * factor, books.centre * factor
    # With no factor, as after too long a step, the state keeps its value for the guard to see.
    books.balance = vec_if_above(factor, zero, zero, content)
    books.speed, books.mortality = timed_trend(speed), timed_trend(mortality)
    books.advance, books.entered = advance, entered
    return vec_if_above(factor, zero, books.late + (factor - 1.0) * left, zero)


cdef inline vec timed_admit(books_t* books, vec handed) noexcept nogil:
    """Count in what other timed states `handed` over at the step's end, and return the content."""
    cdef vec old = books.staying * books.survival, fresh = books.fresh + handed
    books.centre = timed_share((books.centre + handed) / (fresh + TIMED_TINY))
    books.fresh = timed_at_least(fresh, 0.0)
    books.held = old + books.fresh
    return books.balance + timed_at_least(old + fresh, 0.0)


cdef inline void timed_append(books_t* books, line_t* lines) noexcept nogil:
    cdef vec end = books.developed + books.advance
    cdef line_t* line
    cdef double fresh, front, back, centre, stay, spared
    cdef int k
    for k in range(WIDTH):
        line, fresh = lines + k, cohort_lanes(&books.fresh)[k]
        cohort_scale(line, cohort_lanes(&books.survival)[k])
        if not fresh > 0.0:
            continue
        front, back = cohort_lanes(&books.developed)[k], cohort_lanes(&end)[k]
        centre, stay = cohort_lanes(&books.centre)[k], cohort_lanes(&books.stay)[k]
        if cohort_lanes(&books.through)[k] > 0.0 and line.law:
            # A law's cohort has the mass that would be left if nobody finished.
            spared = cohort_lanes(&books.hazard)[k] * (1.0 - stay)
            fresh *= exp(spared * (centre - 1.0))
            fresh /= max(1.0 - cohort_lanes(&books.through)[k], 1e-16)
            centre += spared * centre * (1.0 - centre) * (1.0 / 3.0)
        elif cohort_lanes(&books.through)[k] > 0.0:
            front = back - (back - front) * stay
        cohort_append(line, cohort_shaped(front, back, fresh, centre))
    books.developed = end


cdef void timed_close_step(block_t* block, int phase) noexcept nogil:
    """Balance the books with `state.following`, which this corrects."""
    cdef double* following = block.state.following
    cdef vec* released
    cdef books_t* books
    cdef int64_t entry
    cdef int v
    for entry in range(block.plan.size.timed):
        for v in range(VECS):
            timed_port(block, TIMED_RELEASED, entry)[v] = timed_balance(
                block, entry * VECS + v, timed_state(block, following, entry)[v]
            )
    timed_transfer(block, phase, following)
    for entry in range(block.plan.size.timed):
        books, released = timed_books(block, entry), timed_port(block, TIMED_RELEASED, entry)
        for v in range(VECS):
            timed_state(block, following, entry)[v] = timed_admit(
                books + v, timed_state(block, block.timed.change, entry)[v] + released[v]
            )
        for v in range(VECS):
            timed_append(books + v, block.timed.lines + entry * LANES + v * WIDTH)
