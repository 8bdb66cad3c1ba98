# A register is one double a lane. Cython takes `vec` for a double and C for a machine vector.
# Only the engine can use these: they depend on the build's lanes and SIMD level.

from libc.stdint cimport int64_t


cdef extern from "engine/products.h" nogil:
    enum:
        LANES
        VECS
    ctypedef double vec
    ctypedef int mask
    const mask MASK_NONE
    vec vec_splat "VEC_SPLAT"(double x)
    vec vec_fma(vec a, vec b, vec c)
    double scalar_fma(double a, double b, double c)
    mask vec_outside(vec x, vec floor)
    bint mask_any(mask m)
    void matrix_product(
        double* target, const double* matrix, const double* source, int64_t rows, int64_t terms,
        bint adding, bint triangular,
    )
