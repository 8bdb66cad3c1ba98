/* What the tape interprets. Python sees an instruction as a row of int32, in this order. */
#ifndef MALCORE_INSTRUCTIONS_H
#define MALCORE_INSTRUCTIONS_H

#include <stdint.h>

#define MAX_OPERANDS 3

typedef struct {
    int32_t bank, index;
} place_t;

/* Lower opcodes are the operations of operations.py, on one register. These act on arrays:
 *
 * EACH    an `operation`, entry by entry. Bit k of `singles` says that operand k is one register.
 * TAKE    the entries that the `indices` name, of an array of `extent`.
 * SUM     along each row of `terms` entries.
 * MATMUL  a matrix with rows of `terms` entries, times one with rows of `columns`.
 * SPARSE  a matrix's entries, whose pattern the `indices` hold, times a vector of `extent`.
 * LOOK_UP a `channel`'s past, given its present value, a lag and the longest. `singles` as above. */
enum { OPCODE_EACH = 96, OPCODE_TAKE, OPCODE_SUM, OPCODE_MATMUL, OPCODE_SPARSE, OPCODE_LOOK_UP };

/* An operation with fewer operands repeats its last. */
typedef struct {
    int32_t opcode;
    place_t result, operands[MAX_OPERANDS];
    int32_t count; /* registers in the result */
    union {
        int32_t operation, terms, channel, indices; /* where they start in tables_t's */
    };
    union {
        int32_t singles, columns, extent;
    };
} instruction_t;

/* The tables lie end to end; table i is data[starts[i]] to data[starts[i + 1]], never empty. */
typedef struct {
    const double *data;
    const int64_t *starts;
    int64_t count;
    const int32_t *indices; /* the program's */
} tables_t;

#endif
