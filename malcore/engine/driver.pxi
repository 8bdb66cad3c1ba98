# The life of a block: its history or its snapshot, then its method's steps.
# Uses: register, kernel, delay, timed, noise, guard, history, snapshot, task, method.

from libc.math cimport NAN
from libc.stdint cimport int64_t

from malcore._layout.block cimport block_t
from malcore._layout.code cimport BANK_REGISTERS, MAX_PHASES, PHASE_START, SECTION_SETUP
from malcore._layout.lanes cimport LANES
from malcore._layout.plan cimport by_row_t, kernel_plan_t, plan_t


cdef bint driver_suits_whole_step(const block_t* block) noexcept nogil:
    cdef int phase
    for phase in range(MAX_PHASES):
        if block.past.with_present[phase]:
            return False
    return not block.plan.guard.clip


cdef void driver_load_parameters(block_t* block) noexcept nogil:
    cdef const kernel_plan_t* kernel = &block.plan.kernel
    cdef double* registers = block.kernel.banks[BANK_REGISTERS]
    cdef by_row_t column = kernel.varied
    cdef int64_t i
    register_load_rows(registers, kernel.parameters, &block.lanes, block.plan.size.parameters)
    for i in range(kernel.varied_count):
        column.values = kernel.varied.values + i
        register_load_rows(registers + kernel.varied_registers[i] * LANES, column, &block.lanes, 1)


cdef void driver_reach_t0(block_t* block) noexcept nogil:
    if block.plan.size.timed:
        delay_sum(block, PHASE_START)
        timed_start(block)
    history_end(block)
    guard_inspect(block, block.state.now, 0)
    task_perform(block)


cdef void driver_start(block_t* block) noexcept nogil:
    """Make ready the runs in `block.lanes`."""
    cdef const plan_t* plan = block.plan
    block.finished = block.halted = False
    block.past.checks_lags = True
    block.step = block.output.written = 0
    task_start(block)
    guard_start(block)
    noise_seed(block)
    delay_choose_weights(block)
    delay_seek(block)
    if plan.size.timed:
        timed_choose_waits(block)
    block.kernel.whole_step = NULL
    block.kernel.driven = NAN
    if driver_suits_whole_step(block):
        block.kernel.whole_step = plan.kernel.whole_step
    driver_load_parameters(block)
    kernel_run(block, SECTION_SETUP, PHASE_START, block.state.now, NULL)
    if block.results.restored:
        snapshot_restore(block)
        task_resume(block)
        return
    history_start(block)
    if block.step == 0:
        driver_reach_t0(block)


cdef void driver_advance(block_t* block, int64_t stop) noexcept nogil:
    """Step until the step `stop`, or until the block is finished."""
    while block.step < min(stop, 0):
        history_step(block)
        if block.step == 0:
            driver_reach_t0(block)
    if block.finished:
        return
    if block.plan.size.timed:
        METHOD_TABLE[block.plan.method].take_steps_with_waits(block, stop)
    else:
        METHOD_TABLE[block.plan.method].take_steps(block, stop)
