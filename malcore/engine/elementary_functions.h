/* The functions of elementary.h under NumPy's names, at ELEMENTARY_WIDTH and with the prefix that
 * ELEMENTARY adds. Each does its usual operands without a branch, and hands the rest (NaN,
 * overflow, a base that is not positive) to the C library. */
#include "elementary_lanes.h"

/* Series are summed in pairs of terms, which shortens the chain that a single run waits on. */
HELPER REAL ELEMENTARY(series4)(const double *c, REAL x) {
    return MAD(MAD(c[3], x, c[2]), x * x, MAD(c[1], x, c[0]));
}

HELPER REAL ELEMENTARY(series6)(const double *c, REAL x) {
    return MAD(ELEMENTARY(series4)(c + 2, x), x * x, MAD(c[1], x, c[0]));
}

/* ---- Exponentials: e^x = 2^(n / 16) e^r, with n whole and |r| <= log(2) / 32. ---- */

/* Adding this rounds to sixteenths, and leaves their number in the low bits. */
#define SIXTEENTHS 0x1.8p48
#define EXP_IS_NORMAL(x) BELOW(MAGNITUDE(x), 708.0)

/* The result is 2^k power (1 + excess), and `exponent` is k in the place of a double's exponent. */
typedef struct { REAL power, excess; BITS exponent; } ELEMENTARY(exp_t);

HELPER ELEMENTARY(exp_t) ELEMENTARY(exp_reduced)(REAL rounded, REAL r) {
    BITS n = AS_BITS(rounded);
    REAL linear = r + ELEMENTARY(entry)(EXP_POWER_ERRORS, n);
    REAL excess = MAD(r * r, ELEMENTARY(series6)(EXP_SERIES, r), linear);
    return (ELEMENTARY(exp_t)){ELEMENTARY(entry)(EXP_POWERS, n), excess, n >> 4 << 52};
}

HELPER ELEMENTARY(exp_t) ELEMENTARY(exp_parts)(REAL x) {
    REAL rounded = MAD(x, LOG2_E_PARTS[0], SIXTEENTHS), k = rounded - SIXTEENTHS;
    return ELEMENTARY(exp_reduced)(rounded, MAD(k, -LN2_PARTS[1], MAD(k, -LN2_PARTS[0], x)));
}

HELPER REAL ELEMENTARY(exp_joined)(ELEMENTARY(exp_t) e) {
    return AS_REAL(AS_BITS(MAD(e.power, e.excess, e.power)) + e.exponent);
}

HELPER REAL ELEMENTARY(usual_expm1)(REAL x) {
    ELEMENTARY(exp_t) e = ELEMENTARY(exp_parts)(x);
    REAL scale = AS_REAL(AS_BITS(e.power) + e.exponent);
    return MAD(scale, e.excess, scale - 1.0);
}

static inline REAL ELEMENTARY(exp)(REAL x) {
    REAL result = ELEMENTARY(exp_joined)(ELEMENTARY(exp_parts)(x));
    return ELEMENTARY(mended)(result, EXP_IS_NORMAL(x), exp, x);
}

static inline REAL ELEMENTARY(expm1)(REAL x) {
    REAL result = WITH_SIGN_OF(x, ELEMENTARY(usual_expm1)(x));
    return ELEMENTARY(mended)(result, EXP_IS_NORMAL(x), expm1, x);
}

static inline REAL ELEMENTARY(sinh)(REAL x) {
    REAL t = ELEMENTARY(usual_expm1)(MAGNITUDE(x));
    REAL result = WITH_SIGN_OF(x, 0.5 * (t + t / (t + 1.0)));
    return ELEMENTARY(mended)(result, EXP_IS_NORMAL(x), sinh, x);
}

static inline REAL ELEMENTARY(cosh)(REAL x) {
    REAL e = ELEMENTARY(exp_joined)(ELEMENTARY(exp_parts)(MAGNITUDE(x)));
    return ELEMENTARY(mended)(MAD(0.5, e, 0.5 / e), EXP_IS_NORMAL(x), cosh, x);
}

static inline REAL ELEMENTARY(tanh)(REAL x) {
    REAL a = MAGNITUDE(x), t = ELEMENTARY(usual_expm1)(CHOOSE(a > 20.0, SPREAD(40.0), a + a));
    return WITH_SIGN_OF(x, t / (t + 2.0));
}

/* ---- Logarithms: x = 2^k z, and log z = log(1 + r) - log c with r = z c - 1. ----
 *
 * z lies in one of 16 intervals, of which one has 1 inside it and c = 1. Each c has so few bits
 * that r is exact. */

#define LEAST_Z 0x3fe6800000000000ULL
#define LOG_IS_FINITE(x) (BELOW(__DBL_MIN__, x) & BELOW(x, __builtin_inf()))

/* head + tail has about 63 good bits. pow needs them: it multiplies their error by up to 708. */
typedef struct { REAL head, tail; } ELEMENTARY(log_t);

HELPER ELEMENTARY(log_t) ELEMENTARY(log_parts)(REAL x) {
    BITS moved = AS_BITS(x) + (0x3ff0000000000000ULL - LEAST_Z), interval = moved >> 48;
    REAL k = AS_REAL(moved >> 52 | 0x4330000000000000ULL) - (0x1p52 + 1023);
    REAL z = AS_REAL((moved & 0x000fffffffffffffULL) + LEAST_Z);
    REAL r = CANCEL(z, ELEMENTARY(entry)(LOG_INVERSES, interval), -1.0);

    REAL coarse = MAD(k, LN2_PARTS[0], ELEMENTARY(entry)(LOG_HEADS, interval));
    REAL fine = MAD(k, LN2_PARTS[1], ELEMENTARY(entry)(LOG_TAILS, interval));
    REAL linear = coarse + r, half = -0.5 * r, head = MAD(half, r, linear);
    REAL lost = ((coarse - linear) + r) + CANCEL(half, r, linear - head);

    REAL square = r * r;
    REAL series = MAD(ELEMENTARY(series6)(LOG_SERIES + 4, r), square * square,
                      ELEMENTARY(series4)(LOG_SERIES, r));
    return (ELEMENTARY(log_t)){head, MAD(square * r, series, fine + lost)};
}

/* Rounded once, so that log10(1000) is 3. */
HELPER REAL ELEMENTARY(log_times)(REAL x, const double *factor) {
    ELEMENTARY(log_t) l = ELEMENTARY(log_parts)(x);
    REAL product = l.head * factor[0];
    REAL lost = MAD(l.head, factor[1], CANCEL(l.head, factor[0], -product));
    return product + MAD(l.tail, factor[0], lost);
}

static inline REAL ELEMENTARY(log)(REAL x) {
    ELEMENTARY(log_t) l = ELEMENTARY(log_parts)(x);
    return ELEMENTARY(mended)(l.head + l.tail, LOG_IS_FINITE(x), log, x);
}

static inline REAL ELEMENTARY(log2)(REAL x) {
    return ELEMENTARY(mended)(ELEMENTARY(log_times)(x, LOG2_E_PARTS), LOG_IS_FINITE(x), log2, x);
}

static inline REAL ELEMENTARY(log10)(REAL x) {
    return ELEMENTARY(mended)(ELEMENTARY(log_times)(x, LOG10_E_PARTS), LOG_IS_FINITE(x), log10, x);
}

static inline REAL ELEMENTARY(log1p)(REAL x) {
    REAL sum = 1.0 + x, lost = x - (sum - 1.0);
    ELEMENTARY(log_t) l = ELEMENTARY(log_parts)(sum);
    REAL result = WITH_SIGN_OF(x, l.head + (l.tail + lost / sum));
    return ELEMENTARY(mended)(result, LOG_IS_FINITE(sum), log1p, x);
}

/* ---- Powers ---- */

/* x^y, given the logarithm of x. */
HELPER REAL ELEMENTARY(power_from_log)(REAL x, REAL y, ELEMENTARY(log_t) l) {
    REAL rounded = MAD(y * LOG2_E_PARTS[0], l.head + l.tail, SIXTEENTHS), k = rounded - SIXTEENTHS;
    REAL r = CANCEL(y, l.head, k * -LN2_PARTS[0]) + MAD(k, -LN2_PARTS[1], y * l.tail);
    REAL result = ELEMENTARY(exp_joined)(ELEMENTARY(exp_reduced)(rounded, r));
    unsigned usual = LOG_IS_FINITE(x) & BELOW(MAGNITUDE(k), 1021.0);
    return usual == EVERY_LANE ? result : ELEMENTARY(mend_power)(result, usual, x, y);
}

static inline REAL ELEMENTARY(power)(REAL x, REAL y) {
    return ELEMENTARY(power_from_log)(x, y, ELEMENTARY(log_parts)(x));
}

static inline REAL ELEMENTARY(cbrt)(REAL x) {
    REAL a = MAGNITUDE(x);
    ELEMENTARY(log_t) l = ELEMENTARY(log_parts)(a);
    l.tail = MAD(l.head, 3.0 * THIRD_PARTS[1], l.tail);
    REAL result = WITH_SIGN_OF(x, ELEMENTARY(power_from_log)(a, SPREAD(THIRD_PARTS[0]), l));
    return ELEMENTARY(mended)(result, LOG_IS_FINITE(a), cbrt, x);
}

/* ---- Angles: |x| = n pi / 2 + r, with n whole and |r| <= pi / 4. ---- */

/* Up to here, n times each of the first three parts of pi / 2 is exact. */
#define FEW_TURNS(x) BELOW(MAGNITUDE(x), 0x1p20)

/* The sine and cosine of r, and n in the low bits. */
typedef struct { REAL sin, cos; BITS n; } ELEMENTARY(angle_t);

HELPER ELEMENTARY(angle_t) ELEMENTARY(angle_parts)(REAL x) {
    const double *part = HALF_PI_PARTS;
    REAL a = MAGNITUDE(x), rounded = MAD(a, 1.0 / (part[0] + part[1]), 0x1p52), n = rounded - 0x1p52;
    REAL first = MAD(n, -part[0], a), second = MAD(n, -part[1], first);
    REAL lost = MAD(n, -part[1], first - second);
    REAL r = MAD(n, -part[3], second + MAD(n, -part[2], lost)), s = r * r;
    return (ELEMENTARY(angle_t)){
        MAD(r * s, ELEMENTARY(series6)(SIN_SERIES, s), r),
        1.0 + MAD(s * s, ELEMENTARY(series6)(COS_SERIES, s), -0.5 * s),
        AS_BITS(rounded),
    };
}

/* The sine of r + n pi / 2, with its sign changed if `sign` has the sign bit. */
HELPER REAL ELEMENTARY(turned)(ELEMENTARY(angle_t) angle, BITS n, BITS sign) {
    REAL value = CHOOSE(-(n & 1), angle.cos, angle.sin);
    return AS_REAL(AS_BITS(value) ^ ((n << 62 ^ sign) & SIGN_BIT));
}

static inline REAL ELEMENTARY(sin)(REAL x) {
    ELEMENTARY(angle_t) angle = ELEMENTARY(angle_parts)(x);
    return ELEMENTARY(mended)(ELEMENTARY(turned)(angle, angle.n, AS_BITS(x)), FEW_TURNS(x), sin, x);
}

static inline REAL ELEMENTARY(cos)(REAL x) {
    ELEMENTARY(angle_t) angle = ELEMENTARY(angle_parts)(x);
    REAL result = ELEMENTARY(turned)(angle, angle.n + 1, (BITS){0});
    return ELEMENTARY(mended)(result, FEW_TURNS(x), cos, x);
}

static inline REAL ELEMENTARY(tan)(REAL x) {
    ELEMENTARY(angle_t) angle = ELEMENTARY(angle_parts)(x);
    REAL result = ELEMENTARY(turned)(angle, angle.n, AS_BITS(x))
                  / ELEMENTARY(turned)(angle, angle.n + 1, (BITS){0});
    return ELEMENTARY(mended)(result, FEW_TURNS(x), tan, x);
}

/* arctan |x| = n pi / 4 + arctan t, with n = 0, 1 or 2 and |t| <= 1 / 2. */
static inline REAL ELEMENTARY(arctan)(REAL x) {
    REAL a = MAGNITUDE(x), one = SPREAD(1.0);
    REAL n = CHOOSE(a > 2.0, SPREAD(2.0), CHOOSE(a > 0.5, one, SPREAD(0.0)));
    REAL t = CHOOSE(a > 2.0, -one, a - n) / CHOOSE(a > 2.0, a, MAD(n, a, one));
    REAL s = t * t, cube = s * s * s;
    REAL series = MAD(ELEMENTARY(series6)(ARCTAN_SERIES + 6, s), cube * cube,
                      ELEMENTARY(series6)(ARCTAN_SERIES, s));
    REAL small = MAD(t * s, series, n * (0.5 * HALF_PI_PARTS[1]));
    return WITH_SIGN_OF(x, MAD(n, 0.5 * HALF_PI_PARTS[0], t) + small);
}

static inline REAL ELEMENTARY(floor)(REAL x) {
    REAL a = MAGNITUDE(x), nearest = WITH_SIGN_OF(x, (a + 0x1p52) - 0x1p52);
    return CHOOSE(a < 0x1p52, CHOOSE(nearest > x, nearest - 1.0, nearest), x);
}

#undef REAL
#undef BITS
#undef SIGN_BIT
#undef EVERY_LANE
#undef EACH_LANE
#undef HELPER
#undef LANE
#undef AS_BITS
#undef AS_REAL
#undef CHOOSE
#undef MAGNITUDE
#undef SPREAD
#undef WITH_SIGN_OF
#undef MAD
#undef CANCEL
#undef BELOW
#undef FALLBACK
#undef SIXTEENTHS
#undef EXP_IS_NORMAL
#undef LEAST_Z
#undef LOG_IS_FINITE
#undef FEW_TURNS
#undef ELEMENTARY
#undef ELEMENTARY_WIDTH
