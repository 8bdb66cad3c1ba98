# A register is one double a lane. Cython takes `vec` and `wide` for doubles, and C for machine
# vectors. Only the engine can use these: they depend on the build's lanes and SIMD level.

from libc.stdint cimport int64_t


cdef extern from "engine/products.h" nogil:
    enum:
        LANES
        VECS
        WIDTH
        WIDE
        MOST_SCALED
    ctypedef double vec
    ctypedef int mask
    const mask MASK_NONE
    vec vec_splat "VEC_SPLAT"(double x)
    vec vec_fma(vec a, vec b, vec c)
    double scalar_fma(double a, double b, double c)
    mask vec_outside(vec x, vec floor)
    bint mask_any(mask m)
    mask vec_above "VEC_ABOVE"(vec a, vec b)
    mask vec_differs "VEC_DIFFERS"(vec a, vec b)
    vec vec_if_above "VEC_IF_ABOVE"(vec a, vec b, vec then, vec otherwise)
    ctypedef double wide
    ctypedef int wide_mask
    const wide_mask WIDE_NONE
    wide_mask wide_outside(wide x, wide floor)
    bint wide_any(wide_mask m)
    void matrix_product "matrix_product_wide"(
        double* target, const double* matrix, const double* source, int64_t rows, int64_t terms,
        int64_t width, bint adding, bint triangular,
    )
    void product_add_scaled(
        double* target, const double* start, const double* weights, double** sources, int count,
        int64_t length,
    )


cdef extern from "engine/elementary.h" nogil:
    vec vec_exp "ELEMENTARY_OF(exp, (vec){0})"(vec x)
