/* Sums of products for the delays' weights. Each lane adds its terms in the same order and with
 * the same rounding in a block as alone. */
#ifndef MALCORE_PRODUCTS_H
#define MALCORE_PRODUCTS_H

#include <stdint.h>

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

/* For each of `rows` registers, target[i] = sum over k of matrix[k][i] * source[k], added to its
 * old value if `adding`. 4 divides `rows`. In a `triangular` matrix, terms with i + k >= terms
 * are zero, and most are skipped. */
static void __attribute__((noinline))
matrix_product(double *restrict target, const double *restrict matrix,
               const double *restrict source, int64_t rows, int64_t terms, int adding,
               int triangular) {
    for (int64_t i = 0; i < rows; i += 4) {
        const double *end = matrix + i + (triangular ? terms - i : terms) * rows;
#if LANES == 1
        typedef double four __attribute__((vector_size(32), aligned(8), may_alias));
        four sum = adding ? *(four *)(target + i) : (four){0};
        const double *in = source;
        for (const double *weight = matrix + i; weight != end; weight += rows, in++)
#ifdef __FMA__
            sum = _mm256_fmadd_pd(*(const four *)weight, _mm256_set1_pd(*in), sum);
#else
            sum = *(const four *)weight * *in + sum;
#endif
        *(four *)(target + i) = sum;
#else
        /* Eight sums in flight hide the latency of the multiply-add. */
        for (int64_t v = 0; v < VECS; v += 2) {
            vec *out = (vec *)target + i * VECS + v;
            const vec *in = (const vec *)source + v;
            vec sum[4][2];
            for (int r = 0; r < 4; r++)
                for (int w = 0; w < 2; w++) sum[r][w] = adding ? out[r * VECS + w] : (vec){0};
            for (const double *weight = matrix + i; weight != end; weight += rows, in += VECS)
                for (int r = 0; r < 4; r++)
                    for (int w = 0; w < 2; w++)
                        sum[r][w] = vec_fma(VEC_SPLAT(weight[r]), in[w], sum[r][w]);
            for (int r = 0; r < 4; r++)
                for (int w = 0; w < 2; w++) out[r * VECS + w] = sum[r][w];
        }
#endif
    }
}

#endif
