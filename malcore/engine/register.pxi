# Arithmetic on whole registers.
# Uses: nothing.

from libc.stdint cimport int64_t
from libc.string cimport memcpy, memset

from malcore._layout.block cimport lanes_t
from malcore._layout.lanes cimport LANES, VECS, WIDE, vec, vec_splat, wide
from malcore._layout.plan cimport by_row_t


cdef enum:
    REGISTER_MANY = 24  # from which one lane gains by vectors across registers


cdef inline bint register_goes_wide(int64_t count) noexcept nogil:
    return LANES == 1 and count >= REGISTER_MANY


cdef inline int64_t register_vectors(int64_t count) noexcept nogil:
    """The wide vectors that hold `count` registers. A block's arrays are padded to whole ones."""
    return (count * LANES + WIDE - 1) // WIDE


cdef inline void register_fill(double* target, double value) noexcept nogil:
    cdef int v
    for v in range(VECS):
        (<vec*>target)[v] = vec_splat(value)


cdef inline void register_copy(double* target, const double* source, int64_t count) noexcept nogil:
    memcpy(target, source, count * LANES * sizeof(double))


cdef inline void register_clear(double* target, int64_t count) noexcept nogil:
    memset(target, 0, count * LANES * sizeof(double))


cdef inline void register_add_scaled(
    double* target, const double* x, double factor, const double* slope, int64_t count
) noexcept nogil:
    cdef int64_t i
    cdef int v
    if register_goes_wide(count):
        for i in range(register_vectors(count)):
            (<wide*>target)[i] = (<wide*>x)[i] + factor * (<wide*>slope)[i]
        return
    for i in range(count):
        for v in range(VECS):
            (<vec*>target)[i * VECS + v] = (
                (<vec*>x)[i * VECS + v] + factor * (<vec*>slope)[i * VECS + v]
            )


cdef inline void register_scale(
    double* target, const double* factors, int64_t count, int64_t stride
) noexcept nogil:
    """Multiply each lane by its own factor, in `count` registers that lie `stride` apart."""
    cdef int64_t i
    cdef int lane
    for i in range(count):
        for lane in range(LANES):
            target[i * stride * LANES + lane] *= factors[lane]


cdef void register_load_rows(
    double* target, by_row_t source, const lanes_t* lanes, int64_t count
) noexcept nogil:
    """Give each lane the `count` values of its row."""
    cdef int64_t i
    cdef int lane
    for i in range(count):
        for lane in range(LANES):
            target[i * LANES + lane] = source.values[lanes.row[lane] * source.stride + i]
