/* Sums and products of arrays, and the sums of products for the delays' weights. Each entry adds
 * its terms in the same order and with the same rounding in a block as alone. */
#ifndef MALCORE_PRODUCTS_H
#define MALCORE_PRODUCTS_H

#include <stdint.h>

#include "spans.h"

#ifdef __FMA__
#include <immintrin.h>
#define scalar_fma __builtin_fma
#else
#define scalar_fma(a, b, c) ((a) * (b) + (c))
#endif

#if defined(__FMA__) && WIDE == 8
#define wide_fma _mm512_fmadd_pd
#elif defined(__FMA__) && WIDE == 4
#define wide_fma _mm256_fmadd_pd
#else
#define wide_fma(a, b, c) ((a) * (b) + (c))
#endif

#if LANES == 1
#define vec_fma scalar_fma
#else
#define vec_fma wide_fma
#endif

#define UNROLLED _Pragma("GCC unroll 8")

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

/* A matrix of plain numbers, whose entry (i, k) is at[i * row_step + k * term_step]. */
typedef struct {
    const double *at;
    int64_t row_step, term_step;
} factors_t;

/* `rows` by `vectors` sums, kept in the processor's registers. `left` is for the last vector. */
ALWAYS_INLINE void product_tile(double *target, factors_t factors, const double *source,
                                int64_t terms, int64_t length, int adding, const int rows,
                                const int vectors, int64_t left) {
    wide sum[4][8];
#define LEFT(v) ((v) + 1 < vectors ? WIDE : left)
    UNROLLED for (int r = 0; r < rows; r++)
        UNROLLED for (int v = 0; v < vectors; v++)
            sum[r][v] = adding ? span_load(target + r * length + v * WIDE, LEFT(v)) : (wide){0};
    for (int64_t k = 0; k < terms; k++, source += length, factors.at += factors.term_step)
        UNROLLED for (int v = 0; v < vectors; v++) {
            wide in = span_load(source + v * WIDE, LEFT(v));
            UNROLLED for (int r = 0; r < rows; r++)
                sum[r][v] = wide_fma(WIDE_SPLAT(factors.at[r * factors.row_step]), in, sum[r][v]);
        }
    UNROLLED for (int r = 0; r < rows; r++)
        UNROLLED for (int v = 0; v < vectors; v++)
            span_store(target + r * length + v * WIDE, sum[r][v], LEFT(v));
#undef LEFT
}

ALWAYS_INLINE void product_band(double *target, factors_t factors, const double *source,
                                int64_t terms, int64_t length, int adding, const int rows,
                                const int vectors) {
    int64_t at = 0;
    for (; at + vectors * WIDE <= length; at += vectors * WIDE)
        product_tile(target + at, factors, source + at, terms, length, adding, rows, vectors, WIDE);
    for (; at < length; at += WIDE)
        product_tile(target + at, factors, source + at, terms, length, adding, rows, 1, length - at);
}

/* target[i] = sum over k, in order, of factors(i, k) * source[k], for rows of `length` doubles. */
static void __attribute__((noinline))
product_of_rows(double *target, factors_t factors, const double *source, int64_t rows,
                int64_t terms, int64_t length, int adding) {
    /* So few rows of the source at a time that the processor can fetch ahead along each. */
    const int64_t most = rows < 4 ? 16 : 64;
    for (int64_t k = 0; k < terms; k += most, source += most * length, adding = 1) {
        int64_t count = terms - k < most ? terms - k : most, i = 0;
        factors_t part = factors;
        part.at += k * factors.term_step;
        for (; i + 4 <= rows; i += 4, part.at += 4 * part.row_step)
            product_band(target + i * length, part, source, count, length, adding, 4,
                         WIDE == 8 ? 4 : 2);
        for (; i < rows; i++, part.at += part.row_step)
            product_band(target + i * length, part, source, count, length, adding, 1, 8);
    }
}

/* As `matrix_product`, where a row is `width` registers. */
static inline void matrix_product_wide(double *target, const double *matrix, const double *source,
                                       int64_t rows, int64_t terms, int64_t width, int adding,
                                       int triangular) {
    if (width == 1) {
        matrix_product(target, matrix, source, rows, terms, adding, triangular);
        return;
    }
    for (int64_t i = 0; i < rows; i += 4)
        product_of_rows(target + i * width * LANES, (factors_t){matrix + i, 1, rows}, source, 4,
                        triangular ? terms - i : terms, width * LANES, adding);
}

#define MOST_SCALED 3

/* target = start (0 if NULL) + weights[0] * sources[0] + ..., for 1 to MOST_SCALED sources. */
static void __attribute__((noinline))
product_add_scaled(double *target, const double *start, const double *weights,
                   double *const *sources, int count, int64_t length) {
    const int second = count > 1, third = count > 2 ? 2 : 0;
    const double *x = sources[0], *y = sources[second], *z = sources[third];
    wide a = WIDE_SPLAT(weights[0]), b = WIDE_SPLAT(weights[second]), c = WIDE_SPLAT(weights[third]);
    SPAN_LOOP(length,
        wide sum = start ? span_load(start + at, left) : (wide){0};
        sum = wide_fma(a, span_load(x + at, left), sum);
        if (second) sum = wide_fma(b, span_load(y + at, left), sum);
        if (third) sum = wide_fma(c, span_load(z + at, left), sum);
        span_store(target + at, sum, left);
    )
}

/* A sum along a row starts with PARTS interleaved partial sums, if it has at least twice as many
 * terms. These are folded in halves, and the terms that are left over are then added in order. */
#define PARTS 8
#define INTERLEAVED(terms) ((terms) < 2 * PARTS ? 0 : (terms) / PARTS * PARTS)
#define FOLDED(p) ((((p)[0] + (p)[4]) + ((p)[2] + (p)[6])) + (((p)[1] + (p)[5]) + ((p)[3] + (p)[7])))

/* The sums along `rows` rows, each term times its entry of `vector` if `weighted`. */
ALWAYS_INLINE void product_along(vec *target, const vec *matrix, const vec *vector, int64_t terms,
                                 const int weighted, const int rows) {
    const int64_t interleaved = INTERLEAVED(terms);
    for (int v = 0; v < VECS; v++, target++, matrix++, vector++) {
        vec sum[4] = {0};
        if (interleaved) {
            /* With one lane a wide vector holds WIDE of the partial sums; in a block, one. */
            enum { EACH = WIDE / WIDTH, HELD = PARTS / EACH };
            wide part[4][HELD];
            UNROLLED for (int r = 0; r < rows; r++)
                UNROLLED for (int p = 0; p < HELD; p++) part[r][p] = (wide){0};
            for (int64_t k = 0; k < interleaved; k += PARTS)
                UNROLLED for (int p = 0; p < HELD; p++)
                    UNROLLED for (int r = 0; r < rows; r++) {
                        int64_t at = (k + p * EACH) * VECS;
                        wide in = span_load((double *)(matrix + r * terms * VECS + at), WIDE);
                        if (weighted)
                            part[r][p] = wide_fma(in, span_load((double *)(vector + at), WIDE),
                                                  part[r][p]);
                        else
                            part[r][p] += in;
                    }
            UNROLLED for (int r = 0; r < rows; r++) {
                vec parts[PARTS];
#if LANES == 1
                UNROLLED for (int p = 0; p < PARTS; p++) parts[p] = part[r][p / EACH][p % EACH];
#else
                UNROLLED for (int p = 0; p < PARTS; p++) parts[p] = part[r][p];
#endif
                sum[r] = FOLDED(parts);
            }
        }
        for (int64_t k = interleaved; k < terms; k++)
            UNROLLED for (int r = 0; r < rows; r++) {
                vec in = matrix[(r * terms + k) * VECS];
                if (weighted)
                    sum[r] = vec_fma(in, vector[k * VECS], sum[r]);
                else
                    sum[r] += in;
            }
        UNROLLED for (int r = 0; r < rows; r++) target[r * VECS] = sum[r];
    }
}

ALWAYS_INLINE void product_along_all(vec *target, const vec *matrix, const vec *vector,
                                     int64_t rows, int64_t terms, const int weighted) {
    int64_t i = 0;
    for (; LANES == 1 && i + 4 <= rows; i += 4)
        product_along(target + i, matrix + i * terms, vector, terms, weighted, 4);
    for (; i < rows; i++)
        product_along(target + i * VECS, matrix + i * terms * VECS, vector, terms, weighted, 1);
}

static void product_sums(vec *target, const vec *matrix, int64_t rows, int64_t terms) {
    product_along_all(target, matrix, matrix, rows, terms, 0);
}

/* (rows, terms) times (terms, columns), all in registers. With one column an entry is a sum along
 * a row, and otherwise it adds its terms in order. */
static void product_dense(vec *target, const vec *a, const vec *b, int64_t rows, int64_t terms,
                          int64_t columns) {
    if (columns == 1) {
        product_along_all(target, a, b, rows, terms, 1);
        return;
    }
#if LANES == 1
    product_of_rows(target, (factors_t){a, terms, 1}, b, rows, terms, columns, 0);
#else
    for (int64_t i = 0; i < rows; i++, a += terms * VECS)
        for (int64_t j = 0; j < columns; j++, target += VECS) {
            vec sum[VECS] = {0};
            for (int64_t k = 0; k < terms; k++)
                for (int v = 0; v < VECS; v++)
                    sum[v] = vec_fma(a[k * VECS + v], b[(k * columns + j) * VECS + v], sum[v]);
            for (int v = 0; v < VECS; v++) target[v] = sum[v];
        }
#endif
}

/* `pattern` is where each row's entries start, where the last ends, and each entry's column. */
static void product_sparse(vec *target, const vec *data, const vec *vector, int64_t rows,
                           const int32_t *pattern) {
    const int32_t *columns = pattern + rows + 1;
    for (int64_t i = 0; i < rows; i++, target += VECS) {
        vec sum[VECS] = {0};
        for (int64_t k = pattern[i]; k < pattern[i + 1]; k++)
            for (int v = 0; v < VECS; v++)
                sum[v] = vec_fma(data[k * VECS + v], vector[(int64_t)columns[k] * VECS + v], sum[v]);
        for (int v = 0; v < VECS; v++) target[v] = sum[v];
    }
}

#endif
