# Those who wait in one entry of a timed state, in one lane: cohorts by their development at entry.
# Uses: nothing.
#
# Under a constant wait, cohorts leave from the front, so a step costs the same however many there
# are. Under a law they keep their masses, and what is left of each follows from its age.

from libc.math cimport INFINITY, exp, expm1
from libc.stdint cimport int64_t
from libc.string cimport memmove

from malcore._layout.books cimport heads_t
from malcore._layout.lanes cimport vec, vec_if_above, vec_splat
from malcore._layout.waits cimport cohort_t, line_t, wait_cell_t, wait_law_t


# Relative to a step's development: a cohort that is due at its end leaves in it, despite rounding.
cdef double COHORT_TIE = 1e-7
# Relative to the mean wait: across less, differences of the law's integrals are mostly rounding.
cdef double COHORT_THIN = 1e-6

# The chance of waiting at least some age, and its first two integrals from there on.
ctypedef struct cohort_tail_t:
    double value, once, twice

# Who finishes in a step, their development from its start until then, added up, and who does not.
ctypedef struct cohort_exit_t:
    double due, moment, staying

# The share of a step's entrants who finish within it, and the mean of that share over the step.
ctypedef struct cohort_passage_t:
    double share, mean


cdef inline double cohort_within(double x, double low, double high) noexcept nogil:
    return high if x > high else x if x > low else low


cdef inline double cohort_centre(const cohort_t* cohort) noexcept nogil:
    return cohort.front + (cohort.back - cohort.front) * (0.5 + cohort.tilt * (1.0 / 6.0))


cdef inline cohort_t cohort_shaped(
    double front, double back, double mass, double centre
) noexcept nogil:
    """A cohort whose mean lies `centre` of the way back. It narrows where a tilt would not do."""
    if centre < 1.0 / 3.0:
        return cohort_t(front, front + 3.0 * centre * (back - front), mass, -1.0)
    if centre > 2.0 / 3.0:
        return cohort_t(back - 3.0 * (1.0 - centre) * (back - front), back, mass, 1.0)
    return cohort_t(front, back, mass, 6.0 * centre - 3.0)


cdef void cohort_merge(cohort_t* older, const cohort_t* newer) noexcept nogil:
    """Keep the mass and its mean place."""
    cdef double front = older.front, back = max(older.back, newer.back), centre = 0.5
    cdef double mass = older.mass + newer.mass, place = cohort_centre(older)
    if back > front and mass > 0.0:
        place += (cohort_centre(newer) - place) * (newer.mass / mass)
        centre = cohort_within((place - front) / (back - front), 0.0, 1.0)
    older[0] = cohort_shaped(front, back, mass, centre)


cdef inline void cohort_clear(line_t* line) noexcept nogil:
    line.first = line.end = 0
    line.total = line.peak = 0.0
    line.scale = 1.0


cdef void cohort_add_up(line_t* line) noexcept nogil:
    """Fold the scale into the masses, and rid their total of the rounding of those who left."""
    cdef int64_t i
    line.total = 0.0
    for i in range(line.first, line.end):
        line.cohorts[i].mass *= line.scale
        line.total += line.cohorts[i].mass
    line.peak, line.scale = line.total, 1.0


cdef inline void cohort_scale(line_t* line, double factor) noexcept nogil:
    line.scale *= factor
    if not line.scale > 0.0 or line.first == line.end:
        cohort_clear(line)
    elif not 1e-30 < line.scale < 1e30:
        cohort_add_up(line)


cdef inline void cohort_append(line_t* line, cohort_t cohort) noexcept nogil:
    """Add a cohort whose mass is in individuals."""
    cdef int64_t count = line.end - line.first
    cohort.mass /= line.scale
    line.total += cohort.mass
    line.peak = max(line.peak, line.total)
    if count and (
        cohort.back - line.cohorts[line.end - 1].front <= line.finest or count == line.capacity
    ):
        cohort_merge(&line.cohorts[line.end - 1], &cohort)
        return
    # Moving up early keeps a short line in the cache.
    if line.end == line.capacity or line.first > count + 16:
        memmove(line.cohorts, line.cohorts + line.first, count * sizeof(cohort_t))
        line.first, line.end = 0, count
    line.cohorts[line.end] = cohort
    line.end += 1


cdef inline double* cohort_lanes(vec* x) noexcept nogil:
    return <double*>x


cdef inline void cohort_release_whole(
    line_t* line, double start, double limit, heads_t* heads, int k
) noexcept nogil:
    """Under a constant wait, take out the cohorts that entered by `limit`, and show the next."""
    cdef const cohort_t* cohort = line.cohorts + line.first
    cdef const cohort_t* end = line.cohorts + line.end
    cdef double due = 0.0, moment = 0.0
    while cohort < end and cohort.back <= limit:
        due += cohort.mass
        moment += cohort.mass * (cohort_centre(cohort) - start)
        cohort += 1
    line.first = cohort - line.cohorts
    cohort_lanes(&heads.due)[k], cohort_lanes(&heads.moment)[k] = due, moment
    if cohort < end:
        cohort_lanes(&heads.front)[k], cohort_lanes(&heads.back)[k] = cohort.front, cohort.back
        cohort_lanes(&heads.mass)[k], cohort_lanes(&heads.tilt)[k] = cohort.mass, cohort.tilt
    else:
        cohort_lanes(&heads.front)[k] = INFINITY


cdef inline void cohort_release_part(heads_t* heads, vec start, vec limit) noexcept nogil:
    """Take from each head those who entered by `limit`.

    With y from -1 to 1 across it, a cohort's density is exp(tilt y) to second order. That is what a
    steady or exponential inflow leaves under a steady mortality.
    """
    cdef vec front = heads.front, mass = heads.mass, tilt = heads.tilt, width = heads.back - front
    cdef vec x = (limit - front) / width, rest = 1.0 - x, bend = tilt * tilt * (1.0 / 3.0)
    cdef vec gone = x * (1.0 - rest * (tilt - bend * (rest - x))), one = vec_splat(1.0)
    cdef vec gone_moment = x * x * (
        0.5 + tilt * (x * (2.0 / 3.0) - 0.5) + bend * rest * (0.5 - 1.5 * x)
    )
    # Per unit of `rest`, and from the back.
    cdef vec left = 1.0 + x * (tilt + bend * (x - rest))
    cdef vec left_moment = 0.5 - tilt * (rest * (2.0 / 3.0) - 0.5) + bend * x * (0.5 - 1.5 * rest)
    cdef vec moment = heads.moment + mass * (gone * (front - start) + gone_moment * width)
    cdef vec steeper = 3.0 - 6.0 * left_moment / left
    steeper = vec_if_above(steeper, one, one, vec_if_above(steeper, -one, steeper, -one))
    heads.due = vec_if_above(limit, front, heads.due + mass * gone, heads.due)
    heads.moment = vec_if_above(limit, front, moment, heads.moment)
    heads.mass = vec_if_above(limit, front, mass * (rest * left), mass)
    heads.tilt = vec_if_above(limit, front, steeper, tilt)
    heads.front = vec_if_above(limit, front, limit, front)


cdef inline cohort_exit_t cohort_keep_rest(
    line_t* line, double content, heads_t* heads, int k
) noexcept nogil:
    """Put a lane's head back, and give its exit in individuals."""
    cdef double due = cohort_lanes(&heads.due)[k]
    cdef double moment = cohort_lanes(&heads.moment)[k] * line.scale
    cdef cohort_t* head = line.cohorts + line.first
    if line.first == line.end:
        cohort_clear(line)
        return cohort_exit_t(max(content, 0.0), moment, 0.0)
    head.front, head.mass = cohort_lanes(&heads.front)[k], cohort_lanes(&heads.mass)[k]
    head.tilt = cohort_lanes(&heads.tilt)[k]
    line.total -= due
    due *= line.scale
    if line.total < line.peak * (1.0 / 1024.0):
        cohort_add_up(line)
    return cohort_exit_t(due, moment, line.total * line.scale)


cdef inline cohort_tail_t cohort_tail(
    const wait_law_t* law, double age, int64_t* cursor
) noexcept nogil:
    """`cursor` is the cell of the age that was last asked for, which is usually near."""
    cdef const wait_cell_t* cells = law.cells
    cdef int64_t high = cursor[0], low, middle, stride = 1
    if not age <= cells[law.count - 1].end:
        return cohort_tail_t(0.0, 0.0, 0.0)
    while cells[high].end < age:
        high = min(high + stride, law.count - 1)
        stride *= 2
    low, stride = high - 1, 1
    while low >= 0 and cells[low].end >= age:
        high, low = low, max(low - stride, -1)
        stride *= 2
    while high - low > 1:
        middle = (low + high) >> 1
        if cells[middle].end >= age:
            high = middle
        else:
            low = middle
    cursor[0] = high
    cells += high
    cdef double y = cells.end - age, slope = y * cells.slope, bend = y * y * cells.bend
    return cohort_tail_t(
        cells.value + slope + bend,
        cells.once + y * (cells.value + 0.5 * slope + (1.0 / 3.0) * bend),
        cells.twice + y * (
            cells.once + y * (0.5 * cells.value + (1.0 / 6.0) * slope + (1.0 / 12.0) * bend)
        ),
    )


cdef inline double cohort_mean_wait(const wait_law_t* law) noexcept nogil:
    return law.cells[0].end + law.cells[0].once


cdef inline cohort_tail_t cohort_mean_tail(
    const wait_law_t* law, double age, double half_width, int64_t* cursor
) noexcept nogil:
    """The tail's value and first integral, averaged over the ages of a cohort."""
    if half_width < COHORT_THIN * cohort_mean_wait(law):
        return cohort_tail(law, age, cursor)
    cdef cohort_tail_t old = cohort_tail(law, age + half_width, cursor)
    cdef cohort_tail_t young = cohort_tail(law, age - half_width, cursor)
    cdef double density = 0.5 / half_width
    return cohort_tail_t(
        (young.once - old.once) * density, (young.twice - old.twice) * density, 0.0
    )


cdef cohort_exit_t cohort_survey(const line_t* line, double start, double end) noexcept nogil:
    """The masses that a law releases between two developments, and those that it leaves.

    Each cohort counts as an even one of the same mean and variance.
    """
    cdef const wait_law_t* law = line.law
    cdef const cohort_t* cohort
    cdef cohort_exit_t found = cohort_exit_t(0.0, 0.0, 0.0)
    cdef cohort_tail_t before, after
    cdef int64_t earlier = law.count - 1, later = earlier, i
    cdef double centre, half, left, gone, span = end - start
    for i in range(line.first, line.end):
        cohort = &line.cohorts[i]
        centre = cohort_centre(cohort)
        half = (cohort.back - cohort.front) * (0.5 - cohort.tilt * cohort.tilt * (1.0 / 12.0))
        if end - centre + half <= law.cells[0].end:
            found.staying += cohort.mass
            continue
        before = cohort_mean_tail(law, start - centre, half, &earlier)
        after = cohort_mean_tail(law, end - centre, half, &later)
        left = cohort_within(after.value, 0.0, 1.0)
        gone = cohort_within(before.value - left, 0.0, 1.0)
        found.staying += cohort.mass * left
        found.due += cohort.mass * gone
        found.moment += cohort.mass * cohort_within(
            before.once - after.once - left * span, 0.0, gone * span
        )
    return found


cdef void cohort_thin_out(line_t* line, double developed) noexcept nogil:
    """Drop the cohorts that are past the longest wait, and merge those that are close for their
    age, so that a long tail needs few."""
    cdef cohort_t* cohorts = line.cohorts
    cdef int64_t kept = 0, i
    cdef double age
    for i in range(line.first, line.end):
        age = developed - cohorts[i].back
        if age > line.wait:
            continue
        if kept and cohorts[i].back - cohorts[kept - 1].front <= age * line.law.fineness:
            cohort_merge(&cohorts[kept - 1], &cohorts[i])
        else:
            cohorts[kept] = cohorts[i]
            kept += 1
    line.first, line.end = 0, kept


cdef cohort_exit_t cohort_release_by_law(
    line_t* line, double content, double developed, double start, double frontier
) noexcept nogil:
    """Whatever part of the `content` is not to stay is due, so earlier estimates leave no trace."""
    cohort_thin_out(line, start)
    cdef cohort_exit_t found = cohort_survey(line, start, frontier)
    cdef double moment = line.scale * (found.moment + found.due * (start - developed))
    content = max(content, 0.0)
    cdef double staying = content
    if found.due > 0.0 or found.staying == 0.0:
        staying = min(content, line.scale * found.staying)
    if found.staying == 0.0:
        cohort_clear(line)
    return cohort_exit_t(content - staying, moment, staying)


cdef cohort_passage_t cohort_passage(const line_t* line, double advance) noexcept nogil:
    """For a step whose `advance` is at least the shortest wait, and an even inflow."""
    cdef int64_t cursor = 0
    cdef cohort_tail_t first, last
    cdef double share, mean
    if not line.law:
        share = 1.0 - line.wait / advance if line.wait > 0.0 else 1.0
        return cohort_passage_t(share, 0.5 * share * share)
    if advance < 10.0 * COHORT_THIN * cohort_mean_wait(line.law):
        share = cohort_within(1.0 - cohort_tail(line.law, 0.5 * advance, &cursor).value, 0.0, 1.0)
        return cohort_passage_t(share, 0.5 * share)
    first, last = cohort_tail(line.law, 0.0, &cursor), cohort_tail(line.law, advance, &cursor)
    share = cohort_within(1.0 - (first.once - last.once) / advance, 0.0, 1.0)
    mean = 0.5 - (first.once - (first.twice - last.twice) / advance) / advance
    return cohort_passage_t(share, cohort_within(mean, 0.5 * share * share, 0.5 * share))


cdef double cohort_fill_steadily(line_t* line, double content, double decay) noexcept nogil:
    """Spread the `content` over ages as a steady inflow leaves it, with deaths of `decay` per unit
    of development. Return that inflow, per unit of development."""
    cdef double age = 0.0, older, width, fall, mass, centre, inside
    cohort_clear(line)
    if not content > 0.0:
        return 0.0
    line.first = line.end = line.capacity
    while age < line.wait and decay * line.finest < 1e15 and line.first > 0:
        width = max(line.finest, age * line.law.fineness) if line.law else line.finest
        older = min(age + width, line.wait)
        fall = decay * (older - age)
        mass, centre = (older - age) * exp(-decay * age), 0.5 + fall / 12.0
        if fall > 0.0:
            mass *= -expm1(-fall) / fall
        if fall > 1e-3:
            centre = -1.0 / expm1(-fall) - 1.0 / fall
        line.first -= 1
        line.cohorts[line.first] = cohort_shaped(-older, -age, mass, centre)
        age = older
    cohort_add_up(line)
    inside = cohort_survey(line, 0.0, 0.0).staying if line.law else line.total
    if not inside > 0.0:
        cohort_clear(line)
        cohort_append(line, cohort_t(0.0, 0.0, content, 0.0))
        return 0.0
    line.scale = content / inside
    cohort_add_up(line)
    return content / inside
