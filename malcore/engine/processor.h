/* What the processor can do, and its handling of subnormal numbers. */
#ifndef MALCORE_PROCESSOR_H
#define MALCORE_PROCESSOR_H

#include <stdint.h>

/* Arithmetic on subnormals can be a hundred times slower, so stepping treats them as zero. */
#if defined(__x86_64__)
#define FLUSH_TO_ZERO 0x8040u
static inline uint64_t get_float_mode(void) { return __builtin_ia32_stmxcsr(); }
static inline void set_float_mode(uint64_t mode) { __builtin_ia32_ldmxcsr((unsigned)mode); }
#elif defined(__aarch64__)
#define FLUSH_TO_ZERO (1u << 24)
static inline uint64_t get_float_mode(void) {
    uint64_t mode;
    __asm__ volatile("mrs %0, fpcr" : "=r"(mode));
    return mode;
}
static inline void set_float_mode(uint64_t mode) { __asm__ volatile("msr fpcr, %0" : : "r"(mode)); }
#else
#define FLUSH_TO_ZERO 0u
static inline uint64_t get_float_mode(void) { return 0; }
static inline void set_float_mode(uint64_t mode) { (void)mode; }
#endif

/* 0: baseline, 1: AVX2 with FMA, 2: AVX-512. */
static inline int widest_simd(void) {
#if defined(__x86_64__)
    __builtin_cpu_init();
    if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return 0;
    return __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq")
                   && __builtin_cpu_supports("avx512vl")
               ? 2
               : 1;
#else
    return 0;
#endif
}

#endif
