# The rarer work that falls on some grid points: jumps, rescaling, snapshots, probes and stopping.
# Uses: register, kernel, delay, timed, guard, probe, rescaling, output, snapshot.

from libc.stdint cimport INT64_MAX, int64_t

from malcore._layout.block cimport block_t, tasks_t
from malcore._layout.code cimport PHASE_START, SECTION_JUMPS
from malcore._layout.lanes cimport LANES
from malcore._layout.plan cimport plan_t


cdef enum:
    TASK_UNTIL_EVERY = 64  # steps between looks at whether every lane is done
    TASK_PROBE_SPACING = 16  # fewest steps between probes of the fastest rate


cdef void task_start(block_t* block) noexcept nogil:
    cdef int lane
    block.tasks.jumps_done = 0
    # In the probes of the fastest rate, the first path of each row stands for the rest.
    block.tasks.next_probe = INT64_MAX
    for lane in range(block.lanes.used):
        if block.lanes.path[lane] == block.plan.runs.first_path:
            block.tasks.next_probe = block.plan.grid.first_step


cdef inline int64_t task_next_jump(const block_t* block) noexcept nogil:
    return block.plan.tasks.jump_steps[block.tasks.jumps_done]


cdef inline int64_t task_next_multiple(int64_t step, int64_t of) noexcept nogil:
    return (step // of + 1) * of


cdef void task_change_states(block_t* block, int64_t section) noexcept nogil:
    """Run a section that gives some states new values."""
    cdef int64_t states = block.plan.size.states
    if block.plan.kernel.sections[section].reads_past:
        delay_sum(block, PHASE_START)
    kernel_set_clock(block, block.step, 0.0)
    register_copy(block.scratch.changed, block.state.now, states)
    kernel_run(block, section, PHASE_START, block.state.now, block.scratch.changed)
    register_copy(block.state.now, block.scratch.changed, states)


cdef bint task_all_done(const block_t* block) noexcept nogil:
    cdef int lane
    for lane in range(block.lanes.used):
        if block.state.now[block.plan.tasks.until * LANES + lane] == 0.0:
            return False
    return True


cdef void task_look(block_t* block) noexcept nogil:
    """Do what only looks at the state on this grid point, and find the next one with a task."""
    cdef const plan_t* plan = block.plan
    cdef tasks_t* tasks = &block.tasks
    cdef int64_t step = block.step, last = plan.grid.last_step, due = last
    cdef bint takes_snapshot = block.results.snapshots != NULL
    if block.halted:
        return
    output_write_on_grid(block)
    if takes_snapshot and step == plan.snapshot.step:
        snapshot_take(block)
    elif takes_snapshot and step < plan.snapshot.step:
        due = min(due, plan.snapshot.step)
    if step >= tasks.next_probe or (step == last and tasks.next_probe < INT64_MAX):
        block.past.checks_lags = False
        probe_fastest_rate(block)
        block.past.checks_lags = True
        # A dozen a run, at no round fraction of it, or all could fall in one season.
        tasks.next_probe = step + max(<int64_t>TASK_PROBE_SPACING, <int64_t>(last / 11.618))
    if plan.tasks.until >= 0 and not takes_snapshot:
        due = min(due, task_next_multiple(step, TASK_UNTIL_EVERY))
        if task_all_done(block):
            due = step
            output_write_rest(block)
    if plan.rescaling.every:
        due = min(due, task_next_multiple(step, plan.rescaling.every))
    block.finished = due == step or block.halted
    tasks.next_step = min(due, tasks.next_probe, task_next_jump(block))


cdef void task_perform(block_t* block) noexcept nogil:
    """Do all that is due on this grid point."""
    while task_next_jump(block) == block.step:
        timed_follow_changes(block)
        task_change_states(block, SECTION_JUMPS + block.tasks.jumps_done)
        guard_inspect(block, block.state.now, block.step)
        block.tasks.jumps_done += 1
    if block.plan.rescaling.every and block.step % block.plan.rescaling.every == 0:
        rescaling_renormalise(block)
    task_look(block)


cdef void task_resume(block_t* block) noexcept nogil:
    """A snapshot is taken after whatever changes the state on its grid point."""
    while task_next_jump(block) <= block.step:
        block.tasks.jumps_done += 1
    task_look(block)
