# Where a time falls on the grid t0 + n dt.

cdef inline double position_of(double t, double t0, double dt) noexcept:
    cdef double position = (t - t0) / dt, nearest = rint(position)
    cdef double rounding = 1e-13 * fabs(nearest) + 4.0 * DBL_EPSILON * (fabs(t) + fabs(t0)) / dt
    return nearest if fabs(position - nearest) <= rounding else position


def grid_position(double t, double t0, double dt):
    """(t - t0) / dt, made a whole number if it is within rounding of one."""
    return position_of(t, t0, dt)
