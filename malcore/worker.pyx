"""Stepping a range of a plan's runs, a block after another, without the GIL."""

cimport cython
from cpython.buffer cimport (
    PyBUF_RECORDS,
    PyBUF_RECORDS_RO,
    PyBuffer_IsContiguous,
    PyBuffer_Release,
    PyObject_GetBuffer,
)
from libc.stdint cimport int64_t, uint64_t
from libc.stdlib cimport calloc, free
from libc.string cimport strchr, strlen

from malcore._checks cimport LARGEST_STEP, bounded
from malcore._layout.block cimport (
    FIRST_SIGN,
    STRAY_LAG,
    block_t,
    incident_t,
    incidents_t,
    results_t,
)
from malcore._layout.plan cimport plan_t, row_weights
from malcore._layout.processor cimport FLUSH_TO_ZERO, get_float_mode, set_float_mode
from malcore._layout.weights cimport weights_t
from malcore.plan cimport Plan


cdef extern from "engine/pages.h" nogil:
    void prefer_large_pages(void* start, int64_t size)

__all__ = ["FIRST_SIGN_STATE", "INCIDENT_COLUMNS", "Worker", "failed", "stray_lag", "survey"]

cdef Py_ssize_t COLUMNS = sizeof(incidents_t) // sizeof(int64_t)
INCIDENT_COLUMNS = COLUMNS
FIRST_SIGN_STATE = FIRST_SIGN

cdef enum:
    ITEM_BYTES = 8  # of both float64 and int64

# The buffer protocol's letters for each.
cdef const char* FLOATS = b"d"
cdef const char* INTEGERS = b"lq"


cdef void queue_reset(queue_t* queue, int64_t first, int64_t count) noexcept nogil:
    cdef incident_t none = incident_t(-1, -1)
    cdef int64_t i
    for i in range(count):
        queue.results.incidents[i].negative = queue.results.incidents[i].failure = none
        queue.results.fastest[i] = 0.0
    queue.first, queue.count, queue.completed = first, count, 0
    queue.started = queue.block.halted = False


cdef bint can_share_block(const plan_t* p, int64_t run, int64_t other) noexcept nogil:
    """Lanes may differ in their taps, but not in a tree."""
    cdef const weights_t** ours = row_weights(p, run // p.runs.paths)
    cdef const weights_t** theirs = row_weights(p, other // p.runs.paths)
    cdef int64_t c
    for c in range(p.size.channels):
        if ours[c] != theirs[c] and (ours[c].tree.levels or theirs[c].tree.levels):
            return False
    return True


cdef results_t results_from(results_t results, const plan_t* p, int64_t run) noexcept nogil:
    if p.output.kept:
        results.values += run * p.output.times
    results.incidents += run
    results.fastest += run
    if results.snapshots:
        results.snapshots += run * p.snapshot.size
    if results.restored:
        results.restored += run * p.snapshot.size
    return results


cdef void queue_start_block(queue_t* queue) noexcept nogil:
    cdef block_t* block = &queue.block
    cdef const plan_t* p = block.plan
    cdef int64_t first = queue.first + queue.completed, used = 1, run, lane
    cdef int64_t most = min(<int64_t>queue.engine.lanes, queue.count - queue.completed)
    while used < most and can_share_block(p, first, first + used):
        used += 1
    block.lanes.used = used
    for lane in range(queue.engine.lanes):
        run = first + min(lane, used - 1)
        block.lanes.row[lane] = run // p.runs.paths
        block.lanes.path[lane] = p.runs.first_path + run % p.runs.paths * p.runs.path_stride
    block.results = results_from(queue.results, p, queue.completed)
    queue.started = True
    queue.engine.start(block)


cdef inline bint queue_has_work(const queue_t* queue) noexcept nogil:
    return queue.completed < queue.count and not queue.block.halted


cdef void queue_spend(queue_t* queue, int64_t steps) noexcept nogil:
    cdef const plan_t* p = queue.block.plan
    cdef uint64_t mode = get_float_mode()
    cdef int64_t before
    set_float_mode(mode | FLUSH_TO_ZERO)
    while steps > 0 and queue_has_work(queue):
        if not queue.started:
            queue_start_block(queue)
            # Filling the rings counts as work too.
            steps -= 16 + p.snapshot.size // (4 * p.size.states)
        before = queue.block.step
        queue.engine.advance(&queue.block, before + max(steps, 0))
        steps -= queue.block.step - before
        if queue.block.finished:
            queue.completed += queue.block.lanes.used
            queue.started = False
    set_float_mode(mode)


@cython.final
@cython.internal
cdef class Loan:
    """A caller's array, which stays where it is while this lives. Far cheaper than a memoryview."""

    cdef Py_buffer view

    def __dealloc__(self):
        PyBuffer_Release(&self.view)


cdef Loan borrow(str name, array, const char* letters, int axes, int access):
    cdef Loan loan = Loan.__new__(Loan)
    cdef Py_buffer* view = &loan.view
    PyObject_GetBuffer(array, view, access)
    if (
        view.ndim != axes or view.itemsize != ITEM_BYTES
        or strlen(view.format) != 1 or not strchr(letters, view.format[0])
    ):
        dtype = "float64" if letters == FLOATS else "int64"
        raise ValueError(f"{name} must be an array of {dtype} with {axes} axes.")
    return loan


cdef Loan borrow_table(
    str name, array, const char* letters, Py_ssize_t runs, Py_ssize_t columns, int access
):
    """A dense array with a row for each run. -1 `runs` are any number; -1 `columns`, no axis."""
    cdef Loan loan = borrow(name, array, letters, 1 if columns < 0 else 2, access)
    if (
        (runs >= 0 and loan.view.shape[0] != runs)
        or (columns >= 0 and loan.view.shape[1] != columns)
        or not PyBuffer_IsContiguous(&loan.view, b"C")
    ):
        shape = f"({runs},)" if columns < 0 else f"({runs}, {columns})"
        raise ValueError(f"{name} must be dense, and have shape {shape} (-1: any).")
    return loan


cdef Loan borrow_values(array, const plan_t* p):
    cdef Loan loan = borrow("values", array, FLOATS, 3, PyBUF_RECORDS)
    cdef const Py_ssize_t* shape = loan.view.shape
    cdef const Py_ssize_t* strides = loan.view.strides
    cdef int64_t kept = p.output.kept, times = p.output.times
    if shape[0] != kept or shape[2] != times or (kept and times and (
        (times > 1 and strides[2] != ITEM_BYTES)
        or (shape[1] > 1 and strides[1] != ITEM_BYTES * times)
        or strides[0] % ITEM_BYTES
    )):
        raise ValueError(f"values must be ({kept}, runs, {times}), its last axes dense.")
    return loan


@cython.final
cdef class Worker:
    """The memory for one block of runs. Each thread needs its own."""

    def __cinit__(self, Plan plan not None):
        self.plan = plan
        self.queue.engine, self.queue.block.plan = plan.kernel.engine, &plan.layout
        self.memory = calloc(plan.worker_bytes + 64, 1)
        if not self.memory:
            raise MemoryError(f"A worker needs {plan.worker_bytes} bytes.")
        prefer_large_pages(self.memory, plan.worker_bytes)
        self.queue.engine.arrange(&self.queue.block, <char*>((<size_t>self.memory + 63) // 64 * 64))

    def __dealloc__(self):
        free(self.memory)

    def assign(self, int64_t first, values, incidents, fastest, snapshots=None, restored=None):
        """Take on the runs from `first`, with the arrays that their results go to.

        `values` is (kept variables, runs, times). `incidents` is (runs, `INCIDENT_COLUMNS`) of
        int64, for `survey` to read; a row of -1 means none. `fastest` (runs) gets the fastest rate
        probed. `snapshots` and `restored` are (runs, snapshot size).
        """
        cdef const plan_t* p = self.queue.block.plan
        cdef Loan written = borrow_values(values, p), taken = None, given = None
        cdef int64_t count = written.view.shape[1], size = p.snapshot.size
        bounded("first", first, 0, p.runs.count - 1)
        bounded("runs", count, 1, p.runs.count - first)
        cdef Loan log = borrow_table(
            "incidents", incidents, INTEGERS, count, COLUMNS, PyBUF_RECORDS
        )
        cdef Loan rates = borrow_table("fastest", fastest, FLOATS, count, -1, PyBUF_RECORDS)
        if snapshots is not None:
            taken = borrow_table("snapshots", snapshots, FLOATS, count, size, PyBUF_RECORDS)
        if restored is not None:
            given = borrow_table("restored", restored, FLOATS, count, size, PyBUF_RECORDS_RO)
        elif p.grid.first_step:
            raise ValueError("Runs past step 0 need snapshots, since each must start from one.")
        loans = written, log, rates, taken, given
        self.check_idle()
        cdef results_t* results = &self.queue.results
        results.values = <double*>written.view.buf
        results.variable_stride = written.view.strides[0] // ITEM_BYTES
        results.incidents, results.fastest = <incidents_t*>log.view.buf, <double*>rates.view.buf
        results.snapshots = <double*>taken.view.buf if taken is not None else NULL
        results.restored = <double*>given.view.buf if given is not None else NULL
        queue_reset(&self.queue, first, count)
        self.loans = loans

    cdef check_idle(self):
        if self.busy:
            raise RuntimeError("This worker is in use by another thread: give each its own.")

    def work(self, int64_t steps):
        """Take about `steps` steps, and say whether there are more to take."""
        bounded("steps", steps, 1, LARGEST_STEP)
        self.check_idle()
        self.busy = True
        with nogil:
            queue_spend(&self.queue, steps)
        self.busy = False
        return queue_has_work(&self.queue)

    @property
    def halted(self):
        """Whether an incident ended the work."""
        return self.queue.block.halted

    @property
    def progress(self):
        """Runs done, those under way counted in part."""
        cdef const block_t* block = &self.queue.block
        cdef int64_t first = block.plan.grid.first_step, last = block.plan.grid.last_step
        cdef double taken = max(block.step - first, 0) if self.queue.started else 0
        return self.queue.completed + block.lanes.used * (taken / max(last - first, 1))


def survey(int64_t first, incidents, fastest):
    """Of the runs from `first`: how many went negative, the (run, step, state) of the first that
    did and of the first that failed, or None, and the fastest rate."""
    cdef Loan rates = borrow_table("fastest", fastest, FLOATS, -1, -1, PyBUF_RECORDS_RO)
    cdef int64_t count = rates.view.shape[0], negative_runs = 0, i
    cdef Loan log = borrow_table("incidents", incidents, INTEGERS, count, COLUMNS, PyBUF_RECORDS_RO)
    cdef const incidents_t* rows = <incidents_t*>log.view.buf
    cdef double largest = 0.0
    negative = failure = None
    for i in range(count):
        largest = max(largest, (<double*>rates.view.buf)[i])
        negative_runs += rows[i].negative.step >= 0
        if negative is None and rows[i].negative.step >= 0:
            negative = first + i, rows[i].negative.step, rows[i].negative.state
        if failure is None and rows[i].failure.step >= 0:
            failure = first + i, rows[i].failure.step, rows[i].failure.state
    return negative_runs, negative, failure, largest


def stray_lag(int64_t first, incidents):
    """The (run, time, lag, longest) of the first run that a lag out of range stopped, or None.

    A negative sign k counts too, with its value as the lag. Its "state" is `FIRST_SIGN_STATE` - k.
    """
    cdef Loan log = borrow_table("incidents", incidents, INTEGERS, -1, COLUMNS, PyBUF_RECORDS_RO)
    cdef const incidents_t* rows = <incidents_t*>log.view.buf
    cdef int64_t i
    for i in range(log.view.shape[0]):
        if rows[i].failure.state <= STRAY_LAG:
            return first + i, rows[i].stray.time, rows[i].stray.lag, rows[i].stray.longest
    return None


def failed(incidents):
    """For each run, whether a state turned NaN or infinite, or a lag left its range."""
    cdef incidents_t row
    return incidents[:, &row.failure.step - <int64_t*>&row] >= 0
