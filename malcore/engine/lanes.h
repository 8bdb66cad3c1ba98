/* A register holds LANES doubles, one a run, as VECS machine vectors of WIDTH.
 *
 * `wide` is the processor's widest vector. A block's `vec` is the same. With one lane `vec` is a
 * double, and `wide` holds WIDE entries of an array.
 * Native kernels embed this text, so it includes nothing. */
#ifndef MALCORE_LANES_H
#define MALCORE_LANES_H

#if defined(__AVX512F__)
#define WIDE 8
#elif defined(__AVX2__)
#define WIDE 4
#else
#define WIDE 2
#endif
#define WIDTH (LANES == 1 ? 1 : WIDE)
#define VECS (LANES / WIDTH)

typedef double wide __attribute__((vector_size(8 * WIDE), may_alias));
typedef long long wide_mask __attribute__((vector_size(8 * WIDE)));
#define WIDE_SPLAT(x) ((x) - (wide){0})
#define WIDE_SELECT(m, a, b)                                                                      \
    ((wide)(((wide_mask)(m) & (wide_mask)(a)) | (~(wide_mask)(m) & (wide_mask)(b))))
#define WIDE_NONE ((wide_mask){0})

static inline wide wide_abs(wide a) { return (wide)((wide_mask)a & 0x7fffffffffffffffLL); }

/* Spelt out, since the one-lane build does not let the compiler form vectors. */
static inline wide wide_sqrt(wide a) {
    wide root = a;
#if defined(__AVX2__)
    __asm__("vsqrtpd %1, %0" : "=v"(root) : "v"(a));
#elif defined(__SSE2__)
    __asm__("sqrtpd %1, %0" : "=x"(root) : "x"(a));
#else
    for (int i = 0; i < WIDE; i++) root[i] = __builtin_sqrt(a[i]);
#endif
    return root;
}

static inline int wide_any(wide_mask m) {
    long long any = 0;
    for (int i = 0; i < WIDE; i++) any |= m[i];
    return any != 0;
}

#define SCALAR_SELECT(m, a, b) ((m) ? (a) : (b))

/* As in NumPy, a NaN on either side of min or max gives NaN. `outside` is true below the floor,
 * at infinity and at NaN. */
#define DEFINE_CHOICES(prefix, type, test, SELECT)                                                \
    static inline type prefix##_truth(test m) { return SELECT(m, 1.0 - (type){0}, (type){0}); }   \
    static inline type prefix##_where(type a, type b, type c) { return SELECT(a != 0.0, b, c); }  \
    static inline type prefix##_min(type a, type b) { return SELECT((a < b) | (a != a), a, b); }  \
    static inline type prefix##_max(type a, type b) { return SELECT((a > b) | (a != a), a, b); }  \
    static inline test prefix##_outside(type x, type floor) {                                     \
        return (test)(((x >= floor) & (x <= __DBL_MAX__)) == 0);                                  \
    }
DEFINE_CHOICES(wide, wide, wide_mask, WIDE_SELECT)
DEFINE_CHOICES(single, double, int, SCALAR_SELECT)

/* The operations' text acts on both types. */
#define BY_TYPE(a, for_double, for_wide) _Generic((a), double: for_double, default: for_wide)
#define vec_abs(a) BY_TYPE(a, single_abs, wide_abs)(a)
#define vec_sqrt(a) BY_TYPE(a, single_sqrt, wide_sqrt)(a)
#define vec_where(a, b, c) BY_TYPE(a, single_where, wide_where)(a, b, c)
#define vec_min(a, b) BY_TYPE(a, single_min, wide_min)(a, b)
#define vec_max(a, b) BY_TYPE(a, single_max, wide_max)(a, b)
#define vec_outside(a, b) BY_TYPE(a, single_outside, wide_outside)(a, b)
#define VEC_TRUTH(m)                                                                              \
    _Generic((m), int: single_truth, default: wide_truth)((__typeof__(_Generic(                   \
        (m), int: 0, default: WIDE_NONE)))(m))
static inline double single_abs(double a) { return __builtin_fabs(a); }
static inline double single_sqrt(double a) { return __builtin_sqrt(a); }

#if LANES == 1
typedef double vec;
typedef int mask;
#define VEC_SPLAT(x) (x)
#define VEC_SELECT SCALAR_SELECT
#define mask_any(m) (m)
#else
typedef wide vec;
typedef wide_mask mask;
#define VEC_SPLAT WIDE_SPLAT
#define VEC_SELECT WIDE_SELECT
#define mask_any wide_any
#endif
#define MASK_NONE ((mask){0})
#define VEC_ABOVE(a, b) ((mask)((a) > (b)))
#define VEC_DIFFERS(a, b) ((mask)((a) != (b)))
#define VEC_IF_ABOVE(a, b, then, otherwise) VEC_SELECT((a) > (b), then, otherwise)

#endif
