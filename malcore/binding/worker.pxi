# Stepping a range of a plan's runs, a block after another, without the GIL.

@cython.final
cdef class Worker:
    """The memory for one block of runs. Each thread needs its own."""

    cdef readonly Plan plan
    cdef block_t block
    cdef const engine_t* engine
    cdef void* memory
    cdef int64_t first, count, completed, start_cost
    cdef bint started, busy
    cdef double[:, :, :] values
    cdef int64_t[:, ::1] incidents
    cdef double[::1] fastest
    cdef double[:, ::1] snapshots
    cdef const double[:, ::1] restored
    # The same arrays, at their first run.
    cdef block_t origin

    def __cinit__(self, Plan plan not None):
        self.plan, self.engine = plan, plan.kernel.engine
        self.block.plan = &plan.layout
        cdef int64_t size = plan.worker_bytes
        self.memory = calloc(size + 64, 1)
        if not self.memory:
            raise MemoryError(f"A worker needs {size} bytes.")
        self.engine.arrange(&self.block, <char*>((<size_t>self.memory + 63) // 64 * 64))
        self.start_cost = 16 + plan.layout.snapshot_size // (4 * plan.layout.states)

    def __dealloc__(self):
        free(self.memory)

    def assign(
        self, int64_t first, double[:, :, :] values not None, int64_t[:, ::1] incidents not None,
        double[::1] fastest not None, double[:, ::1] snapshots=None,
        const double[:, ::1] restored=None,
    ):
        """Take on the runs from `first`, with the arrays that their results go to.

        `values` is (kept variables, runs, times); `incidents` (runs, 4) gets the step and state
        of the first negative value and of the first non-finite one, or -1; `fastest` (runs) the
        fastest rate probed. `snapshots` and `restored` are (runs, snapshot size).
        """
        cdef const plan_t* p = self.block.plan
        cdef int64_t count = values.shape[1], i
        self.check_idle()
        bounded("first", first, 0, p.rows * p.paths - 1)
        bounded("runs", count, 1, p.rows * p.paths - first)
        if (values.shape[0], values.shape[2]) != (p.kept, p.times) or (p.kept and p.times and (
            (p.times > 1 and values.strides[2] != 8)
            or (count > 1 and values.strides[1] != 8 * p.times)
            or values.strides[0] % 8
        )):
            raise ValueError(f"values must be ({p.kept}, runs, {p.times}), its last axes dense.")
        if (incidents.shape[0], incidents.shape[1], fastest.shape[0]) != (count, 4, count):
            raise ValueError(f"incidents must be ({count}, 4), and fastest ({count},).")
        wanted = (count, p.snapshot_size)
        if (snapshots is not None and (snapshots.shape[0], snapshots.shape[1]) != wanted) or (
            (restored.shape[0], restored.shape[1]) != wanted if restored is not None
            else p.first_step
        ):
            raise ValueError(f"Snapshots must be {wanted}, and runs past step 0 start from one.")
        self.values, self.incidents, self.fastest = values, incidents, fastest
        self.snapshots, self.restored = snapshots, restored
        self.origin.values = &values[0, 0, 0] if p.kept and p.times else &fastest[0]
        self.origin.incidents, self.origin.fastest = &incidents[0, 0], &fastest[0]
        self.origin.snapshot = &snapshots[0, 0] if snapshots is not None else NULL
        self.origin.restored = &restored[0, 0] if restored is not None else NULL
        self.block.variable_stride = values.strides[0] // 8
        for i in range(count * INCIDENT_COLUMNS):
            self.origin.incidents[i] = -1
        fastest[:] = 0.0
        self.first, self.count, self.completed = first, count, 0
        self.started = self.block.halted = False

    cdef check_idle(self):
        if self.busy:
            raise RuntimeError("This worker is in use by another thread: give each its own.")

    def work(self, int64_t steps):
        """Take about `steps` steps, and say whether there are more to take."""
        self.check_idle()
        bounded("steps", steps, 1, LARGEST_STEP)
        self.busy = True
        with nogil:
            self.spend(steps)
        self.busy = False
        return self.completed < self.count and not self.block.halted

    @property
    def halted(self):
        """Whether an incident ended the work."""
        return self.block.halted

    @property
    def progress(self):
        """Runs done, those under way counted in part."""
        cdef const plan_t* p = self.block.plan
        if not self.started:
            return self.completed
        cdef double taken = max(self.block.step - p.first_step, 0)
        return self.completed + self.block.used * taken / max(p.last_step - p.first_step, 1)

    cdef void spend(self, int64_t steps) noexcept nogil:
        cdef uint64_t mode = get_float_mode()
        cdef int64_t before
        set_float_mode(mode | FLUSH_TO_ZERO)
        while steps > 0 and self.completed < self.count and not self.block.halted:
            if not self.started:
                self.start_block()
                steps -= self.start_cost
            before = self.block.step
            self.engine.advance(&self.block, before + max(steps, 0))
            steps -= self.block.step - before
            if self.block.finished:
                self.completed += self.block.used
                self.started = False
        set_float_mode(mode)

    cdef void start_block(self) noexcept nogil:
        cdef block_t* block = &self.block
        cdef const plan_t* p = block.plan
        cdef int64_t done = self.completed, first = self.first + done, run, lane
        block.used = 1
        while block.used < min(<int64_t>self.engine.lanes, self.count - done) and can_share_block(
            p, first // p.paths, (first + block.used) // p.paths
        ):
            block.used += 1
        for lane in range(self.engine.lanes):
            run = first + min(lane, block.used - 1)
            block.row[lane] = run // p.paths
            block.path[lane] = p.first_path + run % p.paths * p.path_stride
        block.values = self.origin.values + (done * p.times if p.kept else 0)
        block.incidents = self.origin.incidents + done * INCIDENT_COLUMNS
        block.fastest = self.origin.fastest + done
        block.snapshot, block.restored = self.origin.snapshot, self.origin.restored
        if block.snapshot:
            block.snapshot += done * p.snapshot_size
        if block.restored:
            block.restored += done * p.snapshot_size
        self.started = True
        self.engine.start(block)


cdef bint can_share_block(const plan_t* p, int64_t row, int64_t other) noexcept nogil:
    """Lanes may differ in their taps, but not in a tree."""
    cdef const filter_t** ours = p.filters + row * p.filter_stride
    cdef const filter_t** theirs = p.filters + other * p.filter_stride
    cdef int64_t c
    for c in range(p.channels):
        if ours[c] != theirs[c] and (ours[c].levels or theirs[c].levels):
            return False
    return True
