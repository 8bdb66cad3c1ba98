# Stepping a range of a plan's runs, a block after another, without the GIL.

ctypedef struct queue_t:
    block_t block
    const engine_t* engine
    int64_t first, count, completed
    bint started
    # The caller's arrays, at run `first`.
    double* values
    int64_t* incidents
    double* fastest
    double* snapshots
    const double* restored


cdef void reset_queue(queue_t* queue, int64_t first, int64_t count) noexcept nogil:
    cdef int64_t i
    for i in range(count * INCIDENT_COLUMNS):
        queue.incidents[i] = -1
    for i in range(count):
        queue.fastest[i] = 0.0
    queue.first, queue.count, queue.completed = first, count, 0
    queue.started = queue.block.halted = False


cdef bint can_share_block(const plan_t* p, int64_t row, int64_t other) noexcept nogil:
    """Lanes may differ in their taps, but not in a tree."""
    cdef const filter_t** ours = p.filters + row * p.filter_stride
    cdef const filter_t** theirs = p.filters + other * p.filter_stride
    cdef int64_t c
    for c in range(p.channels):
        if ours[c] != theirs[c] and (ours[c].levels or theirs[c].levels):
            return False
    return True


cdef void start_block(queue_t* queue) noexcept nogil:
    cdef block_t* block = &queue.block
    cdef const plan_t* p = block.plan
    cdef int64_t done = queue.completed, first = queue.first + done, run, lane
    block.used = 1
    while block.used < min(<int64_t>queue.engine.lanes, queue.count - done) and can_share_block(
        p, first // p.paths, (first + block.used) // p.paths
    ):
        block.used += 1
    for lane in range(queue.engine.lanes):
        run = first + min(lane, block.used - 1)
        block.row[lane] = run // p.paths
        block.path[lane] = p.first_path + run % p.paths * p.path_stride
    block.values = queue.values + (done * p.times if p.kept else 0)
    block.incidents = queue.incidents + done * INCIDENT_COLUMNS
    block.fastest = queue.fastest + done
    block.snapshot = queue.snapshots + done * p.snapshot_size if queue.snapshots else NULL
    block.restored = queue.restored + done * p.snapshot_size if queue.restored else NULL
    queue.started = True
    queue.engine.start(block)


cdef inline bint has_work(const queue_t* queue) noexcept nogil:
    return queue.completed < queue.count and not queue.block.halted


cdef void spend(queue_t* queue, int64_t steps) noexcept nogil:
    cdef const plan_t* p = queue.block.plan
    cdef uint64_t mode = get_float_mode()
    cdef int64_t before
    set_float_mode(mode | FLUSH_TO_ZERO)
    while steps > 0 and has_work(queue):
        if not queue.started:
            start_block(queue)
            # Filling the rings counts as work too.
            steps -= 16 + p.snapshot_size // (4 * p.states)
        before = queue.block.step
        queue.engine.advance(&queue.block, before + max(steps, 0))
        steps -= queue.block.step - before
        if queue.block.finished:
            queue.completed += queue.block.used
            queue.started = False
    set_float_mode(mode)
