/* Walking along consecutive doubles, a wide vector at a time, from any address.
 * Native kernels embed this text, so it includes no system header. */
#ifndef MALCORE_SPANS_H
#define MALCORE_SPANS_H

#include "lanes.h"

#define ALWAYS_INLINE static inline __attribute__((always_inline))

typedef double wide_unaligned __attribute__((vector_size(8 * WIDE), aligned(8), may_alias));

#if WIDE == 4
#define SPAN_FIRST(left) ((wide_mask)((wide_mask){0, 1, 2, 3} < (long long)(left)))
#endif

/* `left` doubles remain, at least one. Nothing past them is touched: the first stands in, which
 * keeps costly functions off their slow paths. A block's spans are whole vectors. */
ALWAYS_INLINE wide span_load(const double *source, __INT64_TYPE__ left) {
    if (LANES > 1 || __builtin_expect(left >= WIDE, 1)) return *(const wide_unaligned *)source;
#if WIDE == 8
    return __builtin_ia32_loadupd512_mask(source, WIDE_SPLAT(*source), (1 << left) - 1);
#elif WIDE == 4
    wide loaded = __builtin_ia32_maskloadpd256((const void *)source, SPAN_FIRST(left));
    return WIDE_SELECT(SPAN_FIRST(left), loaded, WIDE_SPLAT(*source));
#else
    return WIDE_SPLAT(*source);
#endif
}

ALWAYS_INLINE void span_store(double *target, wide value, __INT64_TYPE__ left) {
    if (LANES > 1 || __builtin_expect(left >= WIDE, 1)) {
        *(wide_unaligned *)target = value;
        return;
    }
#if WIDE == 8
    __builtin_ia32_storeupd512_mask(target, value, (1 << left) - 1);
#elif WIDE == 4
    __builtin_ia32_maskstorepd256((void *)target, SPAN_FIRST(left), value);
#else
    *target = value[0];
#endif
}

/* One register, as an array that repeats it would have it from its double number `at`. */
ALWAYS_INLINE wide span_repeat(const double *source, __INT64_TYPE__ at) {
    if (LANES == 1) return WIDE_SPLAT(*source);
    return *(const wide *)(source + (at & (LANES - 1)));
}

/* Run the statements for each vector of `length` doubles, with `at` and `left` defined. */
#define SPAN_LOOP(length, ...)                                                                    \
    {                                                                                             \
        const __INT64_TYPE__ span_length = (length);                                              \
        __INT64_TYPE__ at = 0;                                                                    \
        for (; at + WIDE <= span_length; at += WIDE) {                                            \
            const __INT64_TYPE__ left = WIDE;                                                     \
            __VA_ARGS__                                                                           \
        }                                                                                         \
        if (LANES == 1 && span_length % WIDE) {                                                   \
            const __INT64_TYPE__ left = span_length & (WIDE - 1);                                 \
            __VA_ARGS__                                                                           \
        }                                                                                         \
    }

#endif
