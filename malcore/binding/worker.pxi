# A queue of runs as Python sees it.

@cython.final
cdef class Worker:
    """The memory for one block of runs. Each thread needs its own."""

    cdef readonly Plan plan
    cdef queue_t queue
    cdef void* memory
    cdef bint busy
    # The queue points into these.
    cdef double[:, :, :] values
    cdef int64_t[:, ::1] incidents
    cdef double[::1] fastest
    cdef double[:, ::1] snapshots
    cdef const double[:, ::1] restored

    def __cinit__(self, Plan plan not None):
        self.plan = plan
        self.queue.engine, self.queue.block.plan = plan.kernel.engine, &plan.layout
        cdef int64_t size = plan.worker_bytes
        self.memory = calloc(size + 64, 1)
        if not self.memory:
            raise MemoryError(f"A worker needs {size} bytes.")
        self.queue.engine.arrange(&self.queue.block, <char*>((<size_t>self.memory + 63) // 64 * 64))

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
        cdef queue_t* queue = &self.queue
        cdef const plan_t* p = queue.block.plan
        cdef int64_t count = values.shape[1]
        cdef bint writes = p.kept and p.times
        bounded("first", first, 0, p.rows * p.paths - 1)
        bounded("runs", count, 1, p.rows * p.paths - first)
        if (values.shape[0], values.shape[2]) != (p.kept, p.times) or (writes and (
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
        self.check_idle()
        queue.values = &values[0, 0, 0] if writes else &fastest[0]
        queue.incidents, queue.fastest = &incidents[0, 0], &fastest[0]
        queue.snapshots = &snapshots[0, 0] if snapshots is not None else NULL
        queue.restored = &restored[0, 0] if restored is not None else NULL
        queue.block.variable_stride = values.strides[0] // 8 if writes else 0
        reset_queue(queue, first, count)
        self.values, self.incidents, self.fastest = values, incidents, fastest
        self.snapshots, self.restored = snapshots, restored

    cdef check_idle(self):
        if self.busy:
            raise RuntimeError("This worker is in use by another thread: give each its own.")

    def work(self, int64_t steps):
        """Take about `steps` steps, and say whether there are more to take."""
        bounded("steps", steps, 1, LARGEST_STEP)
        self.check_idle()
        self.busy = True
        with nogil:
            spend(&self.queue, steps)
        self.busy = False
        return has_work(&self.queue)

    @property
    def halted(self):
        """Whether an incident ended the work."""
        return self.queue.block.halted

    @property
    def progress(self):
        """Runs done, those under way counted in part."""
        cdef const block_t* block = &self.queue.block
        cdef double taken = max(block.step - block.plan.first_step, 0) * self.queue.started
        cdef double share = taken / max(block.plan.last_step - block.plan.first_step, 1)
        return self.queue.completed + block.used * share


def survey(int64_t first, const int64_t[:, ::1] incidents not None,
           const double[::1] fastest not None):
    """Of the runs from `first`: how many went negative, the (run, step, state) of the first that
    did and of the first that failed, or None, and the fastest rate."""
    cdef int64_t negative_runs = 0, i
    cdef const int64_t* row
    cdef double largest = 0.0
    negative = failure = None
    if (incidents.shape[0], incidents.shape[1]) != (fastest.shape[0], 4):
        raise ValueError(f"incidents must be ({fastest.shape[0]}, 4).")
    for i in range(fastest.shape[0]):
        row = &incidents[i, 0]
        largest = max(largest, fastest[i])
        negative_runs += row[NEGATIVE_STEP] >= 0
        if negative is None and row[NEGATIVE_STEP] >= 0:
            negative = first + i, row[NEGATIVE_STEP], row[NEGATIVE_STATE]
        if failure is None and row[FAILED_STEP] >= 0:
            failure = first + i, row[FAILED_STEP], row[FAILED_STATE]
    return negative_runs, negative, failure, largest
