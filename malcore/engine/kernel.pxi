# Evaluating the equations: a section of the program is run by the tape, natively, or in pieces.
# Uses: register, lookup.

from libc.stdint cimport int64_t

from malcore._layout.block cimport block_t
from malcore._layout.code cimport (
    BANK_CLOCK,
    BANK_PRESENT,
    BANK_RESULT,
    BANK_STATE,
    CHANNEL_BANKS,
    CLOCK_INSIDE,
    CLOCK_TIME,
    PHASE_START,
    SECTION_DRIVERS,
    channel_bank,
    instruction_t,
    piece_t,
    section_t,
    section_variant,
    tables_t,
)
from malcore._layout.lanes cimport LANES
from malcore._layout.plan cimport grid_t


cdef extern from "engine/tape.h" nogil:
    int64_t tape_run(
        const instruction_t* code, int64_t count, double** banks, const tables_t* tables
    )


cdef void kernel_run_pieces(block_t* block, const section_t* section, int64_t shift) noexcept nogil:
    cdef double** banks = block.kernel.banks
    cdef const piece_t* piece
    cdef int64_t i, c, left
    if shift:
        banks = block.kernel.shifted_banks
        for i in range(BANK_PRESENT):
            banks[i] = block.kernel.banks[i]
        banks[BANK_PRESENT] = block.kernel.banks[BANK_PRESENT] + shift
        for c in range(block.plan.size.channels):
            for i in range(channel_bank(c, 0), channel_bank(c, CHANNEL_BANKS)):
                banks[i] = block.kernel.banks[i] + shift * block.past.channels[c].width
    for i in range(section.count):
        piece = &section.pieces[i]
        if piece.native:
            piece.native(banks, 0)
            continue
        left = piece.count
        while left:
            left = tape_run(piece.code + piece.count - left, left, banks, &block.plan.kernel.tables)
            if left:
                lookup_run(block, piece.code + piece.count - left, banks, shift // LANES)
                left -= 1


cdef inline void kernel_run(
    block_t* block, int64_t which, int phase, double* state, double* result
) noexcept nogil:
    """Run a section. `result` is NULL for one that has none."""
    cdef const section_t* section = &block.plan.kernel.sections[which]
    block.kernel.banks[BANK_STATE] = state
    block.kernel.banks[BANK_RESULT] = result
    if section.count == 1 and section.pieces.native:
        section.pieces.native(block.kernel.banks, phase * LANES)
    else:
        kernel_run_pieces(block, section, phase * LANES)


cdef inline void kernel_evaluate(
    block_t* block, int64_t which, int phase, double* state, double* result
) noexcept nogil:
    """Run the variant of a section that this phase needs."""
    kernel_run(block, section_variant(which, block.past.with_present[phase]), phase, state, result)


cdef void kernel_write_clock(
    double* clock, const grid_t* grid, int64_t step, double fraction
) noexcept nogil:
    # One reading lies just inside the step, so a switch on a grid point has one side.
    cdef double nudge = 1e-6 if fraction == 0.0 else -1e-6 if fraction == 1.0 else 0.0
    register_fill(clock + CLOCK_TIME * LANES, grid.t0 + (step + fraction) * grid.dt)
    register_fill(clock + CLOCK_INSIDE * LANES, grid.t0 + (step + (fraction + nudge)) * grid.dt)


cdef void kernel_drive(block_t* block, double position) noexcept nogil:
    """A step can keep the drivers with which the last one ended, unless they may switch."""
    if position != block.kernel.driven or block.plan.kernel.drivers_read_inside:
        block.kernel.driven = position
        kernel_run(block, SECTION_DRIVERS, PHASE_START, block.state.now, NULL)


cdef inline void kernel_set_clock(block_t* block, int64_t step, double fraction) noexcept nogil:
    if block.plan.kernel.reads_clock:
        kernel_write_clock(block.kernel.banks[BANK_CLOCK], &block.plan.grid, step, fraction)
        if block.plan.size.drivers:
            kernel_drive(block, step + fraction)
