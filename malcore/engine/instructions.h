/* What the tape interprets. Python sees an instruction as a row of int32, in this order. */
#ifndef MALCORE_INSTRUCTIONS_H
#define MALCORE_INSTRUCTIONS_H

#include <stdint.h>

#define MAX_OPERANDS 3

typedef struct {
    int32_t bank, index;
} place_t;

/* An operation with fewer operands repeats its last. */
typedef struct {
    int32_t opcode;
    place_t result, operands[MAX_OPERANDS];
} instruction_t;

/* The tables lie end to end; table i is data[starts[i]] to data[starts[i + 1]], never empty. */
typedef struct {
    const double *data;
    const int64_t *starts;
    int64_t count;
} tables_t;

#endif
