/* The one C file: a vector of doubles, one series in each lane.
 *
 * RKF_LANES is 1 (plain C, any compiler), 2 (SSE2 or NEON), 4 (AVX2) or 8 (AVX-512).
 * Cython believes that `vec` is a double, so + - * / need nothing here. This header adds
 * what has no operator. Masks combine with & | ~.
 */
#ifndef RKF_LANES_H
#define RKF_LANES_H
#include <math.h>
#include <stdint.h>
#include <string.h>

#ifndef RKF_LANES
#define RKF_LANES 1
#endif
#ifndef RKF_CHECKED
#define RKF_CHECKED 0
#endif
#ifndef RKF_ALL_SIZES
#define RKF_ALL_SIZES 1
#endif
#define RKF_FN static CYTHON_INLINE

#if RKF_LANES == 1
typedef double vec;
typedef uint64_t vbits;
typedef int mask;
RKF_FN vec splat(double a) { return a; }
RKF_FN mask less(vec a, vec b) { return -(a < b); }
RKF_FN mask at_most(vec a, vec b) { return -(a <= b); }
RKF_FN mask equal(vec a, vec b) { return -(a == b); }
RKF_FN vec where(mask m, vec a, vec b) { return m ? a : b; }
RKF_FN int lane_bits(mask m) { return m & 1; }
RKF_FN vec vsqrt(vec a) { return sqrt(a); }
#else
typedef double vec __attribute__((vector_size(8 * RKF_LANES), aligned(8)));
typedef uint64_t vbits __attribute__((vector_size(8 * RKF_LANES)));
RKF_FN vec splat(double a) { return a - (vec){0}; }
#if RKF_LANES > 2
#include <immintrin.h>
#endif
#if RKF_LANES == 8
typedef __mmask8 mask;
RKF_FN mask less(vec a, vec b) { return _mm512_cmp_pd_mask(a, b, _CMP_LT_OQ); }
RKF_FN mask at_most(vec a, vec b) { return _mm512_cmp_pd_mask(a, b, _CMP_LE_OQ); }
RKF_FN mask equal(vec a, vec b) { return _mm512_cmp_pd_mask(a, b, _CMP_EQ_OQ); }
RKF_FN vec where(mask m, vec a, vec b) { return _mm512_mask_blend_pd(m, b, a); }
RKF_FN int lane_bits(mask m) { return m; }
RKF_FN vec vsqrt(vec a) { return _mm512_sqrt_pd(a); }
#else
typedef vbits mask;
RKF_FN mask less(vec a, vec b) { return (mask)(a < b); }
RKF_FN mask at_most(vec a, vec b) { return (mask)(a <= b); }
RKF_FN mask equal(vec a, vec b) { return (mask)(a == b); }
#if RKF_LANES == 4
RKF_FN vec where(mask m, vec a, vec b) { return _mm256_blendv_pd(b, a, (__m256d)m); }
RKF_FN int lane_bits(mask m) { return _mm256_movemask_pd((__m256d)m); }
RKF_FN vec vsqrt(vec a) { return _mm256_sqrt_pd(a); }
#else
RKF_FN vec where(mask m, vec a, vec b) { return (vec)((m & (mask)a) | (~m & (mask)b)); }
RKF_FN int lane_bits(mask m) { return (int)((m[0] & 1) | (m[1] & 2)); }
RKF_FN vec vsqrt(vec a) { return (vec){sqrt(a[0]), sqrt(a[1])}; }
#endif
#endif
#endif

/* These give b if either is NaN, as x86's own instructions do. */
#if RKF_LANES == 8
RKF_FN vec vmin(vec a, vec b) { return _mm512_min_pd(a, b); }
RKF_FN vec vmax(vec a, vec b) { return _mm512_max_pd(a, b); }
#elif RKF_LANES == 4
RKF_FN vec vmin(vec a, vec b) { return _mm256_min_pd(a, b); }
RKF_FN vec vmax(vec a, vec b) { return _mm256_max_pd(a, b); }
#else
RKF_FN vec vmin(vec a, vec b) { return where(less(a, b), a, b); }
RKF_FN vec vmax(vec a, vec b) { return where(less(b, a), a, b); }
#endif
#if RKF_LANES == 2 || RKF_LANES == 4
RKF_FN vec only(mask m, vec a) { return (vec)(m & (mask)a); }
#else
RKF_FN vec only(mask m, vec a) { return where(m, a, splat(0)); }
#endif

RKF_FN vbits to_bits(vec a) { vbits b; memcpy(&b, &a, sizeof b); return b; }
RKF_FN vec from_bits(vbits b) { vec a; memcpy(&a, &b, sizeof a); return a; }
RKF_FN vec vabs(vec a) { return from_bits(to_bits(a) & 0x7fffffffffffffffULL); }

/* 1 / sqrt(a) to rounding; 0 for an infinite a. AVX-512's division and root are slow. */
RKF_FN vec inverse_root(vec a) {
#if RKF_LANES == 8
    vec y = _mm512_rsqrt14_pd(a), r = 1.0 - (a * y) * y;
    vec refined = y + (y * r) * (0.5 + r * (0.375 + r * 0.3125));
    return where(less(a, splat(INFINITY)), refined, y);
#else
    return 1.0 / vsqrt(a);
#endif
}

/* 2^k for whole k in [-1022, 1023]. */
RKF_FN vec power_of_two(vec k) { return from_bits(to_bits(k + 4503599627371519.0) << 52); }
/* a = mantissa(a) * 2^exponent(a) with the mantissa in [1, 2), for positive normal a. */
RKF_FN vec exponent(vec a) {
    return from_bits((to_bits(a) >> 52) | 0x4330000000000000ULL) - 4503599627371519.0;
}
RKF_FN vec mantissa(vec a) {
    return from_bits((to_bits(a) & 0x000fffffffffffffULL) | 0x3ff0000000000000ULL);
}

/* Transpose a square of RKF_LANES doubles a side. The strides count doubles. */
RKF_FN void transpose(double *to, ptrdiff_t to_stride, const double *from, ptrdiff_t from_stride) {
#define RKF_ROW(i) (*(const vec *)(from + (i) * from_stride))
#define RKF_OUT(i) (*(vec *)(to + (i) * to_stride))
#if RKF_LANES == 1
    RKF_OUT(0) = RKF_ROW(0);
#elif RKF_LANES == 2
    vec a = RKF_ROW(0), b = RKF_ROW(1);
    RKF_OUT(0) = (vec){a[0], b[0]};
    RKF_OUT(1) = (vec){a[1], b[1]};
#elif RKF_LANES == 4
    vec a = _mm256_unpacklo_pd(RKF_ROW(0), RKF_ROW(1)), b = _mm256_unpackhi_pd(RKF_ROW(0), RKF_ROW(1));
    vec c = _mm256_unpacklo_pd(RKF_ROW(2), RKF_ROW(3)), d = _mm256_unpackhi_pd(RKF_ROW(2), RKF_ROW(3));
    RKF_OUT(0) = _mm256_permute2f128_pd(a, c, 0x20);
    RKF_OUT(1) = _mm256_permute2f128_pd(b, d, 0x20);
    RKF_OUT(2) = _mm256_permute2f128_pd(a, c, 0x31);
    RKF_OUT(3) = _mm256_permute2f128_pd(b, d, 0x31);
#else
    vec a[8], b[8];
    for (int i = 0; i < 8; i += 2) {
        a[i] = _mm512_unpacklo_pd(RKF_ROW(i), RKF_ROW(i + 1));
        a[i + 1] = _mm512_unpackhi_pd(RKF_ROW(i), RKF_ROW(i + 1));
    }
    for (int i = 0; i < 4; i++) {
        int j = i + (i & 2);
        b[j] = _mm512_shuffle_f64x2(a[j], a[j + 2], 0x88);
        b[j + 2] = _mm512_shuffle_f64x2(a[j], a[j + 2], 0xdd);
    }
    for (int i = 0; i < 4; i++) {
        RKF_OUT(i) = _mm512_shuffle_f64x2(b[i], b[i + 4], 0x88);
        RKF_OUT(i + 4) = _mm512_shuffle_f64x2(b[i], b[i + 4], 0xdd);
    }
#endif
}

#if defined(__GNUC__)
#define prefetch(address) __builtin_prefetch(address)
#else
#define prefetch(address) ((void)0)
#endif

/* The most lanes that this processor and its operating system can run. */
static int widest_lanes(void) {
#if defined(__GNUC__) && defined(__x86_64__)
    __builtin_cpu_init();
    if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return 2;
    return __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") ? 8 : 4;
#else
    return 2;
#endif
}

/* Words that several threads read and write: a stop request and a count of work done. */
RKF_FN int64_t shared_read(const int64_t *word) { return *(const volatile int64_t *)word; }
RKF_FN void shared_add(int64_t *word, int64_t amount) {
#if defined(__GNUC__)
    __atomic_fetch_add(word, amount, __ATOMIC_RELAXED);
#else
    *(volatile int64_t *)word += amount; /* A lost update only holds back a progress bar. */
#endif
}
#endif
