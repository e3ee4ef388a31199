/* Elementary functions on vectors of LANES floats, good to a few units in the last place.
 *
 * MAX and MIN return their second argument if either is NaN; the data go second, so NaN survives.
 */

typedef float vec __attribute__((vector_size(4 * LANES)));
typedef int32_t mask __attribute__((vector_size(4 * LANES)));
typedef uint32_t bits __attribute__((vector_size(4 * LANES)));

#define INLINE static inline __attribute__((always_inline)) TARGET

#define LN_2 0.69314718f
#define LOG2_E 1.44269504f

INLINE vec splat(float value) { return value - (vec){0}; }

INLINE vec choose(mask where, vec yes, vec no) {
    return (vec)((where & (mask)yes) | (~where & (mask)no));
}

INLINE vec magnitude(vec x) { return (vec)((bits)x & 0x7fffffff); }

INLINE vec rectified(vec x) { return MAX(splat(0), x); }

/* 2^x for |x| <= 125. */
INLINE vec power_of_two(vec x) {
    /* Adding this leaves the nearest integer, plus the exponent's bias, in the lowest bits. */
    const float rounder = 0x1.8p23f + 127;
    vec rounded = x + rounder;
    vec f = x - (rounded - rounder);
    /* A minimax fit of 2^f on [-1/2, 1/2], with a relative error of 9e-8. */
    vec tail = 0.055507337f + f * (0.0096715129f + f * 0.0013264727f);
    vec p = 1 + f * (0.69314698f + f * (0.24022242f + f * tail));
    return p * (vec)((bits)rounded << 23);
}

/* e^x for x <= 0. It stops at 2^-60: smaller values matter nowhere, and subnormals are slow. */
INLINE vec exp_of_negative(vec x) { return power_of_two(MAX(splat(-60), x * LOG2_E)); }

/* e^x for |x| <= 80. */
INLINE vec exp_of(vec x) { return power_of_two(x * LOG2_E); }

/* zuko's way to keep a logit within +-limit. */
INLINE vec soft_clip(vec x, float limit) { return x * limit / (limit + magnitude(x)); }

#define UNROLLED _Pragma("GCC unroll 8")
#define EACH(i, n) UNROLLED for (int i = 0; i < (n); i++)

/* tanh of an even number of vectors, in place, by a minimax rational fit. The error is absolute,
 * 4e-7, like that of the sums which go in.
 *
 * Each stage is done for all before the next, so that the processor never waits for a result.
 * x[i] and x[i + 1] share their division, which would take longer than all the rest.
 */
INLINE void tanh_of(vec *x, int n) {
    static const float over[] = {1519.67951f, 255709.435f, 9756498.f, 72847097.3f};
    static const float under[] = {417.722243f, 32725.6877f, 589679.715f, 1261983.41f};
    vec q[2 * VECTORS], above[2 * VECTORS], below[2 * VECTORS];
    EACH(i, n) x[i] = MIN(splat(8.7f), MAX(splat(-8.7f), x[i]));
    EACH(i, n) q[i] = x[i] * x[i];
    EACH(i, n) below[i] = q[i] + under[0];
    EACH(k, 3) EACH(i, n) below[i] = below[i] * q[i] + under[k + 1];
    EACH(i, n) above[i] = q[i] + over[0];
    EACH(k, 3) EACH(i, n) above[i] = above[i] * q[i] + over[k + 1];
    EACH(i, n) x[i] = x[i] * above[i] * below[i ^ 1];
    EACH(i, n) x[i] *= 0.0173237283f / (below[i & ~1] * below[i | 1]);
}

/* log(1 + x) = 2 atanh(x / (2 + x)), by its series, for -1/2 <= x <= 1. */
INLINE vec log_one_plus(vec x) {
    vec s = x / (2 + x), q = s * s;
    vec tail = 2 / 7.f + q * (2 / 9.f + q * (2 / 11.f + q * (2 / 13.f)));
    return s * (2 + q * (2 / 3.f + q * (2 / 5.f + q * tail)));
}

/* For positive x. */
INLINE vec log_of(vec x) {
    /* power_of_two's rounding in reverse: GCC cannot convert integer vectors before version 9. */
    vec exponent = (vec)(((mask)x >> 23) + (mask)splat(0x1.8p23f)) - (0x1.8p23f + 127);
    vec mantissa = (vec)(((bits)x & 0x007fffff) | 0x3f800000);
    /* x - x is NaN for NaN and infinity, whose bits would otherwise read as numbers. */
    return exponent * LN_2 + log_one_plus(mantissa - 1) + (x - x);
}

INLINE vec softplus(vec x) { return rectified(x) + log_one_plus(exp_of_negative(-magnitude(x))); }
