/* Vectors of doubles, one node to a lane, with an exp and a log that work across lanes. */
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#if defined(__AVX512F__) && defined(__AVX512DQ__)
#define LANES 8
#elif defined(__AVX__)
#define LANES 4
#else
#define LANES 2
#endif

#define INLINE static inline __attribute__((always_inline))
#define APART __attribute__((noinline))
#define UNROLL _Pragma("GCC unroll 24")
#define FOR(i, n) for (long i = 0; i < (n); i++)

typedef double vec __attribute__((vector_size(8 * LANES)));
typedef double loose_vec __attribute__((vector_size(8 * LANES), aligned(8), may_alias));
typedef long long mask __attribute__((vector_size(8 * LANES)));
typedef unsigned long long bits __attribute__((vector_size(8 * LANES)));

/* The start of a NumPy array, as its binary interface fixes it. Strides count bytes. Reading it
   here takes a twentieth of the time that Python needs to hand over an address and strides. */
typedef struct { char head[OBJECT_HEAD]; double *data; int axes; long *shape, *strides; } NumPy;

/* Axes count back from the last, which is 0. One that is missing or of length 1 broadcasts. */
INLINE long length_from_end(const NumPy *array, long axis) {
    return axis < array->axes ? array->shape[array->axes - 1 - axis] : 1;
}

INLINE long step_from_end(const NumPy *array, long axis) {
    return length_from_end(array, axis) > 1 ? array->strides[array->axes - 1 - axis] / 8 : 0;
}

long lanes(void) { return LANES; }

INLINE vec all(double x) { return x - (vec){0}; }
INLINE vec load(const double *p) { return *(const loose_vec *)p; }
INLINE void store(double *p, vec x) { *(loose_vec *)p = x; }
INLINE vec pick(mask m, vec a, vec b) { return (vec)((m & (mask)a) | (~m & (mask)b)); }
INLINE vec vabs(vec x) { return (vec)((mask)x & 0x7fffffffffffffffLL); }

/* A NaN in either argument comes out, so that a failure cannot hide behind a bound. */
INLINE vec vmax(vec a, vec b) { return pick((a > b) | (a != a), a, b); }
INLINE vec vmin(vec a, vec b) { return pick((a < b) | (a != a), a, b); }

INLINE int any(mask m) {
#if LANES == 8 && !defined(__clang__)
    return __builtin_ia32_cvtq2mask512(m) != 0;
#elif LANES == 4
    return __builtin_ia32_movmskpd256((vec)m) != 0;
#else
    long long found = 0;
    FOR(i, LANES) found |= m[i];
    return found != 0;
#endif
}

/* Fill the lanes from `count` strided numbers, repeating the last, so that no lane holds rubbish. */
INLINE vec read_lanes(const double *p, long stride, long count) {
    if (stride == 1 && count >= LANES) return load(p);
    vec x = all(*p);
    if (stride && count > 1) FOR(i, LANES) x[i] = p[(i < count ? i : count - 1) * stride];
    return x;
}

INLINE vec gathered(const double *const *at, long offset) {
    vec x;
    UNROLL FOR(i, LANES) x[i] = at[i][offset];
    return x;
}

INLINE void write_lanes(double *p, long stride, long count, vec x) {
    if (stride == 1 && count >= LANES) store(p, x);
    else FOR(i, count < LANES ? count : LANES) p[i * stride] = x[i];
}

/* exp(r) for |r| <= ln(2) / 2, by Taylor's series in Estrin's order. */
INLINE vec exp_near_zero(vec r) {
    vec r2 = r * r, r4 = r2 * r2;
    vec low = (0.5 + r * (1. / 6)) + r2 * (1. / 24 + r * (1. / 120));
    vec middle = (1. / 720 + r * (1. / 5040)) + r2 * (1. / 40320 + r * (1. / 362880));
    vec high = (1. / 3628800 + r * (1. / 39916800)) + r2 * (1. / 479001600);
    return 1. + (r + r2 * (low + r4 * (middle + r4 * high)));
}

/* log(m) for m in [0.7, 1.5], by the series of 2 atanh((m - 1) / (m + 1)). */
INLINE vec log_near_one(vec m) {
    vec s = (m - 1.) / (m + 1.), z = s * s, z2 = z * z, z4 = z2 * z2;
    vec low = (2. / 3 + z * (2. / 5)) + z2 * (2. / 7 + z * (2. / 9));
    vec middle = (2. / 11 + z * (2. / 13)) + z2 * (2. / 15 + z * (2. / 17));
    return s * (2. + z * (low + z4 * (middle + z4 * (2. / 19 + z * (2. / 21)))));
}

#define LN2_HIGH 0x1.62e42feep-1
#define LN2_LOW 0x1.a39ef35793c76p-33
#define ROUNDER 0x1.8p52 /* adding it leaves the nearest integer in the low bits */

#if LANES == 8 && !defined(__clang__)
/* GCC's built-ins, because parsing immintrin.h would double the time to compile. */
#define AVX512(name, ...) __builtin_ia32_##name(__VA_ARGS__, (vec){0}, 0xff, 4)

INLINE vec vsqrt(vec x) { return AVX512(sqrtpd512_mask, x); }

INLINE vec vexp(vec x) {
    x = AVX512(minpd512_mask, all(800), AVX512(maxpd512_mask, all(-800), x));
    vec n = (x * M_LOG2E + ROUNDER) - ROUNDER;
    return AVX512(scalefpd512_mask, exp_near_zero((x - n * LN2_HIGH) - n * LN2_LOW), n);
}

INLINE vec vlog(vec x) {
    vec m = AVX512(getmantpd512_mask, x, 11); /* in [0.75, 1.5), and NaN for a negative x */
    vec n = AVX512(getexppd512_mask, x) - AVX512(getexppd512_mask, m);
    return n * M_LN2 + log_near_one(m);
}
#else
INLINE vec vsqrt(vec x) {
    FOR(i, LANES) x[i] = sqrt(x[i]);
    return x;
}

INLINE vec vexp(vec x) {
    /* At these ends the scale is zero, or the product overflows. A NaN passes through. */
#if LANES == 4 && !defined(__clang__)
    x = __builtin_ia32_minpd256(all(710), __builtin_ia32_maxpd256(all(-708.2), x));
#else
    x = pick(x > 710., all(710), pick(x < -708.2, all(-708.2), x));
#endif
    vec shifted = x * M_LOG2E + (ROUNDER + 1022), n = shifted - (ROUNDER + 1022);
    vec half_scale = (vec)((bits)shifted << 52);
    return (exp_near_zero((x - n * LN2_HIGH) - n * LN2_LOW) * 2.) * half_scale;
}

INLINE vec vlog(vec x) {
    bits exponent = ((bits)x + (0x3ff0000000000000ULL - 0x3fe6a09e00000000ULL)) >> 52;
    vec m = (vec)((bits)x - ((exponent - 1023) << 52));
    vec n = (vec)(exponent | 0x4330000000000000ULL) - (0x1p52 + 1023);
    vec y = n * M_LN2 + log_near_one(m);
    if (__builtin_expect(!any(~((x >= 0x1p-1022) & (x < INFINITY))), 1)) return y;
    return pick(x < 0., all(NAN), pick(x < 0x1p-1022, all(-INFINITY), pick(x < INFINITY, y, x)));
}
#endif

/* In a loop of their own the vectors overlap, which they cannot inside a long formula. */
static APART void exp_of_run(loose_vec *to, const loose_vec *x, long n, vec factor) {
    FOR(k, n) to[k] = vexp(factor * x[k]);
}
static APART void log_of_run(loose_vec *to, const loose_vec *x, long n) { FOR(k, n) to[k] = vlog(x[k]); }

/* From a vector of as many floats. GCC would convert in two halves. */
#if LANES == 8 && !defined(__clang__)
#define WIDEN(x) AVX512(cvtps2pd512_mask, x)
#elif LANES == 4 && !defined(__clang__)
#define WIDEN(x) __builtin_ia32_cvtps2pd256(x)
#else
#define WIDEN(x) __builtin_convertvector(x, vec)
#endif

INLINE vec vpositive(vec x) { return pick(x > 0., all(1), pick(x != x, x, all(0))); }
INLINE vec vselect(vec flag, vec a, vec b) { return pick(flag > 0., a, pick(flag != flag, flag, b)); }

/* Rarer functions go lane by lane through the C library. */
#define LANEWISE(f) \
    static vec v##f(vec x) { \
        FOR(i, LANES) x[i] = f(x[i]); \
        return x; \
    }
LANEWISE(sin)
LANEWISE(cos)
LANEWISE(atan)
LANEWISE(tanh)
LANEWISE(erfc)
