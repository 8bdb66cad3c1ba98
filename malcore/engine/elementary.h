/* exp, log, pow and their relatives, within 4 ulp, on doubles and on the level's widest vectors.
 *
 * ELEMENTARY_OF(exp, a) is the function for the type of a. A result depends on neither that type
 * nor the other lanes. Native kernels embed this text, so it includes no system header. */
#ifndef MALCORE_ELEMENTARY_H
#define MALCORE_ELEMENTARY_H

#include "elementary_tables.h"

/* The level decides whether products are fused, not the compiler, which for a native kernel may
 * assume more of the processor than the engine's did. */
#if defined(MALCORE_FMA) || defined(__aarch64__)
#define ELEMENTARY_FUSED
#endif

double exp(double), expm1(double), log(double), log1p(double), log2(double), log10(double),
    pow(double, double), cbrt(double), sin(double), cos(double), tan(double), sinh(double),
    cosh(double);

#define ELEMENTARY_WIDTH 1
#define ELEMENTARY(name) scalar_##name
#include "elementary_functions.h"

#if defined(__AVX512F__)
#define ELEMENTARY_WIDTH 8
#elif defined(__AVX2__)
#define ELEMENTARY_WIDTH 4
#else
#define ELEMENTARY_WIDTH 2
#endif
#define ELEMENTARY(name) packed_##name
#include "elementary_functions.h"

#define ELEMENTARY_OF(name, a) _Generic((a), double: scalar_##name, default: packed_##name)

#endif
