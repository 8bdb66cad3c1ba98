/* Standard normals, a stream a lane: xoshiro128++ (Blackman and Vigna) into Box-Muller.
 *
 * The transform works in single precision, which doubles its width, and without fused
 * multiply-adds, so that every SIMD level draws the same bits. A stream is four words, stored
 * word by word: words[4][LANES]. */
#ifndef MALCORE_NORMALS_H
#define MALCORE_NORMALS_H

#include <stdint.h>
#include <string.h>

static inline uint64_t normals_scramble(uint64_t x) {
    x = (x ^ (x >> 30)) * 0xbf58476d1ce4e5b9ULL;
    x = (x ^ (x >> 27)) * 0x94d049bb133111ebULL;
    return x ^ (x >> 31);
}

/* Each half of the state is a one-to-one function of the path, so no two paths share a start. */
static inline void normals_seed(uint32_t *words, int stride, const uint64_t *key, uint64_t path) {
    for (int half = 0; half < 2; half++) {
        uint64_t inner = normals_scramble(key[2 * half] + path * 0x9e3779b97f4a7c15ULL);
        uint64_t bits = normals_scramble(inner + key[2 * half + 1]);
        words[2 * half * stride] = (uint32_t)bits;
        words[(2 * half + 1) * stride] = (uint32_t)(bits >> 32);
    }
}

static inline uint32_t xoshiro_rotate(uint32_t x, int by) { return (x << by) | (x >> (32 - by)); }

static inline uint32_t xoshiro_next(uint32_t *s) {
    uint32_t word = xoshiro_rotate(s[0] + s[3], 7) + s[0], shifted = s[1] << 9;
    s[2] ^= s[0];
    s[3] ^= s[1];
    s[1] ^= s[2];
    s[0] ^= s[3];
    s[2] ^= shifted;
    s[3] = xoshiro_rotate(s[3], 11);
    return word;
}

static inline uint32_t float_to_bits(float x) { uint32_t bits; memcpy(&bits, &x, 4); return bits; }
static inline float float_from_bits(uint32_t bits) { float x; memcpy(&x, &bits, 4); return x; }

/* -2 log(u / 2^31) for 0 < u <= 2^31: split off the exponent, leaving m within a factor sqrt 2
 * of 1, then log m = 2 artanh((m - 1) / (m + 1)) by a polynomial good to 3e-9. */
static inline float normals_squared_radius(float u) {
    const uint32_t root_half = 0x3f3504f3u;
    uint32_t offset = float_to_bits(u) - (root_half + (31u << 23));
    float m = float_from_bits((offset & 0x007fffffu) + root_half);
    float s = (m - 1.0f) / (m + 1.0f), w = s * s;
    float series = (-4.0f - 1.33333631f * w) + w * w * (-0.79949701f - 0.598487809f * w);
    return (float)((int32_t)offset >> 23) * -1.38629436f + s * series;
}

/* Two normals a lane, times `scale`. Three short loops run faster than one long one, whose chain
 * of dependent operations would overflow the processor's window. */
static inline void normals_draw_pair(uint32_t *restrict words, double *restrict first,
                                     double *restrict second, double scale) {
    uint32_t radial[LANES], angular[LANES];
    float radius[LANES];
    for (int lane = 0; lane < LANES; lane++) {
        uint32_t s[4];
        for (int i = 0; i < 4; i++) s[i] = words[i * LANES + lane];
        radial[lane] = xoshiro_next(s);
        angular[lane] = xoshiro_next(s);
        for (int i = 0; i < 4; i++) words[i * LANES + lane] = s[i];
    }
    for (int lane = 0; lane < LANES; lane++) {
        /* 31 bits, and 8 more that the angle's float has no room for: the tail ends at 7.4. */
        float fine = (float)(int32_t)(angular[lane] & 255u) * 0x1p-8f + 0x1p-9f;
        float u = (float)(int32_t)(radial[lane] >> 1) + fine;
        /* The angle covers half a turn; the spare bit picks which half. */
        uint32_t length = float_to_bits(__builtin_sqrtf(normals_squared_radius(u)));
        radius[lane] = float_from_bits(length ^ (radial[lane] << 31));
    }
    for (int lane = 0; lane < LANES; lane++) {
        /* Sine and cosine of x pi / 2 on [-1, 1], to 5e-8. */
        float x = (float)(int32_t)angular[lane] * 0x1p-31f, w = x * x, w2 = w * w;
        float sine = x * ((1.57079632f - 0.64596376f * w)
                          + w2 * (0.0796899183f - 0.00467414384f * w + 0.000151671704f * w2));
        float cosine = (0.999999953f - 1.2336982f * w)
                       + w2 * (0.253650674f - 0.0208105152f * w + 0.000858134467f * w2);
        first[lane] = (double)(radius[lane] * cosine) * scale;
        second[lane] = (double)(radius[lane] * sine) * scale;
    }
}

#endif
