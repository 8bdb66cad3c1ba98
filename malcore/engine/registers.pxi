# Vector arithmetic on registers. Cython takes `vec` for a double and C for a machine vector.

cdef extern from "engine/products.h" nogil:
    enum:
        LANES
        VECS
    ctypedef double vec
    ctypedef int mask
    const mask MASK_NONE
    vec splat "VEC_SPLAT"(double x)
    vec vec_fma(vec a, vec b, vec c)
    double scalar_fma(double a, double b, double c)
    mask vec_outside(vec x, vec floor)
    bint mask_any(mask m)
    void multiply(
        double* target, const double* matrix, const double* source, int64_t rows, int64_t terms,
        bint adding, bint triangular,
    )


cdef inline void fill(double* register, double value) noexcept nogil:
    cdef int v
    for v in range(VECS):
        (<vec*>register)[v] = splat(value)


cdef inline void copy(double* target, const double* source, int64_t count) noexcept nogil:
    memcpy(target, source, count * LANES * sizeof(double))


cdef inline void clear(double* target, int64_t count) noexcept nogil:
    memset(target, 0, count * LANES * sizeof(double))


cdef inline void add_scaled(
    double* target, const double* x, double factor, const double* slope, int64_t count
) noexcept nogil:
    cdef int64_t i
    cdef int v
    for i in range(count):
        for v in range(VECS):
            (<vec*>target)[i * VECS + v] = (
                (<vec*>x)[i * VECS + v] + factor * (<vec*>slope)[i * VECS + v]
            )


cdef inline void scale_lanes(double* target, const double* factors, int64_t count) noexcept nogil:
    cdef int64_t i
    cdef int lane
    for i in range(count):
        for lane in range(LANES):
            target[i * LANES + lane] *= factors[lane]


cdef void load_rows(
    const block_t* block, double* target, const double* source, int64_t stride, int64_t count
) noexcept nogil:
    """Give each lane the `count` values of its row."""
    cdef int64_t i
    cdef int lane
    for i in range(count):
        for lane in range(LANES):
            target[i * LANES + lane] = source[block.row[lane] * stride + i]
