"""Where a time falls on the grid t0 + n dt."""

from cpython.buffer cimport PyBUF_RECORDS_RO, PyBuffer_Release, PyObject_GetBuffer
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs
from libc.stdint cimport int64_t
from libc.string cimport strcmp

from malcore._layout.plan cimport grid_t

__all__ = ["ascending", "grid_position"]


cdef inline double position_of(double t, double t0, double dt) noexcept:
    # Adding and removing this rounds to a whole number, without a library call.
    cdef double shifter = 1.5 / DBL_EPSILON, position = (t - t0) / dt
    cdef double nearest = (position + shifter) - shifter
    cdef double rounding = 1e-13 * fabs(t - t0) + 4.0 * DBL_EPSILON * (fabs(t) + fabs(t0))
    return nearest if fabs(position - nearest) * dt <= rounding else position


cdef int64_t count_in_order(
    const char* values, int64_t count, Py_ssize_t stride, double lowest
) noexcept:
    """How many of the doubles come before the first NaN or decrease."""
    cdef double previous = lowest, value
    cdef int64_t i
    for i in range(count):
        value = (<const double*>(values + i * stride))[0]
        if not previous <= value:
            return i
        previous = value
    return count


cdef int place_times(double* times, int64_t count, const grid_t* grid) except -1:
    """Replace `times` by their positions, which must be in order and within the grid's steps."""
    cdef double t0 = grid.t0, dt = grid.dt
    cdef int64_t i, good
    # Checking afterwards lets the compiler vectorise this loop.
    for i in range(count):
        times[i] = position_of(times[i], t0, dt)
    good = count_in_order(<char*>times, count, sizeof(double), grid.first_step)
    while good and times[good - 1] > grid.last_step:
        good -= 1
    if good < count:
        raise ValueError(
            f"times[{good}], at step {times[good]}, is out of order or outside the run."
        )
    return 0


def grid_position(double t, double t0, double dt):
    """(t - t0) / dt, made a whole number if it is within rounding of one."""
    return position_of(t, t0, dt)


def ascending(times):
    """Whether `times` never decreases and holds no NaN."""
    cdef Py_buffer view
    PyObject_GetBuffer(times, &view, PyBUF_RECORDS_RO)
    try:
        if view.ndim != 1 or strcmp(view.format, b"d"):
            raise ValueError("times must be a one-dimensional array of float64.")
        return view.shape[0] == count_in_order(
            <char*>view.buf, view.shape[0], view.strides[0], -INFINITY
        )
    finally:
        PyBuffer_Release(&view)
