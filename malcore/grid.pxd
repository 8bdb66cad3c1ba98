from libc.stdint cimport int64_t

from malcore._layout.plan cimport grid_t


cdef int place_times(double* times, int64_t count, const grid_t* grid) except -1
