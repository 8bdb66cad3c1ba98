/* Finding what an instruction reads: its operands, and the entries of tables. */
#ifndef MALCORE_OPERANDS_H
#define MALCORE_OPERANDS_H

#include "instructions.h"

#define AT(place) (banks[(place).bank] + (int64_t)(place).index * LANES)
#define OPERAND(k) AT(code->operands[k])

static inline int64_t table_clamp(double x, int64_t count) {
    return x >= 1.0 ? (x < (double)count ? (int64_t)x : count - 1) : 0;
}

static inline double table_pick(const tables_t *tables, double which, double index) {
    const int64_t *start = tables->starts + table_clamp(which, tables->count);
    return tables->data[start[0] + table_clamp(index, start[1] - start[0])];
}

static inline double table_search(const tables_t *tables, double which, double x) {
    const int64_t *start = tables->starts + table_clamp(which, tables->count);
    const double *entries = tables->data + start[0];
    int64_t found = 0;
    for (int64_t left = start[1] - start[0]; left > 1; left -= left / 2)
        found += entries[found + left / 2] <= x ? left / 2 : 0;
    return (double)found;
}

#endif
