cimport cython
from libc.stdint cimport int64_t

from malcore._checks cimport Owner
from malcore._layout.plan cimport by_row_t, plan_t
from malcore._layout.waits cimport wait_law_t
from malcore.kernel cimport Kernel


@cython.final
cdef class Plan(Owner):
    cdef readonly Kernel kernel
    cdef readonly int64_t worker_bytes
    cdef tuple weights  # which `layout` points into
    cdef plan_t layout

    cdef by_row_t copy_rows(self, str name, values, int64_t length) except *
    cdef set_method(self, str method)
    cdef set_grid(self, double t0, double dt, int64_t first_step, int64_t last_step)
    cdef set_runs(self, int64_t rows, paths)
    cdef set_kernel(self, parameters, tuple tables)
    cdef set_varied(self, registers, values)
    cdef set_output(self, times, kept)
    cdef set_history(self, initial, past, sampled_states, samples)
    cdef set_past(self, weights_index, tuple channels)
    cdef double set_law(self, wait_law_t* law, table) except -1
    cdef set_timed(self, waits)
    cdef set_streams(self, stream_noise, stream_keys, int64_t substeps)
    cdef set_guard(self, nonnegative, str on_negative, bint stop_on_failure)
    cdef set_tasks(self, jump_steps, int64_t until)
    cdef set_rescaling(self, rescaling)
    cdef set_snapshot(self, int64_t step)
