# The kernel interface: a section of the program is run by the tape, natively, or in pieces.

cdef extern from "engine/tape.h" nogil:
    ctypedef struct tables_t:
        const double* data
        const int64_t* starts
        int64_t count
    void run_tape(const int32_t* code, int64_t count, double** banks, const tables_t* tables)


cdef void run_pieces(block_t* block, const section_t* section, int64_t shift) noexcept nogil:
    cdef const plan_t* plan = block.plan
    cdef tables_t tables = tables_t(plan.table_data, plan.table_starts, plan.tables)
    cdef double** banks = block.banks
    cdef int64_t i
    if shift:
        banks = block.shifted
        for i in range(BANK_OWN):
            banks[i] = block.banks[i]
        for i in range(BANK_OWN, BANK_CHANNELS + 2 * plan.channels):
            banks[i] = block.banks[i] + shift
    for i in range(section.count):
        if section.pieces[i].native:
            section.pieces[i].native(banks, 0)
        else:
            run_tape(section.pieces[i].code, section.pieces[i].count, banks, &tables)


cdef inline void evaluate(
    block_t* block, int64_t which, int phase, double* state, double* result
) noexcept nogil:
    cdef const section_t* section = &block.plan.sections[which]
    block.banks[BANK_STATE] = state
    block.banks[BANK_RESULT] = result
    if section.count == 1 and section.pieces.native:
        section.pieces.native(block.banks, phase * LANES)
    else:
        run_pieces(block, section, phase * LANES)


cdef inline void set_clock(block_t* block, int64_t step, double fraction) noexcept nogil:
    if block.plan.reads_clock:
        write_clock(block.banks[BANK_CLOCK], block.plan, step, fraction)


cdef void write_clock(
    double* clock, const plan_t* plan, int64_t step, double fraction
) noexcept nogil:
    # The second reading lies just inside the step, so a switch on a grid point has one side.
    cdef double nudge = 1e-6 if fraction == 0.0 else -1e-6 if fraction == 1.0 else 0.0
    fill(clock, plan.t0 + (step + fraction) * plan.dt)
    fill(clock + LANES, plan.t0 + (step + (fraction + nudge)) * plan.dt)
