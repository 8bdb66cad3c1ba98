/* Sums of products for the delay filters. Each lane adds its terms in the same order and with
 * the same rounding in a block as alone. */
#ifndef MALCORE_PRODUCTS_H
#define MALCORE_PRODUCTS_H

#include "lanes.h"

#ifdef __FMA__
#include <immintrin.h>
#define scalar_fma __builtin_fma
#else
#define scalar_fma(a, b, c) ((a) * (b) + (c))
#endif

#if defined(__FMA__) && WIDTH == 8
#define vec_fma _mm512_fmadd_pd
#elif defined(__FMA__) && WIDTH == 4
#define vec_fma _mm256_fmadd_pd
#else
#define vec_fma scalar_fma
#endif

/* target[i] += sum over k of matrix[k][i] * source[k], on registers. 4 divides `rows`. */
static inline void add_product(double *restrict target, const double *restrict matrix,
                               const double *restrict source, int rows, int terms) {
#if LANES == 1
    for (int k = 0; k < terms; k++)
        for (int i = 0; i < rows; i++)
            target[i] = scalar_fma(matrix[k * rows + i], source[k], target[i]);
#else
    /* Eight sums in flight hide the latency of the multiply-add. */
    for (int i = 0; i < rows; i += 4)
        for (int v = 0; v < VECS; v += 2) {
            vec *out = (vec *)target + i * VECS + v;
            const vec *in = (const vec *)source + v;
            vec sum[4][2];
            for (int r = 0; r < 4; r++)
                for (int w = 0; w < 2; w++) sum[r][w] = out[r * VECS + w];
            for (int k = 0; k < terms; k++)
                for (int r = 0; r < 4; r++) {
                    vec weight = VEC_SPLAT(matrix[k * rows + i + r]);
                    for (int w = 0; w < 2; w++)
                        sum[r][w] = vec_fma(weight, in[k * VECS + w], sum[r][w]);
                }
            for (int r = 0; r < 4; r++)
                for (int w = 0; w < 2; w++) out[r * VECS + w] = sum[r][w];
        }
#endif
}

#endif
