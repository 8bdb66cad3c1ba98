/* What elementary_functions.h needs of a vector. Only this part knows the processor. */

#define REAL ELEMENTARY(real_t)
#define BITS ELEMENTARY(bits_t)
#define SIGN_BIT 0x8000000000000000ULL
#define EVERY_LANE ((1u << ELEMENTARY_WIDTH) - 1)
#define EACH_LANE _Pragma("GCC unroll 8") for (int i = 0; i < ELEMENTARY_WIDTH; i++)
#define HELPER static inline __attribute__((always_inline))

#if ELEMENTARY_WIDTH == 1
typedef double REAL;
typedef unsigned long long BITS;
#define LANE(x) (x)
#define AS_BITS(x) (((union { REAL from; BITS to; }){x}).to)
#define AS_REAL(x) (((union { BITS from; REAL to; }){x}).to)
#define CHOOSE(test, a, b) ((test) ? (a) : (b))
#define MAGNITUDE(x) __builtin_fabs(x)
#else
typedef double REAL __attribute__((vector_size(8 * ELEMENTARY_WIDTH)));
typedef unsigned long long BITS __attribute__((vector_size(8 * ELEMENTARY_WIDTH)));
#define LANE(x) (x)[i]
#define AS_BITS(x) ((BITS)(x))
#define AS_REAL(x) ((REAL)(x))
#define CHOOSE(test, a, b) AS_REAL(((BITS)(test) & AS_BITS(a)) | (~(BITS)(test) & AS_BITS(b)))
#define MAGNITUDE(x) AS_REAL(AS_BITS(x) & ~SIGN_BIT)
#endif

/* A number in every lane. A vector stays as it is. */
#define SPREAD(x) ((x) - (REAL){0})
#define WITH_SIGN_OF(x, result) AS_REAL(AS_BITS(result) | (AS_BITS(x) & SIGN_BIT))

/* a b + c, fused or not. */
#define MAD(a, b, c) ELEMENTARY(mad)(SPREAD(a), SPREAD(b), SPREAD(c))
HELPER REAL ELEMENTARY(mad)(REAL a, REAL b, REAL c) {
#ifndef ELEMENTARY_FUSED
    return a * b + c;
#elif ELEMENTARY_WIDTH == 8 && defined(__AVX512F__)
    return __builtin_ia32_vfmaddpd512_mask(a, b, c, -1, 4);
#elif ELEMENTARY_WIDTH == 4 && !defined(__clang__)
    return __builtin_ia32_vfmaddpd256(a, b, c);
#else
    EACH_LANE LANE(c) = __builtin_fma(LANE(a), LANE(b), LANE(c));
    return c;
#endif
}

/* a b + c where c cancels most of the product, whose low bits therefore count. */
#define CANCEL(a, b, c) ELEMENTARY(cancel)(SPREAD(a), SPREAD(b), SPREAD(c))
HELPER REAL ELEMENTARY(cancel)(REAL a, REAL b, REAL c) {
#ifdef ELEMENTARY_FUSED
    return MAD(a, b, c);
#else
    REAL a_head = AS_REAL(AS_BITS(a) & (~0ULL << 27)), b_head = AS_REAL(AS_BITS(b) & (~0ULL << 27));
    return (a_head * b_head + c) + (a_head * (b - b_head) + (a - a_head) * b);
#endif
}

/* Bit i says whether a < b in lane i. */
#define BELOW(a, b) ELEMENTARY(below)(SPREAD(a), SPREAD(b))
HELPER unsigned ELEMENTARY(below)(REAL a, REAL b) {
#if ELEMENTARY_WIDTH == 8 && defined(__AVX512F__)
    return __builtin_ia32_cmppd512_mask(a, b, 17, -1, 4);
#elif ELEMENTARY_WIDTH == 4 && defined(__AVX__)
    return __builtin_ia32_movmskpd256((REAL)(a < b));
#elif ELEMENTARY_WIDTH == 2 && defined(__SSE2__)
    return __builtin_ia32_movmskpd((REAL)(a < b));
#else
    unsigned lanes = 0;
    EACH_LANE lanes |= (unsigned)(LANE(a) < LANE(b)) << i;
    return lanes;
#endif
}

/* Entry `index` modulo 16. A table of 16 is what one AVX-512 instruction can search. */
HELPER REAL ELEMENTARY(entry)(const double *table, BITS index) {
#if ELEMENTARY_WIDTH == 8 && defined(__AVX512F__)
    typedef REAL unaligned __attribute__((aligned(8), may_alias));
    const unaligned *halves = (const unaligned *)table;
#ifdef __clang__
    return __builtin_ia32_vpermi2varpd512(halves[0], index, halves[1]);
#else
    return __builtin_shuffle(halves[0], halves[1], index);
#endif
#else
    REAL found = {0};
    index &= 15;
    EACH_LANE LANE(found) = table[LANE(index)];
    return found;
#endif
}

/* The C library reads a subnormal number's bits, and goes wrong if arithmetic then takes it for
 * zero. A product that the compiler cannot remove makes it a true zero in that mode. */
HELPER double ELEMENTARY(flushed)(double x) {
    volatile double one = 1.0;
    return x * one;
}

/* `result` in the `usual` lanes, and the C library's answer in the others. */
#define FALLBACK static __attribute__((noinline, cold, const, unused)) REAL
FALLBACK ELEMENTARY(mend)(REAL result, unsigned usual, double (*function)(double), REAL x) {
    for (int i = 0; i < ELEMENTARY_WIDTH; i++)
        if (!(usual >> i & 1)) LANE(result) = function(ELEMENTARY(flushed)(LANE(x)));
    return result;
}

FALLBACK ELEMENTARY(mend_power)(REAL result, unsigned usual, REAL x, REAL y) {
    /* A power of an empty compartment is common enough to be spared the call. */
    REAL exponent_of_zero = CHOOSE(AS_BITS(x) == 0, y, SPREAD(0.0));
    result = CHOOSE(exponent_of_zero > 0.0, x, result);
    usual |= BELOW(0.0, exponent_of_zero);
    if (usual == EVERY_LANE) return result;
    for (int i = 0; i < ELEMENTARY_WIDTH; i++)
        if (!(usual >> i & 1))
            LANE(result) = pow(ELEMENTARY(flushed)(LANE(x)), ELEMENTARY(flushed)(LANE(y)));
    return result;
}

HELPER REAL ELEMENTARY(mended)(REAL result, unsigned usual, double (*function)(double), REAL x) {
    return usual == EVERY_LANE ? result : ELEMENTARY(mend)(result, usual, function, x);
}
