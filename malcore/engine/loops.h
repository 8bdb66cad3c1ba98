/* The instructions that act on arrays. An array is consecutive registers, so with one lane they
 * form vectors across its entries, and in a block across the lanes. */
#ifndef MALCORE_LOOPS_H
#define MALCORE_LOOPS_H

#include <math.h>

#include "elementary.h"
#include "operands.h"
#include "products.h"

#define IS_SINGLE(k) (singles >> (k) & 1)
#define WIDE_OPERAND(k, source) (IS_SINGLE(k) ? span_repeat(source, at) : span_load(source + at, left))
#define WIDE_STATEMENTS(arity, expression)                                                        \
    wide a = WIDE_OPERAND(0, x), b = arity > 1 ? WIDE_OPERAND(1, y) : a,                          \
         c = arity > 2 ? WIDE_OPERAND(2, z) : a;                                                  \
    (void)b, (void)c;                                                                             \
    span_store(result + at, expression, left);

#define VECTOR_CASE(opcode, arity, expression)                                                    \
    case opcode: SPAN_LOOP(length, WIDE_STATEMENTS(arity, expression)) break;

/* One loop serves for the last vector too, since the function is long. */
#define ELEMENTARY_CASE(opcode, arity, expression)                                                \
    case opcode:                                                                                  \
        for (int64_t at = 0, left = length; left > 0; at += WIDE, left -= WIDE) {                 \
            WIDE_STATEMENTS(arity, expression)                                                    \
        }                                                                                         \
        break;

#define SCALAR_CASE(opcode, arity, expression)                                                    \
    case opcode:                                                                                  \
        for (int64_t at = 0; at < length; at++) {                                                 \
            double a = x[IS_SINGLE(0) ? at % LANES : at];                                         \
            double b = arity > 1 ? y[IS_SINGLE(1) ? at % LANES : at] : a;                         \
            (void)b;                                                                              \
            result[at] = expression;                                                              \
        }                                                                                         \
        break;

static void __attribute__((noinline))
loops_each(const instruction_t *code, double *const *banks, const tables_t *tables) {
    double *result = AT(code->result);
    const double *x = OPERAND(0), *y = OPERAND(1), *z = OPERAND(2);
    const int64_t length = (int64_t)code->count * LANES;
    const int singles = code->singles;
    switch (code->operation) {
#include "tape_cases.h"
        default: __builtin_unreachable();
    }
}

#undef VECTOR_CASE
#undef ELEMENTARY_CASE
#undef SCALAR_CASE

static void __attribute__((noinline))
loops_combine(const instruction_t *code, double *const *banks, const tables_t *tables) {
    vec *result = (vec *)AT(code->result);
    const vec *x = (vec *)OPERAND(0), *y = (vec *)OPERAND(1);
    const int64_t count = code->count;
    switch (code->opcode) {
        case OPCODE_TAKE: {
            const int32_t *picks = tables->indices + code->indices;
            for (int64_t i = 0; i < count; i++)
                for (int v = 0; v < VECS; v++) result[i * VECS + v] = x[(int64_t)picks[i] * VECS + v];
            break;
        }
        case OPCODE_SUM: product_sums(result, x, count, code->terms); break;
        case OPCODE_MATMUL:
            product_dense(result, x, y, count / code->columns, code->terms, code->columns);
            break;
        case OPCODE_SPARSE:
            product_sparse(result, x, y, count, tables->indices + code->indices);
            break;
    }
}

#endif
