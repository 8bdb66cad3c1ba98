# Reading a channel's past at a lag that the program has just computed.
# Uses: ring.
#
# The interpolants are those of `_point_weights` in weights.py: change both together.

from libc.math cimport NAN, fabs
from libc.stdint cimport int64_t

from malcore._layout.block cimport STRAY_LAG, block_t, incident_t, incidents_t, ring_t, stray_t
from malcore._layout.code cimport instruction_t, place_t
from malcore._layout.lanes cimport LANES
from malcore._layout.plan cimport channel_plan_t

# Relative to a lag, what rounding may have added. It is more than grid.pyx allows for.
cdef double LOOKUP_ROUNDING = 1e-12

cdef enum:
    LOOKUP_TAPS = 4

# The weight of the present value, and those of some cells that lie `back` before a ring's head.
ctypedef struct lookup_taps_t:
    double present
    int count
    int64_t back[LOOKUP_TAPS]
    double weight[LOOKUP_TAPS]


cdef inline void lookup_add(lookup_taps_t* taps, int64_t back, double weight) noexcept nogil:
    # A cell with no weight may lie beyond the past that is kept.
    if weight != 0.0:
        taps.back[taps.count], taps.weight[taps.count] = back, weight
        taps.count += 1


cdef inline void lookup_on_line(lookup_taps_t* taps, double steps) noexcept nogil:
    cdef int64_t whole = <int64_t>steps
    if whole:
        lookup_add(taps, whole, 1.0 - (steps - whole))
    else:
        taps.present = 1.0 - steps
    lookup_add(taps, whole + 1, steps - whole)


cdef inline void lookup_on_parabola(lookup_taps_t* taps, double steps, int phase) noexcept nogil:
    cdef double now = 0.5 * phase, behind = steps - now, theta, bend
    cdef int64_t whole = <int64_t>behind
    if behind < 0.0:
        theta = -behind
        bend = 2.0 * theta * (theta - now)
        taps.present = theta / now
        lookup_add(taps, 0, 1.0 - taps.present)
        lookup_add(taps, 3, bend)
        lookup_add(taps, 2, -2.0 * bend)
        lookup_add(taps, 1, bend)
    elif behind == whole:
        # On a grid point the channel may jump.
        lookup_add(taps, 3 * whole + 1, now)
        lookup_add(taps, 3 * whole, 1.0 - now)
    else:
        theta = (whole + 1) - behind
        lookup_add(taps, 3 * whole + 3, 1.0 + theta * (2.0 * theta - 3.0))
        lookup_add(taps, 3 * whole + 2, 4.0 * theta * (1.0 - theta))
        lookup_add(taps, 3 * whole + 1, theta * (2.0 * theta - 1.0))


cdef inline void lookup_choose_taps(
    lookup_taps_t* taps, double steps, int phases, int phase
) noexcept nogil:
    cdef double nearest = 0.5 * <int64_t>(2.0 * steps + 0.5)
    if fabs(steps - nearest) <= LOOKUP_ROUNDING * (1.0 + steps):
        steps = nearest
    taps.present, taps.count = 0.0, 0
    if steps == 0.0:
        taps.present = 1.0
    elif phases == 1:
        lookup_on_line(taps, steps)
    else:
        lookup_on_parabola(taps, steps, phase)


cdef void lookup_report(
    block_t* block, int lane, int phase, double lag, double longest
) noexcept nogil:
    cdef double time = block.plan.grid.t0 + (block.step + 0.5 * phase) * block.plan.grid.dt
    cdef incidents_t* incidents
    if lane >= block.lanes.used:
        return
    incidents = &block.results.incidents[lane]
    if incidents.failure.step < 0:
        incidents.failure = incident_t(max(block.step, 0), STRAY_LAG)
        incidents.stray = stray_t(time, lag, longest)
        if block.plan.guard.stop_on_failure:
            block.halted = block.finished = True
            block.tasks.next_step = 0


cdef inline double* lookup_operand(
    const instruction_t* code, double** banks, int k, int64_t entry
) noexcept nogil:
    cdef place_t place = code.operands[k]
    return banks[place.bank] + (place.index + (0 if code.singles >> k & 1 else entry)) * LANES


cdef void lookup_run(
    block_t* block, const instruction_t* code, double** banks, int phase
) noexcept nogil:
    cdef const ring_t* ring = &block.past.channels[code.channel].ring
    cdef const channel_plan_t* channel = &block.plan.past.channels[code.channel]
    cdef double reach = channel.reach, dt = block.plan.grid.dt
    cdef bint checked = block.past.checks_lags and block.step >= -channel.lead
    cdef double* result = banks[code.result.bank] + code.result.index * LANES
    cdef const double* present
    cdef const double* lags
    cdef const double* limits
    cdef const double* cells[LOOKUP_TAPS]
    cdef lookup_taps_t taps
    cdef double lag = NAN, longest = NAN, slack, steps, total
    cdef bint stray = False
    cdef int64_t entry, at
    cdef int lane, i
    taps.present, taps.count = 0.0, 0
    for entry in range(code.count):
        present = lookup_operand(code, banks, 0, entry)
        lags, limits = lookup_operand(code, banks, 1, entry), lookup_operand(code, banks, 2, entry)
        for lane in range(LANES):
            # A lag of time alone is the same all along.
            if lags[lane] != lag or limits[lane] != longest:
                lag, longest = lags[lane], limits[lane]
                slack = LOOKUP_ROUNDING * longest
                stray = checked and not -slack <= lag <= longest + slack
                steps = (lag if lag < longest else longest) / dt
                steps = reach if steps > reach else steps if steps > 0.0 else 0.0
                lookup_choose_taps(&taps, steps, block.plan.past.phases, phase)
                for i in range(taps.count):
                    cells[i] = ring_behind(ring, taps.back[i])
            at = entry * LANES + lane
            total = taps.present * present[lane] if taps.present != 0.0 else 0.0
            for i in range(taps.count):
                total += taps.weight[i] * cells[i][at]
            result[at] = NAN if stray else total
            if stray:
                lookup_report(block, lane, phase, lag, longest)
