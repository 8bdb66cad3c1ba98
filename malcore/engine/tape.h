/* The tape interpreter: one dispatch an instruction, then a vector loop over the lanes.
 *
 * The build writes tape_cases.h from the table in operations.py. */
#ifndef MALCORE_TAPE_H
#define MALCORE_TAPE_H

#include <math.h>
#include <stdint.h>
#include <string.h>

#include "elementary.h"
#include "lanes.h"
#include "loops.h"
#include "operands.h"

static inline __attribute__((always_inline)) int tape_is_uniform(const double *x) {
#if LANES > 1
    if (memcmp(x, x + 1, sizeof(double))) return 0;
    /* Loads that straddle vectors would wait for the stores that have just filled them. */
    mask first = (mask)VEC_SPLAT(x[0]), different = MASK_NONE;
    for (int v = 0; v < VECS; v++) different |= (mask)((const vec *)x)[v] ^ first;
    if (mask_any(different)) return 0;
#endif
    return 1;
}

#define VECTOR_CASE(opcode, arity, expression)                                                    \
    case opcode: {                                                                                \
        vec *result = (vec *)AT(code->result);                                                    \
        const vec *x = (vec *)OPERAND(0), *y = arity > 1 ? (vec *)OPERAND(1) : x,                 \
                  *z = arity > 2 ? (vec *)OPERAND(2) : x;                                         \
        for (int v = 0; v < VECS; v++) {                                                          \
            vec a = x[v], b = y[v], c = z[v];                                                     \
            (void)b, (void)c;                                                                     \
            result[v] = expression;                                                               \
        }                                                                                         \
        break;                                                                                    \
    }

/* A function of time alone is the same in every lane, and is called once. */
#define SCALAR_CASE(opcode, arity, expression)                                                    \
    case opcode: {                                                                                \
        double *result = AT(code->result);                                                        \
        const double *x = OPERAND(0), *y = arity > 1 ? OPERAND(1) : x;                            \
        int distinct = tape_is_uniform(x) && (arity == 1 || tape_is_uniform(y)) ? 1 : LANES;      \
        for (int lane = 0; lane < distinct; lane++) {                                             \
            double a = x[lane], b = y[lane];                                                      \
            (void)b;                                                                              \
            result[lane] = expression;                                                            \
        }                                                                                         \
        if (distinct == 1)                                                                        \
            for (int lane = 1; lane < LANES; lane++) result[lane] = result[0];                    \
        break;                                                                                    \
    }

/* All logarithms come first: two short chains a vector overlap better than a long one. */
static inline void tape_powers(vec *result, const vec *x, const vec *y) {
#if LANES > 1
    packed_log_t logarithms[VECS];
    for (int v = 0; v < VECS; v++) logarithms[v] = packed_log_parts(x[v]);
    for (int v = 0; v < VECS; v++) result[v] = packed_power_from_log(x[v], y[v], logarithms[v]);
#endif
}

/* The only function of two operands is the power. */
#define ELEMENTARY_CASE(opcode, arity, expression)                                                \
    case opcode: {                                                                                \
        vec *result = (vec *)AT(code->result);                                                    \
        const double *x = OPERAND(0), *y = arity > 1 ? OPERAND(1) : x;                            \
        if (tape_is_uniform(x) && (arity == 1 || tape_is_uniform(y))) {                           \
            double a = x[0], b = y[0], shared = expression;                                       \
            (void)b;                                                                              \
            for (int v = 0; v < VECS; v++) result[v] = VEC_SPLAT(shared);                         \
        } else if (arity == 2) {                                                                  \
            tape_powers(result, (const vec *)x, (const vec *)y);                                  \
        } else {                                                                                  \
            _Pragma("GCC unroll 1") for (int v = 0; v < VECS; v++) {                              \
                vec a = ((const vec *)x)[v], b = ((const vec *)y)[v];                             \
                (void)b;                                                                          \
                result[v] = expression;                                                           \
            }                                                                                     \
        }                                                                                         \
        break;                                                                                    \
    }

/* Stops at a look-up, which is the caller's to do. Returns how many instructions are left. */
static int64_t tape_run(const instruction_t *code, int64_t count, double *const *banks,
                        const tables_t *tables) {
    for (; count > 0; count--, code++) switch (code->opcode) {
#include "tape_cases.h"
        case OPCODE_EACH: loops_each(code, banks, tables); break;
        case OPCODE_TAKE:
        case OPCODE_SUM:
        case OPCODE_MATMUL:
        case OPCODE_SPARSE: loops_combine(code, banks, tables); break;
        case OPCODE_LOOK_UP: return count;
        default: __builtin_unreachable();
    }
    return 0;
}

#endif
