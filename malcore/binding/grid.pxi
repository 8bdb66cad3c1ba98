# Where a time falls on the grid t0 + n dt.

cdef inline double position_of(double t, double t0, double dt) noexcept:
    # Adding and removing this rounds to a whole number, without a library call.
    cdef double shifter = 1.5 / DBL_EPSILON, position = (t - t0) / dt
    cdef double nearest = (position + shifter) - shifter
    cdef double rounding = 1e-13 * fabs(t - t0) + 4.0 * DBL_EPSILON * (fabs(t) + fabs(t0))
    return nearest if fabs(position - nearest) * dt <= rounding else position


def grid_position(double t, double t0, double dt):
    """(t - t0) / dt, made a whole number if it is within rounding of one."""
    return position_of(t, t0, dt)


def ascending(const double[::1] times not None):
    """Whether `times` never decreases and holds no NaN."""
    cdef Py_ssize_t i
    for i in range(times.shape[0]):
        if not times[i - (i > 0)] <= times[i]:
            return False
    return True
