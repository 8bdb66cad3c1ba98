/* A register holds LANES doubles, one a run, as VECS machine vectors of WIDTH.
 * Native kernels embed this text, so it includes nothing. */
#ifndef MALCORE_LANES_H
#define MALCORE_LANES_H

#if LANES == 1
#define WIDTH 1
#elif defined(__AVX512F__)
#define WIDTH 8
#elif defined(__AVX2__)
#define WIDTH 4
#else
#define WIDTH 2
#endif
#define VECS (LANES / WIDTH)

#if WIDTH == 1
typedef double vec;
typedef int mask;
#define VEC_SPLAT(x) (x)
#define VEC_SELECT(m, a, b) ((m) ? (a) : (b))
static inline vec vec_abs(vec a) { return __builtin_fabs(a); }
static inline vec vec_sqrt(vec a) { return __builtin_sqrt(a); }
static inline int mask_any(mask m) { return m; }
#else
typedef double vec __attribute__((vector_size(8 * WIDTH), may_alias));
typedef long long mask __attribute__((vector_size(8 * WIDTH)));
#define VEC_SPLAT(x) ((x) - (vec){0})
#define VEC_SELECT(m, a, b) ((vec)(((mask)(m) & (mask)(a)) | (~(mask)(m) & (mask)(b))))
static inline vec vec_abs(vec a) { return (vec)((mask)a & 0x7fffffffffffffffLL); }
static inline vec vec_sqrt(vec a) {
    vec root = a;
    for (int i = 0; i < WIDTH; i++) root[i] = __builtin_sqrt(a[i]);
    return root;
}
static inline int mask_any(mask m) {
    long long any = 0;
    for (int i = 0; i < WIDTH; i++) any |= m[i];
    return any != 0;
}
#endif

#define VEC_TRUTH(m) VEC_SELECT(m, VEC_SPLAT(1.0), VEC_SPLAT(0.0))
#define MASK_NONE ((mask){0})

static inline vec vec_where(vec a, vec b, vec c) { return VEC_SELECT(a != VEC_SPLAT(0.0), b, c); }

/* As in NumPy, a NaN on either side gives NaN. */
static inline vec vec_min(vec a, vec b) { return VEC_SELECT((a < b) | (a != a), a, b); }
static inline vec vec_max(vec a, vec b) { return VEC_SELECT((a > b) | (a != a), a, b); }

/* Below its floor, infinite or NaN. */
static inline mask vec_outside(vec x, vec floor) {
    return (mask)(((x >= floor) & (x <= VEC_SPLAT(__DBL_MAX__))) == 0);
}

#endif
